"""Angles that wrap around: within a recording, and between the recordings of a set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import listing, notify

TURN = 2 * np.pi
WRAP_TOLERANCE = 0.7  # rad; a step this close to a whole turn is a wrap-around
_MAX_RADIANS = 2 * TURN  # larger values are in another unit
_MAX_STEP = 1.5  # rad, of all other steps, in a recording that is smooth enough to tell


def wraps(angles: Array) -> np.ndarray:
    """Whether each column of (T, d) radians wraps around."""
    steps = np.abs(np.diff(angles, axis=0))
    if steps.max() < TURN - WRAP_TOLERANCE:
        return np.zeros(angles.shape[1], dtype=bool)
    whole_turns = np.abs(steps - TURN) < WRAP_TOLERANCE
    return np.logical_and(whole_turns.any(axis=0), (whole_turns | (steps < _MAX_STEP)).all(axis=0))


def turns_apart(starts: Array, period: float = TURN) -> np.ndarray:
    """The whole turns by which each of (n,) angles is off the branch of most, if they are all near one direction."""
    angles = starts * TURN / period
    offsets = (angles - np.angle(np.exp(1j * angles).mean())) / TURN
    turns = np.round(offsets).astype(int)
    # A few angles can be near one direction by chance.
    if TURN * np.abs(offsets - turns).max() > min(0.4 * np.sqrt(len(starts) - 1), np.pi / 2):
        return np.zeros(len(starts), dtype=int)
    values, counts = np.unique(turns, return_counts=True)
    return turns - values[counts.argmax()]


def on_one_branch(trajectories: Sequence[Trajectory], periods: Mapping[int, float]) -> list[Trajectory]:
    """With these columns unwrapped, and shifted by whole turns so that all recordings start alike."""
    positions = [item.positions.copy() for item in trajectories]
    for column, period in periods.items():
        turns = turns_apart(np.array([own[0, column] for own in positions]), period)
        for own, count in zip(positions, turns, strict=True):
            own[:, column] = np.unwrap(own[:, column], period=period) - count * period
    return [
        item if np.array_equal(own, item.positions) else replace(item, positions=own)
        for item, own in zip(trajectories, positions, strict=True)
    ]


def _arm_in_radians(trajectories: Sequence[Trajectory]) -> tuple[list[int], Array]:
    """The arm's columns, or none if its values are too large for radians, and the (n, d) starts."""
    arm, starts = arm_columns(trajectories[0].joints), np.array([item.positions[0] for item in trajectories])
    return [] if np.abs(starts[:, arm]).max() > _MAX_RADIANS else arm, starts


def columns_a_turn_apart(trajectories: Sequence[Trajectory]) -> list[int]:
    """The arm's columns in which recordings start a whole turn apart."""
    arm, starts = _arm_in_radians(trajectories)
    return [column for column in arm if np.ptp(starts[:, column]) > np.pi and turns_apart(starts[:, column]).any()]


def wrapping_columns(trajectories: Sequence[Trajectory]) -> list[int]:
    """Those, and the ones that wrap within a recording."""
    arm, apart = _arm_in_radians(trajectories)[0], columns_a_turn_apart(trajectories)
    within = np.array([wraps(item.positions) for item in trajectories]).sum(axis=0)
    return [column for column in arm if column in apart or within[column]]


def unwrapped(batch: Batch, role: str | None) -> Batch:
    """The mean of two angles on either side of a wrap is half a turn from both. With a `role`, a notice says so."""
    columns = wrapping_columns(batch.trajectories) if batch.timed else []
    if not columns:
        return batch
    if role:
        names = listing(batch.joints[column] for column in columns)
        notify(f"The {role}'s {names} wraps around, so it was unwrapped, as `unwrap` (--unwrap) does on loading.")
    return Batch(trajectories=tuple(on_one_branch(batch.trajectories, dict.fromkeys(columns, TURN))))


def unwrapped_like(batch: Batch, start: Array) -> Batch:
    """Each recording unwrapped, and on the branch of a set that usually has this (d,) `start`."""
    arm, changed = np.isin(np.arange(len(start)), arm_columns(batch.joints)), {}
    for row, item in enumerate(batch.trajectories if np.abs(start[arm]).max() < _MAX_RADIANS else ()):
        offsets = item.positions[0] - start
        turns = np.round(offsets / TURN) * arm * (np.abs(np.abs(offsets) - TURN) < np.pi / 2)
        if (wrapping := wraps(item.positions) & arm).any() or turns.any():
            positions = np.where(wrapping, np.unwrap(item.positions, axis=0), item.positions)
            changed[row] = replace(item, positions=positions - TURN * turns)
    if not changed:
        return batch
    return Batch(trajectories=tuple(changed.get(row, item) for row, item in enumerate(batch.trajectories)))
