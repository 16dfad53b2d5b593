format_version: 1
description: Meta-trained on the source, then adapted to the target.
predictor: maml
transfers: [source, target, pooled, fot, noise, augment]  # pooled is the same computation as source
settings:
  steps: 300
  batch_size: 32
  learning_rate: 0.006
  weight_decay: 0.05
  hidden: 128
  device: auto  # a GPU where there is one; or cpu
  output: offsets  # or absolute
  stop_early: true  # when the validation error stops falling
  layers: 1
  backbone: mlp  # or lstm
  tasks: 8  # that a single source is cut into
  tasks_per_step: 4
  inner_steps: 1
  inner_learning_rate: 0.03
  adapt_steps: 200  # on the target, after the raw source
  pushed_adapt_steps: 5  # and after mapped or augmented trajectories
  first_order: false
  engine: torch.func  # or learn2learn, with that extra on Python 3.10
