"""Functional optimal transport as in the paper: the solver, the estimator and its baselines."""
