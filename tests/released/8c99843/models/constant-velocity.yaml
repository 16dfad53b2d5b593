format_version: 1
description: Goes on at the last velocity.
predictor: constant-velocity
transfers: [target]
