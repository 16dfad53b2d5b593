"""A policy's training examples: states of the motions, pushed off their paths, and the chunks that lead back.

Motions that were only replayed show no mistakes, so a policy that drifts off them has never seen how to return.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array
from robofot.forecast.policy.controller import FUTURE, PAST
from robofot.forecast.policy.features import Scene

ROWS_PER_STEP = 2  # of `Motions`
UNTOUCHED, RELEASED = -1, -2  # as an object's holder; the others count the tools

_OVERRUN = 0.06  # of a motion's duration, for which the arm is shown holding still after its end
_RECOVERY_STEPS = 5  # in which an arm returns to its path
_WAITING_STEPS = 3  # for which the largest error holds up the rest of the motion
_MISTAKEN_SHARE = 0.6  # of the examples, whose progress is wrong by
_PROGRESS_NOISE = 0.02  # the scale of Student's t, whose tails teach that the state overrules the progress
_GRIPPER_NOISE = 1.0  # steps by which the gripper is early or late
_SPEED_RANGE = 0.0, 1.5  # of the recent velocity over the motion's, so that the network does not just carry it on
# An object's noise, as a share of the task's size and in rad. One that is held may slip, and one that is dropped rolls.
_POSITION_NOISE = {UNTOUCHED: 0.005, 0: 0.02, RELEASED: 0.1}
_ROTATION_NOISE = {UNTOUCHED: 0.02, 0: 0.1, RELEASED: 0.6}


@dataclass(frozen=True, eq=False)
class Motions:
    """Many motions end to end, with ROWS_PER_STEP rows for each of the policy's steps."""

    samples: Array  # (rows, columns + 1): the joints, the gripper's channels and the progress
    poses: Array  # (rows, objects, 7)
    holders: np.ndarray  # (rows, objects)
    starts: np.ndarray  # (motions + 1,): each motion's first row

    def __len__(self) -> int:
        return len(self.starts) - 1

    def at(self, motions: np.ndarray, rows: Array) -> Array:
        """Samples (n, k, columns + 1) at fractional `rows` (n, k) of these (n,) motions, held past either end."""
        first, last = self.starts[motions, None], self.starts[motions + 1, None] - 1
        rows = (first + rows).clip(first, last)
        before = np.minimum(rows.astype(int), last - 1)
        weights = (rows - before)[..., None].astype(self.samples.dtype)
        return (1 - weights) * self.samples[before] + weights * self.samples[before + 1]


class Examples(NamedTuple):
    history: Array  # (n, PAST, columns)
    progress: Array  # (n, 1)
    positions: Array  # (n, objects, 3)
    rotations: Array  # (n, objects, 3, 3)
    chunks: Array  # (n, FUTURE, columns + 1)


def draw_examples(
    motions: Motions, chosen: np.ndarray, scene: Scene, joints: Array, perturbation: float, rng: np.random.Generator
) -> Examples:
    """One example from each of the `chosen` motions. `joints` is as in `Encoding`.

    The largest errors have a standard deviation of `perturbation` times the joints' own. With 0, nothing is perturbed.
    """
    count, noisy = len(chosen), float(perturbation > 0)
    lengths = np.diff(motions.starts)[chosen]
    now = np.floor(rng.uniform(-_OVERRUN / 2, 1 + _OVERRUN, count) * lengths).clip(0)[:, None]
    sizes = noisy * rng.uniform(0, 1, (count, 1)) ** 2
    deviations = motions.samples[:, :-1].std(axis=0) * joints
    deviations = joints * (deviations + deviations.sum() / joints.sum()) / 2
    errors = (perturbation * sizes * deviations * rng.standard_normal((count, len(joints))))[:, None]

    back, ahead = np.arange(1 - PAST, 1), np.arange(1, FUTURE + 1)
    speeds = 1 + noisy * (rng.uniform(*_SPEED_RANGE, (count, 1)) - 1)
    past = motions.at(chosen, now + ROWS_PER_STEP * speeds * back)
    gripper_times = back + noisy * _GRIPPER_NOISE * rng.standard_normal((count, 1))
    grippers = motions.at(chosen, now + ROWS_PER_STEP * gripper_times)
    # The error may have been growing or shrinking, and the joints are measured with noise.
    trend = 1 + rng.normal(0, 1 / _RECOVERY_STEPS, (count, 1, len(joints))) * back[:, None]
    history = np.where(joints, past[..., :-1] + errors * trend, grippers[..., :-1])

    chunks = motions.at(chosen, now + ROWS_PER_STEP * ahead * (1 - _waiting(sizes, ahead)))
    chunks[..., :-1] += errors * (1 - ahead / _RECOVERY_STEPS).clip(0)[:, None] ** 2
    mistaken = noisy * (rng.uniform(0, 1, (count, 1)) < _MISTAKEN_SHARE)
    progress = (past[:, -1, -1:] + mistaken * _PROGRESS_NOISE * rng.standard_t(3, (count, 1))).clip(0, 1)

    rows = motions.starts[chosen] + np.minimum(now[:, 0].astype(int), lengths - 1)
    positions, rotations = _objects(motions, rows, scene, history[:, -1])
    if noisy:
        positions, rotations = _with_noise(positions, rotations, motions.holders[rows], scene.size, rng)
    return Examples(history, progress, positions, rotations, chunks)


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
    positions: Array, rotations: Array, holders: np.ndarray, size: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    def noise(deviations: dict[int, float]) -> Array:
        chosen = np.select([holders.clip(max=0) == kind for kind in deviations], list(deviations.values()))
        return chosen[..., None] * rng.standard_normal(positions.shape)

    if not positions.size:
        return positions, rotations
    turns = Rotation.from_rotvec(noise(_ROTATION_NOISE).reshape(-1, 3)).as_matrix().reshape(rotations.shape)
    return positions + size * noise(_POSITION_NOISE), turns @ rotations
