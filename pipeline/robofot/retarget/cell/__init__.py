"""Motions in a robot's work cell: how they depend on the objects, and how one cell differs from another.

A motion is cut at its *keyframes*: its start, each grasp and release, and its end. A *scene* is where the objects
start, as (objects, 4): x, y, z and the heading, in the robot's base frame. The scene determines the keyframes, and the
keyframes the path between them. In array shapes, K counts keyframes, n source motions and m demonstrations.
"""
