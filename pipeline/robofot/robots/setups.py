"""A task on a robot: where the robot stands at the table, and what its gripper's channel means."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from robofot._files import read_json, write_json
from robofot.curves.gripping import named_channels
from robofot.curves.trajectory import Array, Trajectory
from robofot.errors import DataError, SettingError, check_choice, listing
from robofot.kinematics.arms import ARMS, joint_key
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.robots.props import Point
from robofot.robots.tasks import TASKS, Task

SCENE_FILE = ".scene.json"  # hidden, so that no reader takes it for a recording
_STROKE = 0.020833  # m, of one finger


@dataclass(frozen=True)
class Hand:
    """A parallel gripper. Each channel is 0 when closed, so its polarity is stated here and never guessed."""

    channels: Mapping[str, float]  # as the stand-ins record it, and each one's value when wide open
    fingers: Mapping[str, float]  # the model's two joints, likewise
    reach: float  # m along the hand's z, from its link to the middle of the pads


_HANDS = {
    "sawyer": Hand(
        {"r_gripper_l_finger_joint": _STROKE, "r_gripper_r_finger_joint": -_STROKE},
        {"right_gripper_l_finger_joint": _STROKE, "right_gripper_r_finger_joint": _STROKE},
        0.098,
    ),
    "baxter": Hand(
        {"left_gripper": 100.0}, {"l_gripper_l_finger_joint": _STROKE, "l_gripper_r_finger_joint": -_STROKE}, -0.009
    ),
}


@dataclass(frozen=True, eq=False)
class Grasp:
    """The gripper as it first closes, in table coordinates."""

    time: float
    place: Array
    yaw: float  # of an object that fits between the fingers


@dataclass(frozen=True, eq=False)
class Setup:
    task: Task
    robot: str
    base: Point  # in table coordinates
    base_yaw: float
    start: tuple[float, ...]  # the arm's usual first pose

    def __str__(self) -> str:
        return f"{self.task.name} on {self.robot}"

    @property
    def hand(self) -> Hand:
        return _HANDS[self.robot]

    @cached_property
    def rig(self) -> Rig:
        return rig_for(next(arm.joints for arm in ARMS if arm.robot == self.robot), self.robot)

    @cached_property
    def base_turn(self) -> Array:
        return Rotation.from_euler("z", self.base_yaw).as_matrix()

    def grip(self, poses: Array) -> tuple[Array, Array]:
        """The places between the pads (..., 3) and the hand's turns (..., 3, 3), in table coordinates."""
        places, turns = self.rig.chains[0].forward(poses)
        return (places + self.hand.reach * turns[..., 2]) @ self.base_turn.T + self.base, self.base_turn @ turns

    def poses_for(self, places: Array, turns: Array, posture: Array) -> Array:
        """The inverse of `grip`, near `posture`."""
        turns = self.base_turn.T @ turns
        places = (places - self.base) @ self.base_turn - self.hand.reach * turns[..., 2]
        return self.rig.chains[0].inverse(places, turns, posture, posture=posture, iterations=20, tolerance=1e-3)

    def misfit(self, motion: Trajectory) -> str | None:
        """Why the motion cannot be played here."""
        keys, channels = set(map(joint_key, motion.joints)), named_channels(motion)
        if lacking := [name for name in self.rig.joints if joint_key(name) not in keys]:
            return f"{self} needs the joints {listing(lacking, 7)}"
        if channels and channels.keys().isdisjoint(self.hand.channels):
            name, wide = next(iter(self.hand.channels.items()))
            return f"{self} needs the gripper {name}, from 0 (closed) to {wide:g} (open), not {listing(channels, 3)}"
        return None

    def commands(self, motion: Trajectory) -> tuple[Array, Array]:
        """The arm's poses (T, 7), and the opening (T,) from 0 to 1. A motion with no gripper leaves it open."""
        if problem := self.misfit(motion):
            raise DataError(f"Curve {motion.name!r} cannot be played: {problem}. Choose another task or robot.")
        keys, channels = list(map(joint_key, motion.joints)), named_channels(motion)
        shares = [channels[name] / wide for name, wide in self.hand.channels.items() if name in channels]
        opening = np.mean(shares, axis=0).clip(0, 1) if shares else np.ones(len(motion.time))
        return motion.positions[:, [keys.index(joint_key(name)) for name in self.rig.joints]], opening

    def grasp(self, motion: Trajectory) -> Grasp | None:
        """At the first sample with which the gripper has closed past halfway."""
        poses, opening = self.commands(motion)
        closings = np.flatnonzero((opening[:-1] >= 0.5) & (opening[1:] < 0.5)) + 1
        if not len(closings):
            return None
        place, turn = self.grip(poses[closings[0]])
        return Grasp(float(motion.time[closings[0]]), place, float(np.arctan2(-turn[0, 1], turn[1, 1])))


_SAWYER = (-0.62, 0.0, 0.09), 0.0, (0.0, -1.18, 0.0, 2.18, 0.0, 0.57, 1.75)
_BAXTER_DOWN = (-0.08, -1.0, -0.9, 1.8, 0.55, 1.0, -0.3)
SETUPS = (  # each task's first robot is the paper's
    Setup(TASKS["bins-Bread"], "sawyer", *_SAWYER),
    Setup(TASKS["pegs-RoundNut"], "sawyer", *_SAWYER),
    Setup(TASKS["Pour-left"], "baxter", (-0.78, -0.34, 0.08), 0.0, (0.25, -0.55, -0.6, 1.9, 0.0, -0.9, 0.4)),
    Setup(TASKS["Picking-left"], "baxter", (-0.66, -0.35, 0.16), 0.0, _BAXTER_DOWN),
    Setup(TASKS["bins-Bread"], "baxter", (-0.73, -0.18, 0.17), -0.26, _BAXTER_DOWN),
)


def get_setup(task: str, robot: str | None = None) -> Setup:
    """By default, on the paper's robot."""
    check_choice("task", task, TASKS)
    found = {setup.robot: setup for setup in SETUPS if setup.task.name == task}
    if robot and robot not in found:
        raise SettingError(f"{task} is not simulated on {robot!r}. Choose from: {listing(found)}.")
    return found[robot or next(iter(found))]


def mark_scene(folder: Path, setup: Setup) -> None:
    write_json(folder / SCENE_FILE, {"task": setup.task.name, "robot": setup.robot})


def scene_of(path: Path) -> Setup | None:
    """The setup that a file beside or above these recordings names."""
    files = (folder / SCENE_FILE for folder in (path.resolve(), *path.resolve().parents))
    if (file := next(filter(Path.is_file, files), None)) is None:
        return None
    try:
        return get_setup(**read_json(file))
    except (TypeError, SettingError) as error:
        raise DataError(f"{file}: names no simulated task and robot. Mend it, or run `dvc repro`.") from error
