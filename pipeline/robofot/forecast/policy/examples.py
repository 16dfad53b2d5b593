"""A policy's training examples: states of the motions, pushed off their paths, and the chunks that lead back.

Motions that were only replayed show no mistakes, so a policy that drifts off them has never seen how to return.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.forecast.policy.controller import FUTURE, PAST
from robofot.forecast.policy.features import Scene

ROWS_PER_STEP = 2  # of `Motions`
UNTOUCHED, RELEASED = -1, -2  # as an object's holder; the others count the tools

_OVERRUN = 0.06  # of a motion's duration, for which the arm is shown holding still after its end
_RECOVERY_STEPS = 5  # in which an arm returns to its path
_WAITING_STEPS = 3  # for which the largest error holds up the rest of the motion
# In this share of the examples the progress is wrong. Cauchy's long tails teach that the state overrules it.
_MISTAKEN_SHARE, _PROGRESS_NOISE, _MAX_PROGRESS_NOISE = 0.7, 0.02, 0.3
# Of the examples soon after a grasp, this share have left the object behind, by at least this share of the task's size.
_MISSED_SHARE, _MISSED_DISTANCE = 0.3, 0.15
_MISSED_STEPS, _RETRY_STEPS = 20, 12  # after the grasp within which that is, and before it where the next try starts
# Steps by which the gripper is early or late. With less, the network waits to see it close, and so never closes it.
_GRIPPER_NOISE = 4.0
_SPEED_RANGE = 0.0, 1.5  # of the recent velocity over the motion's, so that the network does not just carry it on
# An object's noise, as a share of the task's size and in rad. One that is held may slip, and one that is dropped rolls.
_POSITION_NOISE = {UNTOUCHED: 0.005, 0: 0.02, RELEASED: 0.1}
_ROTATION_NOISE = {UNTOUCHED: 0.02, 0: 0.1, RELEASED: 0.6}


@dataclass(frozen=True, eq=False)
class Motions:
    """Many motions end to end, with ROWS_PER_STEP rows for each of the policy's steps."""

    samples: Array  # (rows, columns + 1): the joints, the gripper's channels and the progress
    commands: Array  # the same, with each gripper's command in place of its state
    poses: Array  # (rows, objects, 7)
    holders: np.ndarray  # (rows, objects)
    starts: np.ndarray  # (motions + 1,): each motion's first row

    def __len__(self) -> int:
        return len(self.starts) - 1

    def at(self, motions: np.ndarray, rows: Array, commanded: bool = False) -> Array:
        """Samples (n, k, columns + 1) at fractional `rows` (n, k) of these (n,) motions, held past either end."""
        first, last = self.starts[motions, None], self.starts[motions + 1, None] - 1
        rows = (first + rows).clip(first, last)
        before = np.minimum(rows.astype(int), last - 1)
        weights = (rows - before)[..., None].astype(self.samples.dtype)
        values = self.commands if commanded else self.samples
        return (1 - weights) * values[before] + weights * values[before + 1]

    @cached_property
    def _held_since(self) -> np.ndarray:
        """(rows, objects): the row at which each object got its present holder."""
        changes = np.diff(self.holders, axis=0, prepend=RELEASED - 1) != 0
        changes[self.starts[:-1]] = True
        return np.maximum.accumulate(changes * np.arange(len(changes))[:, None], axis=0)

    def recent_grasps(self, rows: np.ndarray, within: int, distance: float) -> np.ndarray:
        """For each row, that of a grasp `within` so many before, whose object has since moved so far; or else 0."""
        since, objects = self._held_since[rows], np.arange(self.holders.shape[1])
        moved = np.linalg.norm(self.poses[rows, :, :3] - self.poses[since, objects, :3], axis=2)
        recent = (self.holders[rows] >= 0) & (rows[:, None] - since <= within) & (moved >= distance)
        return (since * recent).max(axis=1, initial=0)


class Examples(NamedTuple):
    history: Array  # (n, PAST, columns)
    progress: Array  # (n, 1)
    positions: Array  # (n, objects, 3)
    rotations: Array  # (n, objects, 3, 3)
    chunks: Array  # (n, FUTURE, columns + 1)


