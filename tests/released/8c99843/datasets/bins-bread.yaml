format_version: 1
description: bins-Bread on Sawyer. Simulated until path is set.
credit: RoboTurk, by Mandlekar and others (2018)
path: null  # the RoboTurk pilot's bins-Bread folder
simulate: {task: bins-Bread, count: 200, seed: 0}
robot: sawyer
