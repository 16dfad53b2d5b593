"""How far mapped motions have left the videos that they keep, which show the source's robot."""

from collections.abc import Sequence

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import VIDEO_TIME, Array, Trajectory, interpolate
from robofot.errors import listing, notify
from robofot.kinematics.rigs import Rig

_CALIBRATION = np.radians(10)  # by which two owners' zeros of a joint may differ
_MAX_DISTANCE = 0.02  # m, between the end effector and where the picture has it
_LEVER = 0.3  # m that a radian counts as, where the robot is not known


def _pictured(source: Trajectory, motion: Trajectory) -> Array:
    """The source's joints in the picture of each of the motion's samples."""
    return interpolate(motion._signals[VIDEO_TIME][:, 0], source._signals[VIDEO_TIME][:, 0], source.positions)


def report_on_pictures(
    source: Batch, source_rig: Rig | None, motions: Sequence[Trajectory], rig: Rig | None
) -> dict[str, float]:
    """Say what the videos show. Returns each motion's largest distance from its pictures in metres, on one kind of arm.

    A small constant offset of each joint does not count, since that is what two calibrations differ by.
    """
    by_name = {item.name: item for item in source.trajectories}
    pictured = [_pictured(by_name[motion.name], motion) for motion in motions]
    if source_rig and rig and source_rig.robot.name == rig.robot.name and set(source_rig.joints) == set(rig.joints):
        theirs, ours = [source_rig.columns[source_rig.joints.index(name)] for name in rig.joints], list(rig.columns)
    elif not rig and not source_rig and source.joints == tuple(motions[0].joints):
        theirs = ours = arm_columns(source.joints)
    else:
        notify(
            "The videos show the source's robot, which is of another kind than the target's, in the source's cell. "
            "They are in step with the mapped motions, but do not show them."
        )
        return {}
    differences = [
        motion.positions[:, ours] - shown[:, theirs] for motion, shown in zip(motions, pictured, strict=True)
    ]
    offsets = np.median(np.concatenate(differences), axis=0).clip(-_CALIBRATION, _CALIBRATION)
    distances = {}
    for motion, difference in zip(motions, differences, strict=True):
        if rig:
            shown = motion.positions.copy()
            shown[:, ours] -= difference - offsets
            apart = np.linalg.norm(
                rig.end_effector_positions(motion.positions) - rig.end_effector_positions(shown), axis=-1
            )
        else:
            apart = _LEVER * np.abs(difference - offsets)
        distances[motion.name] = round(float(apart.max()), 4)
    notify("The videos show the source's robot in the source's cell, in step with the mapped motions.")
    if far := sorted(
        (name for name, it in distances.items() if it > _MAX_DISTANCE), key=distances.__getitem__, reverse=True
    ):
        amount = f"{100 * distances[far[0]]:.0f} cm" if rig else f"{distances[far[0]] / _LEVER:.2g} in a joint"
        notify(
            f"The map has moved {len(far)} of {len(motions)} motions away from their pictures, by up to {amount} "
            f"({listing(far, 4)}). A policy that sees those pictures would learn to reach beside what they show. "
            "feasibility.json has each distance."
        )
    return distances
