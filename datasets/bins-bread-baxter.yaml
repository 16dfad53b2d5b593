format_version: 1
description: bins-Bread on Baxter's left arm, with the bin 15 cm from Sawyer's, in MIME's layout. Simulated until path is set.
credit: The task is RoboTurk's, by Mandlekar and others (2018)
path: null  # or a folder of your own recordings
# With bins-bread's seed, each loaf would stand where one of the source's does.
simulate: {task: bins-Bread, robot: baxter, count: 40, seed: 1}
joints: left
rate: 100  # MIME's files have no times
robot: baxter
