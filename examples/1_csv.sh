#!/bin/sh
# From plain CSV files: a Sawyer's 20 recordings and a Baxter's five become checked motions for the Baxter.
# A file has a header and a sample on each line: the time, the joints, and any gripper and objects.
set -e

# Two simulated sets, as CSV. With folders of your own, skip these lines.
robofot simulate bins-bread -n 20 -o simulated-sawyer
robofot simulate bins-bread-baxter -n 5 -o simulated-baxter
python -c "import robofot; robofot.save(robofot.load('simulated-sawyer'), 'sawyer', 'csv')"
python -c "import robofot; robofot.save(robofot.load('simulated-baxter', 'left'), 'baxter', 'csv')"

# Check what was taken for the joints, the gripper and the objects. If it is wrong, the notices name the option.
robofot inspect baxter

# 50 motions for new placements of the bread, in out/csv with the columns of Baxter's files.
robofot transfer sawyer baxter -n 50 -o out
