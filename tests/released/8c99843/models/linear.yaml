format_version: 1
description: One ridge regression on past offsets, shared by all joints.
predictor: linear
transfers: [target]
