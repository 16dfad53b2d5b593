"""The paper's studies on simulated curves."""
