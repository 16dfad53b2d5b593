format_version: 1
description: A blend of predictors, weighted by leaving out target demonstrations.
predictor: auto
transfers: [target, fot, noise, augment]
settings:
  steps: 600
  batch_size: 128
  learning_rate: 0.008
  weight_decay: 0.2
  hidden: 128
  device: auto  # a GPU where there is one; or cpu
  stop_early: true  # where left-out demonstrations say so
  folds: 5
  curves: 300  # generated for each mixture
