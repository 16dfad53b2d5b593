"""One module for each file format, and the checks that all recordings pass."""
