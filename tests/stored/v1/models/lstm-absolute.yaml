format_version: 1
description: The LSTM on absolute angles, as in the paper.
predictor: lstm
transfers: [source, target, fot]
settings:
  steps: 300
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 0.05
  hidden: 64
  device: auto  # a GPU where there is one; or cpu
  output: absolute  # or offsets
  layers: 1
