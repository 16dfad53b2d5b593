"""Cards, splits, scoring, sweeps, MLflow and the report."""
