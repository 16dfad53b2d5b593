"""Signs that a recording is not what it seems. They are reported, never mended unasked."""

from collections.abc import Iterator, Sequence

import numpy as np

from robofot.curves.grippers import arm_columns
from robofot.curves.layout import ANGLES
from robofot.curves.trajectory import Array, Trajectory
from robofot.errors import listing
from robofot.readers.parsing.clocks import usual_step
from robofot.readers.parsing.columns import arms_in, is_of
from robofot.readers.parsing.units import apparent_units, unit_advice

_STILL_RANGE = 0.01  # rad
_JUMP_ANGLE, _JUMP_STEPS = 0.3, 8  # rad, and times the steps on either side
_GAP_SECONDS, _GAP_STEPS = 0.1, 8


def _resets(positions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The samples at which a jump lands far nearer the first pose than it left from, and stays."""
    away, rows = np.linalg.norm(positions - positions[0], axis=1), np.flatnonzero(jumps.any(axis=1))
    lasting = np.diff(np.r_[0, rows, len(jumps)]) > 4
    return rows[(away[rows + 1] < 0.3 * away[rows]) & lasting[1:] & lasting[:-1]] + 1


def _steps_oddities(joints: Sequence[str], time: Array, angles: Array) -> Iterator[tuple[str, str]]:
    steps = np.abs(angles[1:] - angles[:-1])
    if steps.max() <= _JUMP_ANGLE:
        return
    wraps = np.abs(steps - 2 * np.pi) < 0.7
    around = np.pad(steps, ((1, 1), (0, 0)), mode="edge")
    jumps = (steps > _JUMP_ANGLE) & (steps > _JUMP_STEPS * np.minimum(around[:-2], around[2:])) & ~wraps
    if wraps.any():
        row, joint = np.argwhere(wraps)[0]
        yield "wrap-around", f"{joints[joint]} wraps around at {time[row + 1]:.2f} s; `unwrap` mends that."
    if len(resets := _resets(angles, jumps)):
        moments = listing((f"{moment:.1f} s" for moment in time[resets]), 5)
        guess = f"it looks like {len(resets) + 1} recordings run together"
        yield "resets", f"resets to its start at {moments}, so {guess}. Give each a file, or an `episode` column."
    elif jumps.any():
        row, joint = np.argwhere(jumps)[0]
        yield "jump", f"{joints[joint]} jumps by {steps[row, joint]:.2f} rad at {time[row + 1]:.2f} s."
    if len(steps) > 5 and np.abs(angles[2:] - angles[:-2]).mean() < steps.mean() / 2:
        yield "zigzag", "swings between two poses from sample to sample. Two robots or publishers may be mixed in it."


def diagnose(curve: Trajectory) -> Iterator[tuple[str, str]]:
    """A kind and a sentence for each oddity."""
    wide = apparent_units([curve])
    yield from unit_advice(curve) if wide else ()
    arm, time = arm_columns(curve.joints), curve.time
    joints, positions = [curve.joints[index] for index in arm], curve.positions[:, arm]
    moving = [name for name, span in zip(joints, np.ptp(positions, axis=0), strict=True) if span >= _STILL_RANGE]
    if not moving:
        yield "still", "the arm never moves. Check that `joints` names the right one."
    for limb in arms_in(joints) if moving else ():
        if not any(is_of(name, limb) for name in moving):
            yield f"still {limb.side} arm", f"the {limb.side} arm never moves; `joints` can leave it out."
    units = [wide.get(name) or (curve.layout.unit(name) if curve.layout else "") for name in joints]
    scales = [
        np.pi / 180 if name in wide and unit == "deg" else unit in ("", *ANGLES)
        for name, unit in zip(joints, units, strict=True)
    ]
    yield from _steps_oddities(joints, time, positions * scales)
    intervals = time[1:] - time[:-1]
    if intervals.max() > _GAP_SECONDS and intervals.max() > _GAP_STEPS * usual_step(time):
        yield "gap", f"has a gap of {intervals.max():.2f} s at {time[intervals.argmax()]:.2f} s."
