format_version: 1
description: The LSTM on absolute angles.
predictor: lstm
transfers: [source, target, fot, noise, augment]
settings:
  steps: 300
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 0.05
  hidden: 64
  device: auto  # a GPU where there is one; or cpu
  output: absolute  # or offsets
  stop_early: true  # when the validation error stops falling
  layers: 1
