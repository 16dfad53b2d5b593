format_version: 1
description: MIME's task 1, from https://sites.google.com/view/mimedataset
credit: MIME, by Sharma, Mohan, Pinto and Gupta (2018)
path: datasets/downloads/mime/1
joints: left  # or right, or moving for whichever arm moves
rate: 100  # MIME's files have no times
robot: baxter
