format_version: 1
description: An attentive neural process.
predictor: anp
transfers: [source, target, pooled, fot, noise, augment]
settings:
  steps: 400
  batch_size: 64
  learning_rate: 0.01
  weight_decay: 0.05
  hidden: 64
  device: auto  # a GPU where there is one; or cpu
  output: offsets  # or absolute
  stop_early: true  # when the validation error stops falling
  latent: 8
  heads: 4
