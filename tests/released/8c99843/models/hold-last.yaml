format_version: 1
description: Repeats the last sample.
predictor: hold-last
transfers: [target]
