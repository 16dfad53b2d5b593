format_version: 1
description: An LSTM pretrained on the source, then fine-tuned on the target.
predictor: tl
transfers: [source, fot]
settings:
  steps: 500
  batch_size: 128
  learning_rate: 0.01
  weight_decay: 0.05
  hidden: 64
  device: auto  # a GPU where there is one; or cpu
  output: offsets  # or absolute
  layers: 1
  adapt_steps: 60
  adapt_learning_rate: 0.001
