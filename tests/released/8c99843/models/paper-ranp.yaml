format_version: 1
description: The recurrent attentive neural process, in the paper's experiment.
predictor: ranp
paper: true
transfers: [source, fot]
settings:
  output: absolute
