format_version: 1
description: Picking-left on Baxter. Simulated until path is set.
credit: MIME, by Sharma, Mohan, Pinto and Gupta (2018)
path: null  # the folder of MIME's task 12
simulate: {task: Picking-left, count: 40, seed: 0}
joints: left  # or right, or moving for whichever arm moves
rate: 100  # MIME's files have no times
robot: baxter
