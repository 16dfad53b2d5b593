"""Scripted demonstrations: waypoints for the end effector, and the joint positions that pass through them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from robofot import Trajectory
from robofot.kinematics.chains import Chain

RATE = 20  # Hz
UP = np.array([0.0, 0.0, 1.0])
_PACE_SPREAD, _LEG_SPREAD = 0.12, 0.18  # of the log duration: of a whole demonstration, and of each leg in it


class Waypoint(NamedTuple):
    position: np.ndarray  # m
    yaw: float  # rad about the vertical
    seconds: float  # to get there
    closed: bool  # the gripper's command on the way


class Frame(NamedTuple):
    """An upright frame, as seen from another."""

    origin: np.ndarray
    yaw: float

    @property
    def rotation(self) -> Rotation:
        return Rotation.from_euler("z", self.yaw)

    def inverse(self) -> "Frame":
        return Frame(-self.rotation.inv().apply(self.origin), -self.yaw)

    def positions(self, local: np.ndarray) -> np.ndarray:
        return local @ self.rotation.as_matrix().T + self.origin

    def poses(self, local: np.ndarray) -> np.ndarray:
        rotations = self.rotation * Rotation.from_quat(local[:, 3:])
        return np.hstack([self.positions(local[:, :3]), rotations.as_quat()])

    def objects(self, recording: Trajectory) -> Trajectory:
        return replace(recording, objects={name: self.poses(poses) for name, poses in recording.objects.items()})


def upright(position: np.ndarray, yaw: float) -> np.ndarray:
    return np.r_[position, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)]


def heading(poses: np.ndarray) -> np.ndarray:
    """The direction of the x axis, seen from above, for poses (..., 7)."""
    x, y, z, w = np.moveaxis(poses[..., 3:], -1, 0)
    return np.arctan2(2 * (x * y + w * z), w * w + x * x - y * y - z * z)


def pointing_down(rotation: np.ndarray) -> Rotation:
    """The nearest rotation whose z points down and whose x lies along an axis."""
    quarters = np.round(np.arctan2(rotation[1, 0], rotation[0, 0]) / (np.pi / 2))
    return Rotation.from_euler("xz", [np.pi, quarters * np.pi / 2])


def above(position: np.ndarray, height: float, scatter: float, rng: np.random.Generator) -> np.ndarray:
    """Nobody passes through the same point twice, so it is off by about `scatter` sideways, and 12 mm in height."""
    return position + height * UP + rng.normal(0, [scatter, scatter, 0.012])


def pick_up(position: np.ndarray, yaw: float, height: float, rng: np.random.Generator) -> list[Waypoint]:
    return [
        Waypoint(above(position, 0.15, 0.008, rng), yaw, 1.6, False),
        Waypoint(position, yaw, 1.1, False),
        Waypoint(position, yaw, 0.3, False),
        Waypoint(position, yaw, 0.7, True),
        Waypoint(above(position, height, 0.012, rng), yaw, 0.9, True),
    ]


def put_down(
    position: np.ndarray, yaw: float, carry: float, rng: np.random.Generator, scatter: float = 0.003
) -> list[Waypoint]:
    """`carry` is the z at which the object arrives over the position."""
    return [
        Waypoint(above(position, carry - position[2], scatter, rng), yaw, 1.6, True),
        Waypoint(position, yaw, 0.9, True),
        Waypoint(position, yaw, 0.6, False),
        Waypoint(above(position, 0.14, 0.008, rng), yaw, 0.8, False),
    ]


def follow(
    waypoints: Sequence[Waypoint], chain: Chain, start: np.ndarray, grip: Rotation, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Straight legs with a minimum-jerk profile, at a random pace.

    Args:
        waypoints: In the robot's base frame.
        chain: The arm.
        start: (d,) joint positions to start from.
        grip: The end effector's rotation at a yaw of 0.
        rng: For the pace.

    Returns:
        (T, d) joint positions at `RATE`, and (T,) whether the gripper is closed.
    """
    position, matrix = chain.forward(start)
    rotation, pace = Rotation.from_matrix(matrix), rng.lognormal(0, _PACE_SPREAD)
    positions, rotations, closed = [position[None]], [matrix[None]], [waypoints[0].closed]
    for waypoint in waypoints:
        steps = round(RATE * waypoint.seconds * pace * rng.lognormal(0, _LEG_SPREAD))
        phase = np.arange(1, steps + 1) / steps
        progress = np.minimum(10 * phase**3 - 15 * phase**4 + 6 * phase**5, 1)
        goal = Rotation.from_euler("z", waypoint.yaw) * grip
        positions.append(position + np.outer(progress, waypoint.position - position))
        rotations.append(Slerp([0, 1], Rotation.concatenate([rotation, goal]))(progress).as_matrix())
        closed += [waypoint.closed] * steps
        position, rotation = waypoint.position, goal
    # Each leg is solved from where the last one ended, so that the arm keeps to one branch of its inverse kinematics.
    legs = [start[None]]
    for leg_positions, leg_rotations in zip(positions[1:], rotations[1:], strict=True):
        legs.append(chain.inverse(leg_positions, leg_rotations, legs[-1][-1], iterations=80, error_damping=0.3))
    return np.vstack(legs), np.array(closed)
