format_version: 1
description: The attentive neural process, in the paper's experiment.
predictor: anp
paper: true
transfers: [source, fot]
settings:
  output: absolute
