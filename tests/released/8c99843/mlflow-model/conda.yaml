channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - mlflow==3.18.2
  - robofot==0.1.0
  - torch
  - safetensors
name: mlflow-env
