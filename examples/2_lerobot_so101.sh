#!/bin/sh
# From a Sawyer to an SO-101 that LeRobot recorded. Both sets are simulated.
# For your own arm, put its folder or hf://owner/name in the place of so101.
set -e

robofot simulate bins-bread -n 20 -o sawyer
robofot simulate bins-bread-so101 -n 5 -o so101

# Says which of LeRobot's conventions the joints are in.
robofot inspect so101

# out/lerobot-v3 has the features, units and rate of so101, so that LeRobot merges the two.
robofot transfer sawyer so101 -o out
