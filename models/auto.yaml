format_version: 1
description: A blend of predictors, weighted by cross-validation.
predictor: auto
transfers: [target, fot, noise, augment]
settings:
  steps: 600
  batch_size: 128
  learning_rate: 0.008
  weight_decay: 0.2
  hidden: 128
  device: auto  # a GPU where there is one; or cpu
  stop_early: true  # when the validation error stops falling
  folds: 5
  curves: 300  # augmented trajectories for each network
