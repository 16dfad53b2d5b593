format_version: 1
description: An LSTM that predicts all future samples at once.
predictor: lstm
transfers: [source, target, pooled, fot, noise, augment]
settings:
  steps: 300
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 0.05
  hidden: 64
  device: auto  # a GPU where there is one; or cpu
  output: offsets  # or absolute
  stop_early: true  # when the validation error stops falling
  layers: 1
