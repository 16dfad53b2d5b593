#!/bin/sh
# Real recordings: 31 pours that people guided a Sawyer through, from the CAIRO lab's cairo-lfd (MIT licence).
set -e

POURS=lfd_experiments/experiment_data/cc_lfd/cup_pour_repair/repairs/28_repairs/raw
if [ ! -d cairo-lfd ]; then
    git clone --filter=blob:none --no-checkout https://github.com/cairo-robotics/cairo-lfd
    git -C cairo-lfd sparse-checkout set $POURS
    git -C cairo-lfd checkout 3988d26
fi

# The files do not name their joints, so the robot is given. A notice names three takes that went wrong.
robofot inspect cairo-lfd/$POURS --robot sawyer --plot pours.png

# The same pours on a Panda. Those that it cannot reach are named, and left out.
robofot transfer cairo-lfd/$POURS --source-robot sawyer --skip-outliers --robot panda -o on-panda

# 20 new pours for the Sawyer, from the first five alone.
robofot augment cairo-lfd/$POURS --robot sawyer --pattern 'raw_demonstration[0-4].json' -n 20 -o more
