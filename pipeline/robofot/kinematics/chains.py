"""Forward and inverse kinematics of one link, on whole batches of poses.

Inside, the poses are the last axis, so that NumPy works on long rows and not on many 3 × 3 matrices. A frame is then
(3 axes, 3 coordinates, n).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robofot.data.trajectory import Array
from robofot.kinematics.urdf import Joint, chain_to

_DAMPING = 1e-4  # m², which keeps steps short near a singular pose
_LONGEST_STEP = 0.4  # rad
_AT_ONCE = 2048  # poses, whose work fits the processor's cache
ROTATION_LENGTH = 0.3  # metres that count as much as one radian of the hand's turn


@dataclass(frozen=True, eq=False)
class _Step:
    """One driven joint, with all fixed joints since the last one folded in."""

    offset: Array
    turn: Array
    axis: Array
    slides: bool
    column: int
    factor: float
    shift: float


def _turned(axis: Array, angle: float) -> Array:
    """Rodrigues' formula."""
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)


def _around(axis: Array) -> Array:
    """A turn whose z is `axis`."""
    across = np.cross(np.eye(3)[np.abs(axis).argmin()], axis)
    across /= np.linalg.norm(across)
    return np.column_stack([across, np.cross(axis, across), axis])


def _rotation_vectors(change: Array) -> Array:
    """(3, 3, ...) turns to (3, ...)."""
    sines = 0.5 * (change[(2, 0, 1), (1, 2, 0)] - change[(1, 2, 0), (2, 0, 1)])
    size, cosine = np.sqrt((sines * sines).sum(axis=0)), 0.5 * (np.trace(change) - 1)
    return sines * (np.arctan2(size, cosine) / np.maximum(size, 1e-12))


def rotation_between(have: Array, want: Array) -> Array:
    """The rotation vectors (n, 3), in the base's frame, that take (n, 3, 3) turns to others."""
    return np.moveaxis(_rotation_vectors(np.moveaxis(want @ have.swapaxes(-1, -2), (-2, -1), (0, 1))), 0, -1)


def _damped_solve(jacobian: Array, damping: Array, wanted: Array) -> Array:
    """(JᵀJ + damping)⁻¹ wanted for Jacobians (d, 6, n), by Cholesky's method. LAPACK takes longer to call."""
    count = len(jacobian)
    factor, found = np.empty((count, *wanted.shape)), wanted.copy()
    for row in range(count):
        rest = np.einsum("kn,jkn->jn", jacobian[row], jacobian[row:])
        rest -= np.einsum("kn,kjn->jn", factor[:row, row], factor[:row, row:])
        rest[0] += damping
        factor[row, row:] = rest / np.sqrt(rest[0])
        found[row] /= factor[row, row]
        found[row + 1 :] -= factor[row, row + 1 :] * found[row]
    for row in reversed(range(count)):
        found[row] /= factor[row, row]
        found[:row] -= factor[:row, row] * found[row]
    return found


