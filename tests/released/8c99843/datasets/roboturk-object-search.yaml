format_version: 1
description: ObjectSearch on real Sawyers, the small version. Remove _mini from the url for all of it.
credit: RoboTurk, by Mandlekar and others (2019), MIT licence
url: http://downloads.cs.stanford.edu/downloads/roboturk_real_dataset/SawyerObjectSearch_mini_dataset.zip
path: datasets/downloads/roboturk-object-search
robot: sawyer
