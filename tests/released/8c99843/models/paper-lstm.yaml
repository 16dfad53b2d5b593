format_version: 1
description: The LSTM, in the paper's experiment.
predictor: lstm
paper: true
transfers: [source, fot]
settings:
  output: absolute
