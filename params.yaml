format_version: 1

# Names of cards in datasets/. Each source is paired with each target.
pairs:
  - source: bins-bread  # the paper's first pair
    target: pour-left
  - source: bins-bread  # one task on two robots
    target: bins-bread-baxter

grid: null  # so101, paper or full takes the pairs and the predictors from `grids`, at the end of this file

profile: quick
# Each seed is one split of the target. The rows that the verdicts compare get verdict_seeds if that is more; a verdict
# needs two or more. effort multiplies every card's training steps.
profiles:
  smoke: {seeds: 1, verdict_seeds: 1, effort: 0.05}
  quick: {seeds: 1, verdict_seeds: 3, effort: 1}
  long: {seeds: 5, verdict_seeds: 10, effort: 2}

split:
  train: 5         # target demonstrations to learn from
  test_from: null  # test on the shuffled recordings from this position on; null takes all the rest

map:
  method: motion-fot  # or fot, fot-paper, none, mean-scale, gpot, dsot, dsot-kernel, lsot, procrustes, invariant
  settings:           # any of the map's arguments; motion-fot takes the robots from the cards
    n_basis: null     # null is the map's own

push:
  method: map      # what is exported and replayed: the mapped source, or augment's new demonstrations
  count: 300       # trajectories that augmentation makes for each network

train:
  # Names of cards in models/. `lstm` runs all the transfers in its card, and `lstm/target` only that one.
  # target is no transfer, augment is the mapped source with augmentation, and noise is augmentation without a source.
  predictors: [hold-last, constant-velocity, linear,
               lstm/target, paper-lstm/fot, lstm/augment,
               anp/target, paper-anp/fot, anp/augment,
               maml/target, paper-maml/fot, maml/augment,
               auto/target, auto/noise, auto/augment]  # the verdicts compare these three
  output: null      # absolute or offsets overrides every card; the paper predicts absolute angles
  past: 10
  future: 10
  clock: stretched  # each recording to `length` samples; or seconds, sampled at `rate`
  length: 100
  rate: 10

sweep:
  workers: null    # local processes, in every stage; null is one for each core
  scheduler: null  # a Dask scheduler's address, to run there instead

export:
  count: 25        # mapped motions to check and export for each pair
  formats: [csv]   # and lerobot-v3, robomimic, rethink, lerobot
  convention: auto # own for the target's names, units and order; robot for the model's names and radians
  end_effector_pose: false  # LeRobot: add it as a feature
  keep_cameras: false       # LeRobot: each mapped motion keeps its source's videos
  max_speed: 1     # the share of the speed limits to keep within; 0.3 suits Rethink's position player

replay:
  frames: 20
  pairs: 8         # at most this many pairs are rendered

# Policies learn from the first split in three ways, and then drive the target's robot, if its task is simulated.
rollout:
  placements: 30      # new ones, the same for every policy; 0 skips the stage
  seed: 0             # of the placements
  time_limit: 2       # times the longest demonstration
  other_tasks: false  # whether to take pairs whose source is simulated at another task than the target's
  backbones: [mlp]    # and lstm, anp, maml
  settings:           # any of Policy's, the same for all
    steps: 1000       # a quarter of its default, to save time

track:
  experiment: robofot

grids:
  so101:  # from the Sawyer to an SO-101, in a cell a third of the size
    pairs:
      - source: bins-bread
        target: bins-bread-so101
    predictors: [hold-last, auto/target, auto/noise, auto/augment]
  paper:  # the paper's table
    pairs:
      - source: [bins-bread, pegs-round-nut]
        target: [pour-left, picking-left]
    predictors: [hold-last, constant-velocity, linear, paper-lstm, paper-anp, paper-ranp, paper-maml, paper-tl]
  full:  # every predictor with every transfer
    pairs:
      - source: [bins-bread, pegs-round-nut]
        target: [pour-left, picking-left]
      - source: bins-bread
        target: bins-bread-baxter
    predictors: [hold-last, constant-velocity, linear, lstm, anp, ranp, maml, tl, lstm-absolute, auto,
                 paper-lstm, paper-anp, paper-ranp, paper-maml, paper-tl]
    verdict_seeds: 4  # unless the profile has more
    backbones: [mlp, lstm, anp, maml]  # of the rollouts
