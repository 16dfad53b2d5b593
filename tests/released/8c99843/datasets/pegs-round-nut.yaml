format_version: 1
description: pegs-RoundNut on Sawyer. Simulated until path is set.
credit: RoboTurk, by Mandlekar and others (2018)
path: null  # the RoboTurk pilot's pegs-RoundNut folder
simulate: {task: pegs-RoundNut, count: 200, seed: 0}
robot: sawyer
