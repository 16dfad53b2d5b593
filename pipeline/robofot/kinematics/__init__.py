"""Robot models, their joint limits and kinematics, and matching recordings to them. Needs no simulator."""
