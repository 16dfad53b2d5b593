"""MotionFOT: maps between robots that use the structure of motions."""
