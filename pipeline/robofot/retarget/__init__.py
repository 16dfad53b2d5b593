"""MotionFOT: maps between robots that use the structure of motions.

A *shape* is a trajectory with its timing removed by a time warp, and *phase* is the position along it, from 0 to 1.
In array shapes, n counts source motions, m demonstrations and T phases; ds and dt are the two sides' coordinates.
"""
