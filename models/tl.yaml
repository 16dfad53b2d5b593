format_version: 1
description: An LSTM pretrained on the source, then fine-tuned on the target.
predictor: tl
transfers: [source, target, pooled, fot, noise, augment]  # pooled is the same computation as source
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
  adapt_steps: 60  # on the target, after the raw source
  adapt_learning_rate: 0.004
  pushed_adapt_steps: 30  # and after mapped or augmented trajectories
  pushed_adapt_learning_rate: 0.0003
