"""Trajectories, grippers, bases and time warps."""