def draw_examples(
    motions: Motions, chosen: np.ndarray, scene: Scene, joints: Array, perturbation: float, rng: Generator
) -> Examples:
    """One example from each of the `chosen` motions. `joints` is as in `Encoding`.

    The largest errors have a standard deviation of `perturbation` times the joints' own. With 0, nothing is perturbed.
    """
    count, noisy = len(chosen), float(perturbation > 0)
    firsts, lengths = motions.starts[chosen], np.diff(motions.starts)[chosen]
    now = (rng.uniform(-_OVERRUN / 2, 1 + _OVERRUN, count) * lengths).clip(0).astype(int)
    rows = firsts + np.minimum(now, lengths - 1)
    sizes = noisy * rng.uniform(0, 1, (count, 1)) ** 2
    deviations = motions.samples[:, :-1].std(axis=0) * joints
    deviations = joints * (deviations + deviations.sum() / joints.sum()) / 2
    errors = perturbation * sizes * deviations * rng.standard_normal((count, len(joints)))

    history = _history(motions, chosen, now, errors, joints, noisy, rng)
    mistakes = (_PROGRESS_NOISE * rng.standard_cauchy((count, 1))).clip(-_MAX_PROGRESS_NOISE, _MAX_PROGRESS_NOISE)
    mistaken = noisy * (rng.uniform(0, 1, (count, 1)) < _MISTAKEN_SHARE)
    progress = (motions.samples[rows, -1:] + mistaken * mistakes).clip(0, 1)

    # After a missed grasp the objects lie as before it, and the motion goes on from there.
    grasps = motions.recent_grasps(rows, _MISSED_STEPS * ROWS_PER_STEP, _MISSED_DISTANCE * scene.size)
    missed = (grasps > firsts) & (rng.uniform(0, 1, count) < noisy * _MISSED_SHARE)
    retries = np.maximum(grasps - _RETRY_STEPS * ROWS_PER_STEP, firsts)[missed]
    errors[missed] += joints * (motions.samples[rows[missed], :-1] - motions.samples[retries, :-1])
    rows[missed], now[missed], sizes[missed] = retries, retries - firsts[missed], 1

    ahead = np.arange(1, FUTURE + 1)
    chunks = motions.at(chosen, now[:, None] + ROWS_PER_STEP * ahead * (1 - _waiting(sizes, ahead)), commanded=True)
    chunks[..., :-1] += errors[:, None] * (1 - ahead / _RECOVERY_STEPS).clip(0)[:, None] ** 2
    positions, rotations = _objects(motions, rows, scene, history[:, -1])
    if noisy:
        positions, rotations = _with_noise(positions, rotations, motions.holders[rows], scene.size, rng)
    return Examples(history, progress, positions, rotations, chunks)


def _history(
    motions: Motions, chosen: np.ndarray, now: np.ndarray, errors: Array, joints: Array, noisy: float, rng: Generator
) -> Array:
    count, back = len(chosen), np.arange(1 - PAST, 1)
    speeds = 1 + noisy * (rng.uniform(*_SPEED_RANGE, (count, 1)) - 1)
    arms = motions.at(chosen, now[:, None] + ROWS_PER_STEP * speeds * back)
    delays = noisy * _GRIPPER_NOISE * rng.standard_normal((count, 1))
    grippers = motions.at(chosen, now[:, None] + ROWS_PER_STEP * (back - delays))
    # An error may have been growing or shrinking.
    trends = 1 + rng.normal(0, 1 / _RECOVERY_STEPS, (count, 1, len(joints))) * back[:, None]
    return np.where(joints, arms[..., :-1] + errors[:, None] * trends, grippers[..., :-1])


def _waiting(sizes: Array, ahead: np.ndarray) -> Array:
    """The share of the time to each step `ahead` that is spent waiting. No gripper may close before it is back."""
    return np.minimum(_WAITING_STEPS * sizes / ahead, 0.75)


def _objects(motions: Motions, rows: np.ndarray, scene: Scene, perturbed: Array) -> tuple[Array, Array]:
    """Their positions and rotations. A held object moves with its gripper."""
    positions, rotations = motions.poses[rows, :, :3], scene.rotations(motions.poses[rows, :, 3:])
    for index, tool in enumerate(scene.tools):
        example, held = np.nonzero(motions.holders[rows] == index)
        before, facing = tool.pose(np, motions.samples[rows[example], :-1])
        after, turned = tool.pose(np, perturbed[example])
        turns = turned @ facing.swapaxes(1, 2)
        positions[example, held] = after + (turns @ (positions[example, held] - before)[..., None])[..., 0]
        rotations[example, held] = turns @ rotations[example, held]
    return positions, rotations


def _with_noise(
    positions: Array, rotations: Array, holders: np.ndarray, size: float, rng: Generator
) -> tuple[Array, Array]:
    def noise(deviations: dict[int, float]) -> Array:
        chosen = np.select([holders.clip(max=0) == kind for kind in deviations], list(deviations.values()))
        return chosen[..., None] * rng.standard_normal(positions.shape)

    if not positions.size:
        return positions, rotations
    turns = Rotation.from_rotvec(noise(_ROTATION_NOISE).reshape(-1, 3)).as_matrix().reshape(rotations.shape)
    return positions + size * noise(_POSITION_NOISE), turns @ rotations
