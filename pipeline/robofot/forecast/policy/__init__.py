"""A policy that drives a robot in closed loop. Start at `estimator.py`."""
