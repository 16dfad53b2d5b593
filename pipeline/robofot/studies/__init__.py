"""The simulation studies of the FOT paper."""
