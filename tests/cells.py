"""Scripted tasks with objects, on kinematics alone, so that the right grasp and drop are known for any scene."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from robofot import Trajectory
from robofot.kinematics.matching import rig_for
from robofot.kinematics.robots import get_robot

UP, RATE = np.array([0, 0, 1.0]), 15
# A posture with the gripper down, and the distance from the end effector's link to the pads.
ROBOTS = {
    "sawyer": ([0, -0.9, 0, 1.6, 0, 0.9, 1.75], 0.098),
    "panda": ([0, -0.2, 0, -2.2, 0, 2.0, 0.8], 0),
    "ur5": ([0, -1.4, 1.6, -1.77, -1.57, 0], 0.12),
    "so101": ([0, 0, 0, 1.4, 0], 0),
}


def about_z(yaw):
    return Rotation.from_euler("z", yaw)


def pose(position, yaw):
    return np.r_[position, about_z(yaw).as_quat()]


def heading(pose):
    return np.arctan2(*Rotation.from_quat(pose[3:]).apply([1, 0, 0])[1::-1])


def wrap(angle, period):
    return (angle + period / 2) % period - period / 2


def anywhere(rng, centre=(0.5, -0.15), half=(0.08, 0.1)):
    return np.r_[centre + rng.uniform(-1, 1, 2) * half, 0.03]


def carry(rng, pick, yaw, drop, drop_yaw, height=0.15):
    """Waypoints: a position, a yaw, the seconds to get there, and whether the gripper is closed on the way."""
    above = [np.r_[at[:2] + rng.normal(0, 0.004, 2), pick[2] + height] for at in (pick, pick, drop, drop)]
    return [
        *((above[0], yaw, 1.2, 0), (pick, yaw, 0.8, 0), (pick, yaw, 0.2, 0), (pick, yaw, 0.5, 1)),
        *((above[1], yaw, 0.7, 1), (above[2], drop_yaw, 1.2, 1), (drop, drop_yaw, 0.7, 1), (drop, drop_yaw, 0.2, 1)),
        *((drop, drop_yaw, 0.5, 0), (above[3], drop_yaw, 0.7, 0)),
    ]


def into_bin(rng, bin=(0.48, 0.22, 0.06), picks=(0.5, -0.15), height=0.15):
    pick, yaw = anywhere(rng, picks), rng.uniform(-0.6, 0.6)
    drop = bin + np.r_[rng.normal(0, 0.004, 2), 0]
    return {"bread": (pick, yaw)}, carry(rng, pick, yaw, drop, yaw / 2, height)


def stack(rng):
    """A cube has four grasps. The third object is in nobody's way."""
    red, green, yaws = anywhere(rng), anywhere(rng, (0.48, 0.15)), rng.uniform(-np.pi, np.pi, 2)
    scene = {"red": (red, yaws[0]), "green": (green, yaws[1]), "blue": (anywhere(rng, (0.75, 0)), 0)}
    return scene, carry(rng, red, wrap(yaws[0], np.pi / 2), green + 0.05 * UP, 0)


def onto_peg(rng, peg=(0.5, 0.2, 0.05)):
    """A ring is grasped by its handle, 6 cm from its centre, with the gripper turned either way."""
    ring, yaw = anywhere(rng), rng.uniform(-np.pi, np.pi)
    grip, drop_yaw = wrap(yaw, np.pi), rng.uniform(-0.4, 0.4)
    handle = about_z(yaw).apply([0.06, 0, 0])
    return {"ring": (ring, yaw)}, carry(
        rng, ring + handle, grip, peg + about_z(drop_yaw - grip).apply(handle), drop_yaw
    )


def over_bowl(rng):
    """The cup dips over the bowl, and goes back."""
    cup, bowl = anywhere(rng), anywhere(rng, (0.48, 0.17), (0.08, 0.06))
    waypoints = carry(rng, cup, 0, cup, 0)
    waypoints[5:5] = [(bowl + 0.2 * UP, 0, 1.2, 1), (bowl + 0.08 * UP, 0, 0.7, 1), (bowl + 0.2 * UP, 0, 0.7, 1)]
    return {"cup": (cup, 0), "bowl": (bowl, 0)}, waypoints


def push(rng, goal=(0.5, 0.2, 0.03)):
    """With no gripper. The puck moves where the waypoints say closed."""
    puck, behind = anywhere(rng), np.array([0, -0.03, 0])
    start = puck + 2.5 * behind
    way = [(start + 0.12 * UP, 0, 1.2, 0), (start, 0, 0.8, 0), (puck + behind, 0, 0.5, 0), (goal + behind, 0, 2, 1)]
    return {"puck": (puck, 0)}, [*way, (goal + 2 * behind + 0.1 * UP, 0, 0.8, 0)]


