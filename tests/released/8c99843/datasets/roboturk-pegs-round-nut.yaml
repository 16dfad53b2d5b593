format_version: 1
description: The RoboTurk pilot's pegs-RoundNut. The archive has about 9 GB.
credit: RoboTurk, by Mandlekar and others (2018)
url: http://cvgl.stanford.edu/projects/roboturk/RoboTurkPilot.zip
download_to: datasets/downloads/roboturk-pilot
path: datasets/downloads/roboturk-pilot/RoboTurkPilot/pegs-RoundNut
robot: sawyer