@dataclass(frozen=True, eq=False)
class Chain:
    """The joints from a robot's root to one link, and the ranges of a pose's columns."""

    steps: tuple[_Step, ...]
    tip_offset: Array
    tip_turn: Array
    lower: Array
    upper: Array

    @classmethod
    def to(cls, link: str, joints: Mapping[str, Joint], driven: Sequence[str], rest: Mapping[str, float]) -> "Chain":
        """The joints in `driven` are the columns of a pose; others stay at `rest`, or mimic."""
        lower, upper = (np.array([getattr(joints[name], end) for name in driven]) for end in ("lower", "upper"))
        steps = []
        offset: Array = np.zeros(3)
        turn = np.eye(3)
        for joint in chain_to(joints, link):
            offset, turn = offset + turn @ joint.offset, turn @ joint.turn
            leader, factor, shift = joint.mimic if joint.mimic and joint.name not in driven else (joint.name, 1.0, 0.0)
            slides = joint.kind == "prismatic"
            if joint.moves and leader in driven:
                steps.append(_Step(offset, turn, joint.axis, slides, driven.index(leader), factor, shift))
                offset, turn = np.zeros(3), np.eye(3)
            elif joint.moves:
                value = factor * rest.get(leader, 0.0) + shift
                offset = offset + slides * value * (turn @ joint.axis)
                turn = turn if slides else turn @ _turned(joint.axis, value)
        return cls(tuple(steps), offset, turn, lower, upper)

    @cached_property
    def _links(self) -> list[Array]:
        """From each frame to the next, and at last to the link: (4, 3), three axes and an offset. Each frame's z is
        its joint's axis."""
        frames = [np.eye(3), *(_around(step.axis) for step in self.steps), np.eye(3)]
        moves = [*((step.turn, step.offset) for step in self.steps), (self.tip_turn, self.tip_offset)]
        return [
            np.column_stack([turn @ after, offset]).T @ before
            for (turn, offset), before, after in zip(moves, frames, frames[1:], strict=False)
        ]

    def _walk(self, poses: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """For poses (d, n): the link's place and frame, and each joint's place and axis."""
        first = np.repeat(self._links[0][..., None], poses.shape[1], axis=2)
        frame, place, axes = first[:3], first[3], []
        for step, link in zip(self.steps, self._links[1:], strict=True):
            (x, y, z), values = frame, step.factor * poses[step.column] + step.shift
            axes.append((place, z))
            if step.slides:
                place = place + values * z
            else:
                sine, cosine = np.sin(values), np.cos(values)
                x[:], y[:] = cosine * x + sine * y, cosine * y - sine * x
            moved = (link @ frame.reshape(3, -1)).reshape(4, 3, poses.shape[1])
            frame, place = moved[:3], place + moved[3]
        return place, frame, axes

    def forward(self, poses: Array) -> tuple[Array, Array]:
        """The link's places (..., 3) in metres and turns (..., 3, 3), for poses (..., d)."""
        flat = poses.reshape(int(np.prod(poses.shape[:-1])), len(self.lower))
        places, turns = np.empty((len(flat), 3)), np.empty((len(flat), 3, 3))
        for rows in _blocks(len(flat)):
            place, frame, _ = self._walk(flat[rows].T)
            places[rows], turns[rows] = place.T, frame.T
        return places.reshape(*poses.shape[:-1], 3), turns.reshape(*poses.shape[:-1], 3, 3)

    def _linearised(self, poses: Array) -> tuple[Array, Array, Array]:
        place, frame, axes = self._walk(poses)
        jacobian = np.zeros((len(poses), 6, poses.shape[1]))
        for step, (origin, axis) in zip(self.steps, axes, strict=True):
            column, axis, arm = jacobian[step.column], step.factor * axis, place - origin
            if step.slides:
                column[:3] += axis
                continue
            for along, (a, b) in enumerate(((1, 2), (2, 0), (0, 1))):
                column[along] += axis[a] * arm[b] - axis[b] * arm[a]
            column[3:] += axis
        return place, frame, jacobian

    def linearised(self, poses: Array) -> tuple[Array, Array, Array]:
        """For (n, d) poses: places, turns, and the Jacobians (n, 6, d) of the place and then of the turn."""
        blocks = [self._linearised(poses[rows].T) for rows in _blocks(len(poses))]
        place, turn, jacobian = (np.concatenate(parts, axis=-1).T for parts in zip(*blocks, strict=True))
        return place, turn, jacobian

    def _step(self, now: Array, goal: Array, pull: Array, turn_length: float, caution: float) -> tuple[Array, Array]:
        """Toward the `goal`, which is a place and a frame as (4, 3, n): the step (d, n), and the miss (6, n)."""
        place, frame, jacobian = self._linearised(now)
        twist = _rotation_vectors(np.einsum("ain,ajn->ijn", goal[1:], frame))
        miss = np.concatenate([goal[0] - place, turn_length * twist])
        jacobian[:, 3:] *= turn_length
        downhill = np.einsum("jkn,kn->jn", jacobian, miss)
        free = ((now > self.lower[:, None]) | (downhill >= 0)) & ((now < self.upper[:, None]) | (downhill <= 0))
        if not free.all():
            jacobian *= free[:, None]
        squared = (miss * miss).sum(axis=0)
        damping = _DAMPING + 0.05 * squared + caution * np.sqrt(squared)
        return _damped_solve(jacobian, damping, (downhill + 0.5 * damping * pull) * free), miss

    def inverse(
        self,
        places: Array,
        turns: Array | None,
        start: Array,
        *,
        posture: Array | None = None,
        turn_length: float = ROTATION_LENGTH,
        iterations: int = 40,
        tolerance: float = 1e-5,
        caution: float = 0.0,
    ) -> Array:
        """Poses (n, d) within the joints' ranges that bring the link to `places` (n, 3) and `turns` (n, 3, 3).

        Damped least squares from `start`. Freedom that the link leaves goes to staying near `posture`. A goal out of
        reach gets the nearest pose found, so check the result with `forward`. `caution`, a length like the arm's,
        damps the steps by the miss, which slows them but keeps a stretched arm from swinging about that pose.
        """
        shape, limits = (len(places), len(self.lower)), (self.lower[:, None], self.upper[:, None])
        poses, rows = np.broadcast_to(start, shape).T.copy().clip(*limits), np.arange(len(places))
        goals, turn_length = np.zeros((4, 3, len(places))), 0.0 if turns is None else turn_length
        goals[0], goals[1:] = places.T, 0 if turns is None else turns.T
        postures = None if posture is None else np.broadcast_to(posture, shape).T
        for done in range(iterations):
            going = []
            for block in (rows[part] for part in _blocks(len(rows))):
                now = poses.take(block, axis=1)
                # The posture pulls early on only, so that it costs the link no precision in the end.
                pull = 0 * now if postures is None or done >= iterations // 2 else postures[:, block] - now
                step, miss = self._step(now, goals.take(block, axis=2), pull, turn_length, caution)
                size = np.abs(step).max(axis=0)
                poses[:, block] = (now + step / np.maximum(size / _LONGEST_STEP, 1)).clip(*limits)
                going.append(block[(size > tolerance) | (pull.any(axis=0) & (np.abs(miss).max(axis=0) > tolerance))])
            if not len(rows := np.concatenate(going)):
                break
        return poses.T


def _blocks(count: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, max(count, 1), _AT_ONCE)]
