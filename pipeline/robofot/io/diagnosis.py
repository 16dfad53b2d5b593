"""Signs that a recording is faulty: a wrong unit, an arm that never moves, jumps and gaps. They are only reported."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from robofot.data.grippers import arm_columns
from robofot.data.layout import ANGLES
from robofot.data.trajectory import Array, Trajectory
from robofot.data.wraps import TURN, WRAP_TOLERANCE
from robofot.errors import listing
from robofot.io.columns.selection import arms_in, is_joint_of
from robofot.io.columns.timestamps import median_step
from robofot.io.columns.units import wraps_in_percent

_STILL_RANGE = 0.01  # rad; a joint with a smaller range does not move
_JUMP_ANGLE, _JUMP_RATIO = 0.3, 8  # a jump exceeds this many radians, and this multiple of a neighbouring step
_RESET_SHARE = 0.3  # a reset is a jump that leaves less than this share of the distance to the first pose
_RESET_SPACING = 4  # samples; a reset has no other jump this close
_GAP_SECONDS, _GAP_RATIO = 0.1, 8  # a gap exceeds this many seconds, and this multiple of the median time step


def _resets(positions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The samples at which an isolated jump returns to near the first pose."""
    distance = np.linalg.norm(positions - positions[0], axis=1)
    rows = np.flatnonzero(jumps.any(axis=1))
    is_spaced = np.diff(np.r_[0, rows, len(jumps)]) > _RESET_SPACING
    return rows[(distance[rows + 1] < _RESET_SHARE * distance[rows]) & is_spaced[1:] & is_spaced[:-1]] + 1


def _discontinuities(joints: Sequence[str], time: Array, angles: Array) -> Iterator[tuple[str, str]]:
    steps = np.abs(angles[1:] - angles[:-1])
    if steps.max() <= _JUMP_ANGLE:
        return
    wraps = np.abs(steps - TURN) < WRAP_TOLERANCE
    around = np.pad(steps, ((1, 1), (0, 0)), mode="edge")
    jumps = (steps > _JUMP_ANGLE) & (steps > _JUMP_RATIO * np.minimum(around[:-2], around[2:])) & ~wraps
    if wraps.any():
        row, joint = np.argwhere(wraps)[0]
        yield "wrap-around", f"{joints[joint]} wraps around at {time[row + 1]:.2f} s; `unwrap` fixes that."
    resets = _resets(angles, jumps)
    if len(resets):
        moments = listing((f"{moment:.1f} s" for moment in time[resets]), 5)
        guess = f"it looks like {len(resets) + 1} recordings joined end to end"
        yield "resets", f"resets to its start at {moments}, so {guess}. `segment` (--segment) cuts it there."
    elif jumps.any():
        row, joint = np.argwhere(jumps)[0]
        advice = " If it is a gripper, `gripper` names it." if joint == len(joints) - 1 else ""
        yield "jump", f"{joints[joint]} jumps by {steps[row, joint]:.2f} rad at {time[row + 1]:.2f} s.{advice}"
    # In a smooth motion, two steps lead farther than one.
    if len(steps) > 5 and np.abs(angles[2:] - angles[:-2]).mean() < steps.mean() / 2:
        yield "zigzag", "alternates between two poses at every sample. It may mix two robots or publishers."


def _radians_per_unit(trajectory: Trajectory, joint: str, apparent_unit: str | None) -> float:
    """Zero for a joint that is not an angle, which exempts it from the checks for jumps."""
    if apparent_unit == "deg":
        return np.pi / 180
    unit = apparent_unit or (trajectory.layout.unit(joint) if trajectory.layout else "")
    return 1.0 if unit in ("", *ANGLES) else 0.0


def diagnose(trajectory: Trajectory, apparent: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """A kind and a sentence for each sign. `apparent` has the units that the joints seem to be in, if not radians."""
    arm, time = arm_columns(trajectory.joints), trajectory.time
    joints, positions = [trajectory.joints[index] for index in arm], trajectory.positions[:, arm]
    moving = [name for name, span in zip(joints, np.ptp(positions, axis=0), strict=True) if span >= _STILL_RANGE]
    if not moving:
        yield "still", "the arm never moves. Check that `joints` names the right one."
    for limb in arms_in(joints) if moving else ():
        if not any(is_joint_of(name, limb) for name in moving):
            yield f"still {limb.side} arm", f"the {limb.side} arm never moves; `joints` can leave it out."
    scales = [_radians_per_unit(trajectory, name, apparent.get(name)) for name in joints]
    for index, name in enumerate(joints) if np.abs(positions).max() > 90 else ():
        if wraps_in_percent(positions[:, index]):
            scales[index] = 0.0
            yield "wrap-around", f"{name} wraps around from one end of -100 to 100 to the other; `unwrap` fixes that."
    yield from _discontinuities(joints, time, positions * scales)
    intervals = time[1:] - time[:-1]
    if intervals.max() > _GAP_SECONDS and intervals.max() > _GAP_RATIO * median_step(time):
        yield "gap", f"has a gap of {intervals.max():.2f} s at {time[intervals.argmax()]:.2f} s."
