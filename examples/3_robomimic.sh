#!/bin/sh
# A training set for robomimic, from a robosuite demo.hdf5. The Sawyer's set is simulated, in RoboTurk's layout.
set -e

robofot simulate bins-bread -n 20 -o sawyer

# With no demonstrations on the Panda, this is plain retargeting. If you have some, put their .hdf5 in the place
# of --robot panda. robofot then learns your cell, and writes actions for your environment's rollouts.
robofot transfer sawyer/demo.hdf5 --robot panda -n 30 -o out

# What robomimic's train.py reads, as --dataset out/demo.hdf5:
python -c "import h5py; print(list(h5py.File('out/demo.hdf5')['data/demo_0/obs']))"
