"""Simulation in PyBullet: synthetic demonstrations, feasibility checks, task checks and replays."""
