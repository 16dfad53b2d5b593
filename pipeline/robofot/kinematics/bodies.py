"""A robot as a tree of rigid bodies, one for each joint that moves: their poses, and inverse dynamics.

As in `chains`, the configurations are the last axis. Body 0 is the base, and body k + 1 follows joint k.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robofot.data.trajectory import Array
from robofot.kinematics.chains import Chain, frame_along, sine_and_cosine
from robofot.kinematics.urdf import Joint, chain_to


@dataclass(frozen=True, eq=False)
class _Mount:
    """Where a joint sits on its parent body. The frame that it leads to has the joint's axis as z."""

    parent: int
    offset: Array
    rotation: Array
    prismatic: bool


@dataclass(frozen=True, eq=False)
class Inertia:
    """Of one body, about the origin of its frame."""

    mass: float  # kg
    moment: Array  # (3,): the mass times its centre
    tensor: Array  # (3, 3)

    @classmethod
    def of(cls, mass: float, centre: Array, axes: Array, principal: Array) -> "Inertia":
        """From the principal moments about the centre of mass, whose `axes` are a rotation's columns."""
        shift = mass * (centre @ centre * np.eye(3) - np.outer(centre, centre))
        return cls(mass, mass * centre, axes * principal @ axes.T + shift)

    def __add__(self, other: "Inertia") -> "Inertia":
        return Inertia(self.mass + other.mass, self.moment + other.moment, self.tensor + other.tensor)


NO_INERTIA = Inertia(0.0, np.zeros(3), np.zeros((3, 3)))


class Bodies:
    """The bodies that the `moving` joints separate. All other joints stay at `rest`."""

    def __init__(self, joints: Mapping[str, Joint], moving: Sequence[str], rest: Mapping[str, float]) -> None:
        self._all_joints = joints
        self.joints = sorted(moving, key=lambda name: len(chain_to(joints, joints[name].child)))  # parents first
        self.mounts: list[_Mount] = []
        frames: list[Array] = [np.eye(3)]
        for name in self.joints:
            step = Chain.to(joints[name].child, joints, self.joints, rest).steps[-1]
            parent = self.body_of(joints[name].parent)
            frames.append(frame_along(step.axis))
            back = frames[parent].T
            self.mounts.append(_Mount(parent, back @ step.offset, back @ step.rotation @ frames[-1], step.prismatic))

    def body_of(self, link: str) -> int:
        above = [joint.name for joint in chain_to(self._all_joints, link) if joint.name in self.joints]
        return self.joints.index(above[-1]) + 1 if above else 0

    def poses(self, configurations: Array) -> tuple[Array, Array]:
        """For configurations (joints, n): each body's position (bodies, 3, n) and axes (bodies, 3 axes, 3, n)."""
        count = configurations.shape[1]
        positions, axes = np.zeros((len(self.mounts) + 1, 3, count)), np.empty((len(self.mounts) + 1, 3, 3, count))
        axes[0] = np.eye(3)[..., None]
        for body, (mount, values) in enumerate(zip(self.mounts, configurations, strict=True), 1):
            parent = axes[mount.parent].reshape(3, -1)
            positions[body] = positions[mount.parent] + (mount.offset @ parent).reshape(3, count)
            axes[body] = (mount.rotation.T @ parent).reshape(3, 3, count)
            if mount.prismatic:
                positions[body] += values * axes[body, 2]
            else:
                _rotate_about_z(axes[body], np.cos(values), -np.sin(values))
        return positions, axes

    def torques(
        self, inertias: Sequence[Inertia], gravity: Array, positions: Array, velocities: Array, accelerations: Array
    ) -> Array:
        """The torque or force of each joint, by recursive Newton-Euler. All but `gravity` are (joints, n)."""
        sines, cosines = sine_and_cosine(positions)
        # For each body, in its own frame: angular velocity, angular acceleration, and its origin's acceleration.
        base: Array = np.zeros((3, 3, positions.shape[1]))
        base[2] = -gravity[:, None]
        motions, wrenches = [base], [np.zeros_like(base[:2])]
        for joint, mount in enumerate(self.mounts):
            motion = motions[mount.parent].copy()
            motion[2] += _acceleration_at(mount.offset, motion)
            motion = mount.rotation.T @ motion
            if mount.prismatic:
                motion[2] += positions[joint] * _acceleration_at(_Z, motion)
                motion[2] -= 2 * velocities[joint] * (_skew(_Z) @ motion[0])
                motion[2, 2] += accelerations[joint]
            else:
                _rotate_about_z(motion.swapaxes(0, 1), cosines[joint], -sines[joint])
                motion[1] -= velocities[joint] * (_skew(_Z) @ motion[0])
                motion[0, 2] += velocities[joint]
                motion[1, 2] += accelerations[joint]
            motions.append(motion)
            wrenches.append(_wrench(inertias[joint + 1], motion))

        torques = np.empty_like(positions)
        for joint, mount in reversed(list(enumerate(self.mounts))):
            wrench = wrenches[joint + 1]
            torques[joint] = wrench[0 if mount.prismatic else 1, 2]
            if mount.prismatic:
                wrench[1] += positions[joint] * (_skew(_Z) @ wrench[0])
            else:
                _rotate_about_z(wrench.swapaxes(0, 1), cosines[joint], sines[joint])
            wrench = mount.rotation @ wrench
            wrench[1] += _skew(mount.offset) @ wrench[0]
            wrenches[mount.parent] += wrench
        return torques


_Z = np.array([0.0, 0.0, 1.0])


def _skew(vector: Array) -> Array:
    """The matrix that takes the cross product of this vector with another."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _cross(first: Array, second: Array) -> Array:
    """Of vectors (3, n). NumPy's own takes several times as long."""
    product = np.empty_like(first)
    for row, (a, b) in enumerate(((1, 2), (2, 0), (0, 1))):
        product[row] = first[a] * second[b] - first[b] * second[a]
    return product


def _rotate_about_z(vectors: Array, cosine: Array, sine: Array) -> None:
    """In place, for an array whose first axis is x, y and z."""
    x, y = vectors[:2]
    x[:], y[:] = cosine * x - sine * y, sine * x + cosine * y


def _acceleration_at(point: Array, motion: Array) -> Array:
    """Of a point of a body, relative to its origin."""
    velocity, tangential = -_skew(point) @ motion[:2]
    return tangential + _cross(motion[0], velocity)


def _wrench(inertia: Inertia, motion: Array) -> Array:
    """The force, and the torque about its origin, that give a body this motion."""
    momentum, its_change = inertia.tensor @ motion[:2]
    force = inertia.mass * motion[2] + _acceleration_at(inertia.moment, motion)
    return np.stack([force, its_change + _cross(motion[0], momentum) + _skew(inertia.moment) @ motion[2]])
