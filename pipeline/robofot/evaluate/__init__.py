"""Splits, leakage, metrics and significance."""