def press(rng):
    """Nothing moves, and there is no gripper."""
    button = anywhere(rng, half=(0.08, 0.15))
    return {"button": (button, 0)}, [(button + height * UP, 0, 1, 0) for height in (0.12, 0.01, 0.12)]


@dataclass(frozen=True)
class Cell:
    """A robot at a task. The script's positions are in its base frame, at full size."""

    robot: str
    script: object = into_bin
    changes: dict = field(default_factory=dict)
    frame: tuple = (0.0, 0.0, 0.0, 0.0)  # the base in the objects' frame: x, y, z and yaw
    scale: float = 1.0
    tilt: float = 0.0
    gripper: tuple | None = (0, 0, 1)  # its value at the start, when open, and on an object

    @cached_property
    def chain(self):
        return rig_for(get_robot(self.robot).arms[0], self.robot).chains[0]

    def pads(self, joints):
        positions, rotations = self.chain.forward(joints)
        return positions + ROBOTS[self.robot][1] * rotations[..., 2], rotations

    def to_set(self, poses):
        turn = about_z(self.frame[3])
        return np.hstack(
            [turn.apply(poses[..., :3]) + self.frame[:3], (turn * Rotation.from_quat(poses[..., 3:])).as_quat()]
        )

    def to_base(self, poses):
        turn = about_z(-self.frame[3])
        return np.hstack(
            [turn.apply(poses[..., :3] - self.frame[:3]), (turn * Rotation.from_quat(poses[..., 3:])).as_quat()]
        )

    def record(self, count, seed=0, name="demo", task=None):
        rng = np.random.default_rng(seed)
        return [self._record(f"{name}{index}", task, rng) for index in range(count)]

    def _record(self, name, task, rng):
        scene, waypoints = self.script(rng, **self.changes)
        rows = [np.r_[rng.normal([0.45, 0, 0.3], 0.01), 0, 0]]
        for position, yaw, seconds, closed in waypoints:
            blend = (
                1 - np.cos(np.linspace(0, np.pi, round(RATE * seconds * rng.uniform(0.85, 1.2)) + 1)[1:, None])
            ) / 2
            rows += list(np.hstack([rows[-1][:4] + blend * (np.r_[position, yaw] - rows[-1][:4]), 0 * blend + closed]))
        rows = np.array(rows)
        home, pad = np.array(ROBOTS[self.robot][0], float), ROBOTS[self.robot][1]
        facing = self.chain.forward(home)[1]
        down = Rotation.from_euler("xz", [np.pi, np.round(np.arctan2(*facing[1::-1, 0]) / np.pi * 2) * np.pi / 2])
        rotations = (about_z(rows[:, 3:4]) * down * Rotation.from_euler("y", self.tilt)).as_matrix()
        joints = self.chain.inverse(self.scale * rows[:, :3] - pad * rotations[..., 2], rotations, home, iterations=80)

        held = np.flatnonzero(rows[:, 4])
        objects = {key: np.tile(pose(self.scale * at, yaw), (len(rows), 1)) for key, (at, yaw) in scene.items()}
        if len(held):
            first = next(iter(objects))
            objects[first] = self.carried(objects[first][0], joints, held[0] - 1, held[-1])
        gripper = None
        if self.gripper:
            gripper = np.where(rows[:, 4], self.gripper[2], self.gripper[1]).astype(float)
            gripper[:4] = gripper[-3:] = self.gripper[0]
        objects = {key: self.to_set(poses) for key, poses in objects.items()}
        names, time = get_robot(self.robot).arms[0], np.arange(len(rows)) / RATE
        return Trajectory(name, time, joints, names, True, gripper, objects=objects, task=task)

    def carried(self, start, joints, first, last):
        """The poses of an object that is held from one sample to another."""
        positions, rotations = self.pads(joints[np.arange(len(joints)).clip(first, last)])
        turns = Rotation.from_matrix(rotations @ rotations[0].T)
        return np.hstack(
            [positions + turns.apply(start[:3] - positions[0]), (turns * Rotation.from_quat(start[3:])).as_quat()]
        )

    def holding(self, motion):
        """The first and the last sample at which the gripper is closed on something."""
        _, opened, closed = self.gripper
        state = (motion.gripper[:, 0] - opened) / (closed - opened) > 0.5
        switches = np.flatnonzero(np.diff(state))
        return switches[1:3] if state[0] else switches[:2]

    def starts(self, motion):
        """Each object's first pose in the base frame."""
        return {name: self.to_base(poses[0]) for name, poses in motion.objects.items()}

    def grasp(self, motion):
        """The pads' position as the gripper closes, and their yaw."""
        position, rotation = self.pads(motion.positions[self.holding(motion)[0]])
        return position, np.arctan2(rotation[0, 1], -rotation[1, 1])

    def delivered(self, motion):
        """Where the first object really ends, if it sticks to the gripper from where the motion says that it starts."""
        return self.carried(next(iter(self.starts(motion).values())), motion.positions, *self.holding(motion))[-1, :3]
