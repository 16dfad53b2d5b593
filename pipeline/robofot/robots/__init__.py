"""Robot models, simulated demonstrations, feasibility and replay."""
