format_version: 1
description: bins-Bread on an SO-101, at a third of the size, as LeRobot records it. Simulated until path is set.
credit: The task is RoboTurk's, by Mandlekar and others (2018)
path: null  # or a LeRobot set of your own, as a folder or as hf://owner/name
simulate: {task: bins-Bread, robot: so101, count: 20, seed: 2}
robot: so101
