format_version: 1
description: MAML, in the paper's experiment.
predictor: maml
paper: true
transfers: [source, fot]
settings:
  output: absolute
  adapt_steps: 1
