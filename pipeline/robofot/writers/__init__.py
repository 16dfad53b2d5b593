"""Trajectories out, in the formats that robots and other tools read."""
