"""A study: its settings, stages, training jobs, report and MLflow runs."""
