format_version: 1
description: Transfer learning, in the paper's experiment.
predictor: tl
paper: true
transfers: [source, fot]
settings:
  output: absolute
