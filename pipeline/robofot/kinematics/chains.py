"""Forward and inverse kinematics of one link, vectorised over many joint configurations.

Public methods take and return arrays with the configurations first. Internally they are the last axis, so that NumPy
works on long rows instead of many 3 × 3 matrices. A rotation is then a "frame": (3 axes, 3 coordinates, n).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from robofot.data.trajectory import Array
from robofot.kinematics.urdf import Joint, chain_to

ROTATION_LENGTH = 0.3  # metres of position error that count as much as one radian of rotation error
_DAMPING = 1e-4  # m², keeps steps short near a singularity
_ERROR_DAMPING = 0.05  # times the squared error, shortens steps far from the goal
_POSTURE_GAIN = 0.5  # the fraction of the way to the preferred posture that one step goes in the null space
_MAX_STEP = 0.4  # rad in one iteration
_BLOCK_SIZE = 2048  # configurations, whose work fits the processor's cache


@dataclass(frozen=True, eq=False)
class _DrivenJoint:
    """A joint whose value is `factor * configuration[column] + shift`.

    Its origin, `offset` and `rotation`, includes all fixed joints since the previous driven one.
    """

    STORED_AS: ClassVar = {"rotation": "turn", "prismatic": "slides"}

    offset: Array
    rotation: Array
    axis: Array
    prismatic: bool
    column: int
    factor: float
    shift: float


@dataclass(frozen=True, eq=False)
class Chain:
    """The joints from a robot's root to one link, and the limits of a configuration's d columns."""

    STORED_AS: ClassVar = {"tip_rotation": "tip_turn"}

    steps: tuple[_DrivenJoint, ...]
    tip_offset: Array  # from the last driven joint to the link
    tip_rotation: Array
    lower: Array
    upper: Array

    @classmethod
    def to(cls, link: str, joints: Mapping[str, Joint], driven: Sequence[str], rest: Mapping[str, float]) -> "Chain":
        """The chain to `link`. `driven` names a configuration's columns; other joints mimic or stay at `rest`."""
        steps = []
        offset: Array = np.zeros(3)
        rotation = np.eye(3)
        for joint in chain_to(joints, link):
            offset = offset + rotation @ joint.offset
            rotation = rotation @ joint.rotation
            if not joint.moves:
                continue
            leader, factor, shift = joint.mimic if joint.mimic and joint.name not in driven else (joint.name, 1.0, 0.0)
            prismatic = joint.kind == "prismatic"
            if leader in driven:
                steps.append(_DrivenJoint(offset, rotation, joint.axis, prismatic, driven.index(leader), factor, shift))
                offset, rotation = np.zeros(3), np.eye(3)
                continue
            value = factor * rest.get(leader, 0.0) + shift
            if prismatic:
                offset = offset + value * (rotation @ joint.axis)
            else:
                rotation = rotation @ _rotation_about(joint.axis, value)
        lower = np.array([joints[name].lower for name in driven])
        upper = np.array([joints[name].upper for name in driven])
        return cls(tuple(steps), offset, rotation, lower, upper)

    def forward(self, configurations: Array) -> tuple[Array, Array]:
        """The link's positions (..., 3) in metres and rotations (..., 3, 3), for configurations (..., d)."""
        shape = configurations.shape[:-1]
        flat = configurations.reshape(math.prod(shape), len(self.lower))
        positions, rotations = np.empty((len(flat), 3)), np.empty((len(flat), 3, 3))
        for rows in _blocks(len(flat)):
            position, frame, _ = self._forward(flat[rows].T)
            positions[rows], rotations[rows] = position.T, frame.T
        return positions.reshape(*shape, 3), rotations.reshape(*shape, 3, 3)

    def linearised(self, configurations: Array) -> tuple[Array, Array, Array]:
        """Positions, rotations and Jacobians (n, 6, d), with the linear rows first, for configurations (n, d)."""
        blocks = [self._linearised(configurations[rows].T) for rows in _blocks(len(configurations))]
        positions, rotations, jacobians = (np.concatenate(parts, axis=-1).T for parts in zip(*blocks, strict=True))
        return positions, rotations, jacobians

    def inverse(
        self,
        positions: Array,
        rotations: Array | None,
        start: Array,
        *,
        posture: Array | None = None,
        rotation_length: float = ROTATION_LENGTH,
        iterations: int = 40,
        tolerance: float = 1e-5,
        error_damping: float = 0.0,
    ) -> Array:
        """Solve the inverse kinematics by damped least squares, within the joint limits.

        Args:
            positions: (n, 3) goal positions of the link, in metres.
            rotations: (n, 3, 3) goal rotations, or None to leave the rotation free.
            start: (d,) or (n, d) initial configurations.
            posture: (d,) or (n, d) configurations to stay near in the null space.
            rotation_length: The metres of position error that count as much as one radian of rotation error.
            iterations: The most steps to take.
            tolerance: A row has converged when no joint's step is longer than this.
            error_damping: A length like the arm's, in metres. It adds damping in proportion to the error, which slows
                convergence but keeps a stretched arm from oscillating.

        Returns:
            (n, d) configurations. An unreachable goal gets the nearest one found, so check them with `forward`.
        """
        shape = len(positions), len(self.lower)
        limits = self.lower[:, None], self.upper[:, None]
        solution = np.broadcast_to(start, shape).T.copy().clip(*limits)
        postures = None if posture is None else np.broadcast_to(posture, shape).T
        goals = np.zeros((4, 3, len(positions)))
        goals[0] = positions.T
        if rotations is None:
            rotation_length = 0.0
        else:
            goals[1:] = rotations.T
        active = np.arange(len(positions))
        for iteration in range(iterations):
            unconverged = []
            for block in _blocks(len(active)):
                rows = active[block]
                current = solution.take(rows, axis=1)
                # The posture acts in the first half only, so that it costs the link no precision in the end.
                if postures is not None and iteration < iterations // 2:
                    to_posture = postures[:, rows] - current
                else:
                    to_posture = np.zeros_like(current)
                step, error = self._step(current, goals.take(rows, axis=2), to_posture, rotation_length, error_damping)
                step_size = np.abs(step).max(axis=0)
                solution[:, rows] = (current + step / np.maximum(step_size / _MAX_STEP, 1)).clip(*limits)
                held_back = to_posture.any(axis=0) & (np.abs(error).max(axis=0) > tolerance)
                unconverged.append(rows[(step_size > tolerance) | held_back])
            active = np.concatenate(unconverged)
            if not len(active):
                break
        return solution.T

    @cached_property
    def _transforms(self) -> list[Array]:
        """From each joint's frame to the next, and finally to the link, as (4, 3): three axes and an offset.

        Each frame's z is its joint's axis.
        """
        frames = [np.eye(3), *(frame_along(joint.axis) for joint in self.steps), np.eye(3)]
        origins = [*((joint.rotation, joint.offset) for joint in self.steps), (self.tip_rotation, self.tip_offset)]
        return [
            np.column_stack([rotation @ after, offset]).T @ before
            for (rotation, offset), before, after in zip(origins, frames, frames[1:], strict=False)
        ]

    @cached_property
    def _couplings(self) -> tuple[np.ndarray, Array, Array]:
        """The joints' columns (k,), and their factors and shifts (k, 1)."""
        columns, factors, shifts = np.reshape([(it.column, it.factor, it.shift) for it in self.steps], (-1, 3)).T
        return columns.astype(int), factors[:, None], shifts[:, None]

    def _forward(self, configurations: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """For configurations (d, n): the link's position and frame, and each joint's position and axis."""
        count = configurations.shape[1]
        first = np.repeat(self._transforms[0][..., None], count, axis=2)
        frame, position = first[:3], first[3]
        columns, factors, shifts = self._couplings
        values = factors * configurations[columns] + shifts
        sines, cosines = sine_and_cosine(values)
        axes = []
        for index, transform in enumerate(self._transforms[1:]):
            axes.append((position, frame[2]))
            if self.steps[index].prismatic:
                position = position + values[index] * frame[2]
            else:  # x and y turn about z
                sine_x, sine_y = sines[index] * frame[:2]
                frame[:2] *= cosines[index]
                frame[0] += sine_y
                frame[1] -= sine_x
            moved = (transform @ frame.reshape(3, -1)).reshape(4, 3, count)
            frame, position = moved[:3], position + moved[3]
        return position, frame, axes

    def _linearised(self, configurations: Array) -> tuple[Array, Array, Array]:
        """For configurations (d, n): the link's position, its frame and the Jacobian (d, 6, n)."""
        position, frame, axes = self._forward(configurations)
        jacobian = np.zeros((len(configurations), 6, configurations.shape[1]))
        for joint, (origin, unit_axis) in zip(self.steps, axes, strict=True):
            column = jacobian[joint.column]
            axis = joint.factor * unit_axis
            if joint.prismatic:
                column[:3] += axis
                continue
            lever = position - origin
            for row, (a, b) in enumerate(((1, 2), (2, 0), (0, 1))):  # axis × lever
                column[row] += axis[a] * lever[b] - axis[b] * lever[a]
            column[3:] += axis
        return position, frame, jacobian

    def _step(
        self, current: Array, goal: Array, to_posture: Array, rotation_length: float, error_damping: float
    ) -> tuple[Array, Array]:
        """One step (d, n) toward `goal`, which is a position and a frame as (4, 3, n), and the error (6, n)."""
        position, frame, jacobian = self._linearised(current)
        rotation_error = _rotation_vectors(np.einsum("ain,ajn->ijn", goal[1:], frame))
        error = np.concatenate([goal[0] - position, rotation_length * rotation_error])
        jacobian[:, 3:] *= rotation_length
        descent = np.einsum("jkn,kn->jn", jacobian, error)
        # A joint at a limit is frozen while the descent direction points outward.
        free = ((current > self.lower[:, None]) | (descent >= 0)) & ((current < self.upper[:, None]) | (descent <= 0))
        if not free.all():
            jacobian *= free[:, None]
        squared_error = (error * error).sum(axis=0)
        damping = _DAMPING + _ERROR_DAMPING * squared_error + error_damping * np.sqrt(squared_error)
        return _damped_solve(jacobian, damping, (descent + _POSTURE_GAIN * damping * to_posture) * free), error


def sine_and_cosine(angles: Array) -> tuple[Array, Array]:
    """From the half angle's tangent, since NumPy vectorises that in double precision, and neither of these."""
    tangent = np.tan(0.5 * angles)
    scale = 2 / (1 + tangent * tangent)
    return scale * tangent, scale - 1


def rotation_between(start: Array, end: Array) -> Array:
    """The rotation vectors (..., 3), in the base frame, that take the rotations `start` to `end`, (..., 3, 3)."""
    relative = np.moveaxis(end @ start.swapaxes(-1, -2), (-2, -1), (0, 1))
    return np.moveaxis(_rotation_vectors(relative), 0, -1)


def _rotation_vectors(matrices: Array) -> Array:
    """Rotation matrices (3, 3, ...) to rotation vectors (3, ...)."""
    scaled_axes = 0.5 * (matrices[(2, 0, 1), (1, 2, 0)] - matrices[(1, 2, 0), (2, 0, 1)])
    sine = np.sqrt((scaled_axes * scaled_axes).sum(axis=0))
    cosine = 0.5 * (np.trace(matrices) - 1)
    return scaled_axes * (np.arctan2(sine, cosine) / np.maximum(sine, 1e-12))


def _rotation_about(axis: Array, angle: float) -> Array:
    """Rodrigues' formula."""
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)


