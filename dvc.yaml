# Outputs persist until their stage has replaced them whole, so a failed or killed run loses nothing.
# `check` validates params.yaml and the cards on every run. For each stage it writes a file with what that takes from
# the pairs, the profile, the cards, the files that they name and robofot's code.
stages:
  check:
    cmd: robofot stage check
    always_changed: true
    outs:
      - .robofot/inputs/simulate.json: {persist: true}
      - .robofot/inputs/load.json: {persist: true}
      - .robofot/inputs/split.json: {persist: true}
      - .robofot/inputs/map.json: {persist: true}
      - .robofot/inputs/push.json: {persist: true}
      - .robofot/inputs/vary.json: {persist: true}
      - .robofot/inputs/train.json: {persist: true}
      - .robofot/inputs/evaluate.json: {persist: true}
      - .robofot/inputs/export.json: {persist: true}
      - .robofot/inputs/replay.json: {persist: true}
      - .robofot/inputs/rollout.json: {persist: true}
      - .robofot/inputs/report.json: {persist: true}

  simulate:
    cmd: robofot stage simulate
    deps:
      - .robofot/inputs/simulate.json
    outs:
      - datasets/simulated: {persist: true}

  load:
    cmd: robofot stage load
    deps:
      - .robofot/inputs/load.json
      - datasets/simulated
    outs:
      - datasets/prepared: {persist: true}

  split:
    cmd: robofot stage split
    deps:
      - .robofot/inputs/split.json
      - datasets/prepared
    params: [split]
    outs:
      - datasets/splits: {persist: true}

  map:
    cmd: robofot stage map
    deps:
      - .robofot/inputs/map.json
      - datasets/prepared
      - datasets/splits
    params: [map]
    outs:
      - models/maps: {persist: true}

  push:
    cmd: robofot stage push
    deps:
      - .robofot/inputs/push.json
      - datasets/prepared
      - datasets/splits
      - models/maps
    params: [map.method]
    outs:
      - datasets/pushed: {persist: true}

  vary:
    cmd: robofot stage vary
    deps:
      - .robofot/inputs/vary.json
      - datasets/prepared
      - datasets/splits
      - models/maps
      - datasets/pushed
    params: [map, push.count]
    outs:
      - datasets/varied: {persist: true}

  train:
    cmd: robofot stage train
    deps:
      - .robofot/inputs/train.json
      - datasets/prepared
      - datasets/splits
      - datasets/pushed
      - datasets/varied
    params: [train, map.method]
    outs:
      - models/trained: {persist: true}

  evaluate:
    cmd: robofot stage evaluate
    deps:
      - .robofot/inputs/evaluate.json
      - models/trained
    params: [map.method]
    outs:
      - results/plots: {persist: true}
      - results/runs.csv: {persist: true}
      - results/table.md: {persist: true}
      - results/verdicts.json: {persist: true}
    metrics:
      - results/metrics.json: {persist: true}

  export:
    cmd: robofot stage export
    deps:
      - .robofot/inputs/export.json
      - datasets/simulated
      - datasets/prepared
      - datasets/splits
      - datasets/pushed
      - datasets/varied
    params: [export, push.method]
    outs:
      - results/exports: {persist: true}
    metrics:
      - results/success.json: {persist: true}

  replay:
    cmd: robofot stage replay
    deps:
      - .robofot/inputs/replay.json
      - datasets/simulated
      - datasets/prepared
      - datasets/splits
      - datasets/pushed
      - datasets/varied
      - results/exports
    params: [replay, push.method]
    outs:
      - results/replays: {persist: true}

  rollout:
    cmd: robofot stage rollout
    deps:
      - .robofot/inputs/rollout.json
      - datasets/simulated
      - datasets/prepared
      - datasets/splits
      - datasets/pushed
      - datasets/varied
    params: [map.method, push.count, replay]
    outs:
      - models/policies: {persist: true}
      - results/rollouts: {persist: true}
    metrics:
      - results/rollouts.json: {persist: true}

  report:
    cmd: robofot stage report
    deps:
      - .robofot/inputs/report.json
      - datasets/prepared
      - datasets/pushed
      - datasets/varied
      - models/maps
      - models/trained
      - results/plots
      - results/exports
      - results/replays
      - results/rollouts
    params: [train, map.method, push.method]
    outs:
      - results/report.html: {persist: true}

  track:
    cmd: robofot stage track
    always_changed: true  # so that a deleted store is filled again, and the results are printed
    deps:
      - datasets/prepared
      - datasets/splits
      - datasets/pushed
      - datasets/varied
      - models/trained
      - models/policies
      - results/exports
      - results/replays
      - results/rollouts
      - results/rollouts.json
      - results/metrics.json
      - results/runs.csv
      - results/success.json
      - results/table.md
      - results/verdicts.json
      - results/report.html
    params: [track]

plots:
  - results/plots
