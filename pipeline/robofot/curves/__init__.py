"""Trajectories, resampling, bases and registration."""