def frame_along(axis: Array) -> Array:
    """A rotation matrix whose z is `axis`."""
    across = np.cross(np.eye(3)[np.abs(axis).argmin()], axis)
    across /= np.linalg.norm(across)
    return np.column_stack([across, np.cross(axis, across), axis])


def _damped_solve(jacobian: Array, damping: Array, right_side: Array) -> Array:
    """Solve (JᵀJ + damping) x = right_side for Jacobians (d, 6, n), by Cholesky. LAPACK takes longer to call."""
    count = len(jacobian)
    factor = np.empty((count, *right_side.shape))
    solution = right_side.copy()
    for row in range(count):
        remainder = np.einsum("kn,jkn->jn", jacobian[row], jacobian[row:])
        remainder -= np.einsum("kn,kjn->jn", factor[:row, row], factor[:row, row:])
        remainder[0] += damping
        factor[row, row:] = remainder / np.sqrt(remainder[0])
        solution[row] /= factor[row, row]
        solution[row + 1 :] -= factor[row, row + 1 :] * solution[row]
    for row in reversed(range(count)):
        solution[row] /= factor[row, row]
        solution[:row] -= factor[:row, row] * solution[row]
    return solution


def _blocks(count: int) -> list[slice]:
    return [slice(first, first + _BLOCK_SIZE) for first in range(0, max(count, 1), _BLOCK_SIZE)]
