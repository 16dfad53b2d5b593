"""Functional optimal transport: the solver, the estimator and its baselines."""
