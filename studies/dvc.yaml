# The paper's studies, apart from the main pipeline: dvc repro studies/dvc.yaml
stages:
  studies:
    wdir: ..
    cmd: robofot studies
    deps:
      - pipeline/robofot
    outs:
      - results/studies: {persist: true}
