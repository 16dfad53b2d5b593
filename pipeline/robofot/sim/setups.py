"""A simulated task on one robot: where it stands, its gripper, and the frame in which its recordings give objects.

Lengths are in metres, and in the table coordinates of `tasks`. This module does not import PyBullet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.grippers import named_channels
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, SettingError, check_choice, listing
from robofot.io.actions import with_gripper_commands
from robofot.io.writing import read_json, write_json
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import get_robot, joint_key
from robofot.sim.tasks import FLOOR, ORIGIN, TABLE, TABLE_HEIGHT, TASKS, Point, Prop, Shape, Task, stands

SCENE_FILE = ".scene.json"  # hidden, so that no reader takes it for a recording
_FINGER_STROKE = 0.020833  # the travel of one finger


@dataclass(frozen=True)
class Gripper:
    """A robot's gripper. Every channel is 0 when closed, so the polarity is never guessed."""

    channels: Mapping[str, float]  # as the synthetic demonstrations record it: each one's value when open
    fingers: Mapping[str, float]  # the model's joints, likewise
    pad_offset: float  # along the end effector's z, from its link to the centre of the pads
    force: float = 8.0  # N, or Nm of a jaw that turns
    speed: float = 0.1  # m/s or rad/s
    closed: float = 0.0  # the fingers' position
    squeezing: float = 0.25  # the opening below which the fingers press on any of the objects
    # For one jaw that turns against a fixed one:
    fixed_link: str | None = None
    side_offset: float = 0.0  # along the end effector's x, to where an object stands between the open jaws
    yaw: float = 0.0  # about its z, to a frame in which the jaws close along y
    pads: Mapping[str, Shape] = field(default_factory=dict)  # by link, for meshes whose hulls would fill the gap

    def finger_positions(self, opening: float) -> list[float]:
        return [self.closed + opening * (wide - self.closed) for wide in self.fingers.values()]

    def opening_at(self, first_finger: Array | float) -> Array | float:
        return (first_finger - self.closed) / (next(iter(self.fingers.values())) - self.closed)


_SO_CLOSED, _SO_PER_PERCENT, _SO_OPEN = -0.174533, 0.0192, 25.0  # rad, rad, and percent in the demonstrations


_GRIPPERS = {
    "sawyer": Gripper(
        {"r_gripper_l_finger_joint": _FINGER_STROKE, "r_gripper_r_finger_joint": -_FINGER_STROKE},
        {"right_gripper_l_finger_joint": _FINGER_STROKE, "right_gripper_r_finger_joint": _FINGER_STROKE},
        0.098,
    ),
    "baxter": Gripper(
        {"left_gripper": 100.0},
        {"l_gripper_l_finger_joint": _FINGER_STROKE, "l_gripper_r_finger_joint": -_FINGER_STROKE},
        -0.009,
    ),
    "so101": Gripper(
        {"gripper.pos": _SO_OPEN},
        {"gripper": _SO_CLOSED + _SO_OPEN * _SO_PER_PERCENT},
        -0.001,
        force=0.05,
        speed=4.4,
        closed=_SO_CLOSED,
        squeezing=0.15,
        fixed_link="gripper_link",
        side_offset=-0.014,
        yaw=np.pi / 2,
        pads={
            "gripper_link": Shape("box", (0.01, 0.013, 0.05), (-0.0129, 0, -0.0794)),
            "moving_jaw_so101_v1_link": Shape("box", (0.009, 0.05, 0.012), (-0.0078, -0.057, 0.0189)),
        },
    ),
}


@dataclass(frozen=True, eq=False)
class Grasp:
    """The gripper as it first closes, in table coordinates."""

    time: float
    position: Array  # (3,) between the pads
    yaw: float  # of an object that fits between the fingers


@dataclass(frozen=True)
class Frame:
    """An upright frame, in table coordinates."""

    origin: Point
    yaw: float

    def to_table(self, poses: Array) -> Array:
        """(n, 7) poses in this frame, in table coordinates."""
        turn = Rotation.from_euler("z", self.yaw)
        rotations = turn * Rotation.from_quat(poses[:, 3:])
        return np.column_stack([turn.apply(poses[:, :3]) + self.origin, rotations.as_quat()])

    def from_table(self, poses: Array) -> Array:
        """The inverse of `to_table`."""
        origin = Rotation.from_euler("z", -self.yaw).apply(np.negative(self.origin))
        return Frame(tuple(origin), -self.yaw).to_table(poses)


# Two labs never track objects in the same frame. Sawyer's has its origin on the floor, the others' at a table corner.
_OBJECT_FRAMES = {
    "sawyer": Frame((-0.4, 0.5, -TABLE_HEIGHT), -0.5),
    "baxter": Frame((0.28, -0.42, 0.0), np.pi / 2),
    "so101": Frame((0.09, 0.14, 0.0), 2.5),
}


@dataclass(frozen=True)
class Setup:
    """A task on one robot, at that robot's table."""

    task: Task
    robot: str
    base: Point  # in table coordinates
    base_yaw: float
    start: tuple[float, ...]  # the arm's usual first configuration
    fixture_position: Point = ORIGIN  # in table coordinates
    rests_folded: bool = False  # whether it starts and ends at `start` with its gripper closed, as an SO arm does
    posture: tuple[float, ...] = ()  # near which it works, if not `start`

    def __str__(self) -> str:
        return f"{self.task.name} on {self.robot}"

    @property
    def gripper(self) -> Gripper:
        return _GRIPPERS[self.robot]

    @property
    def object_frame(self) -> Frame:
        """The frame in which this robot's recordings give their objects."""
        return _OBJECT_FRAMES[self.robot]

    @property
    def scale(self) -> float:
        return self.task.scale

    @property
    def floor(self) -> Prop:
        return FLOOR.scaled(self.scale)

    @cached_property
    def table(self) -> Prop:
        """A small arm has no pedestal of its own, so a stand is drawn below it."""
        table, height = TABLE.scaled(self.scale), self.scale * TABLE_HEIGHT
        stand = Shape("box", (0.1, 0.12, height), (self.base[0] + 0.02, self.base[1], self.base[2] - height / 2))
        return replace(table, decoration=(*table.decoration, stand)) if self.scale < 1 else table

    @property
    def start_opening(self) -> float:
        return 0.0 if self.rests_folded else 1.0

    @property
    def fixtures(self) -> list[tuple[Prop, Point]]:
        """The table and what is fixed to it, each with its position."""
        return [(self.table, ORIGIN), *([(self.task.fixture, self.fixture_position)] if self.task.fixture else [])]

    @cached_property
    def rig(self) -> Rig:
        return rig_for(get_robot(self.robot).arms[0], self.robot)

    @cached_property
    def _base_rotation(self) -> Array:
        return Rotation.from_euler("z", self.base_yaw).as_matrix()

    @cached_property
    def _pad_point(self) -> Array:
        return np.array([self.gripper.side_offset, 0, self.gripper.pad_offset])

    @cached_property
    def _pad_rotation(self) -> Array:
        return Rotation.from_euler("z", self.gripper.yaw).as_matrix()

    def gripper_poses(self, configurations: Array) -> tuple[Array, Array]:
        """The positions (..., 3) between the pads and the rotations (..., 3, 3), in table coordinates."""
        positions, rotations = self.rig.chains[0].forward(configurations)
        pads = positions + rotations @ self._pad_point
        return pads @ self._base_rotation.T + self.base, self._base_rotation @ rotations @ self._pad_rotation

    def configurations_for(self, pads: Array, rotations: Array, posture: Array) -> Array:
        """The inverse of `gripper_poses`, near `posture`."""
        rotations = self._base_rotation.T @ rotations @ self._pad_rotation.T
        positions = (pads - self.base) @ self._base_rotation - rotations @ self._pad_point
        return self.rig.chains[0].inverse(positions, rotations, posture, posture=posture, iterations=20, tolerance=1e-3)

    def mismatch(self, motion: Trajectory) -> str | None:
        """Why the motion cannot be played here, or None if it can."""
        keys = set(map(joint_key, motion.joints))
        missing = [name for name in self.rig.joints if joint_key(name) not in keys]
        if missing:
            return f"{self} needs the joints {listing(missing, 7)}"
        channels = named_channels(motion)
        if channels and channels.keys().isdisjoint(self.gripper.channels):
            name, wide = next(iter(self.gripper.channels.items()))
            return f"{self} needs the gripper {name}, from 0 (closed) to {wide:g} (open), not {listing(channels, 3)}"
        return None

    def controller_mismatch(self, joints: Sequence[str], channels: Sequence[str]) -> str | None:
        """Why a controller with these joints and gripper channels cannot drive the robot, or None if it can."""
        inline = [name for name in joints if name in self.gripper.channels]
        joints, channels = [name for name in joints if name not in inline], [*inline, *channels]
        if sorted(map(joint_key, joints)) != sorted(map(joint_key, self.rig.joints)):
            return f"{self} needs just the joints {listing(self.rig.joints, 7)}"
        if not channels or not set(channels) <= set(self.gripper.channels):
            return f"{self} needs just the gripper {listing(self.gripper.channels)}"
        return None

    def commands(self, motion: Trajectory) -> tuple[Array, Array]:
        """The arm's positions (T, d), and the commanded opening (T,) from 0 to 1. Without a gripper, it stays open."""
        if problem := self.mismatch(motion):
            raise DataError(f"Trajectory {motion.name!r} cannot be played: {problem}. Choose another task or robot.")
        keys = list(map(joint_key, motion.joints))
        columns = [keys.index(joint_key(name)) for name in self.rig.joints]
        channels = named_channels(with_gripper_commands(motion))
        openings = [channels[name] / wide for name, wide in self.gripper.channels.items() if name in channels]
        opening = np.mean(openings, axis=0).clip(0, 1) if openings else np.ones(len(motion.time))
        return motion.positions[:, columns], opening

    def grasp(self, motion: Trajectory) -> Grasp | None:
        """The gripper at the first sample where it has closed past halfway, or None if it never does."""
        arm, opening = self.commands(motion)
        closings = np.flatnonzero((opening[:-1] >= 0.5) & (opening[1:] < 0.5)) + 1
        if not len(closings):
            return None
        position, rotation = self.gripper_poses(arm[closings[0]])
        yaw = np.arctan2(-rotation[0, 1], rotation[1, 1])
        return Grasp(float(motion.time[closings[0]]), position, float(yaw))

    def object_start(self, motion: Trajectory) -> Array | None:
        """The first pose (7,) of the object's centre of mass in table coordinates, or None if the motion lacks it."""
        poses = motion.objects.get(self.task.objects[0].name)
        return None if poses is None else self.object_frame.to_table(poses[:1])[0]

    def with_object_at(self, motion: Trajectory, start: Array) -> Trajectory:
        """The motion, with its object standing still at a pose (7,) in table coordinates."""
        poses = self.object_frame.from_table(start[None]).repeat(len(motion.time), axis=0)
        return replace(motion, objects={self.task.objects[0].name: poses})

    def resting_pose(self, position: Array, yaw: float) -> Array:
        """The pose (7,) of the object's centre of mass, when it stands on the table with its origin at this x and y."""
        rotation = Rotation.from_euler("z", yaw)
        centre = rotation.apply(self.task.objects[0].centre_of_mass) + np.r_[position[:2], 0]
        return np.r_[centre, rotation.as_quat()]

    def rests_on_table(self, pose: Array) -> bool:
        """Whether the object would stand on the table with its centre of mass at this pose (7,)."""
        above = (np.abs(pose[:2]) < np.divide(self.table.shapes[0].size[:2], 2)).all()
        return bool(above and stands((pose[2] - self.task.objects[0].centre_of_mass[2]) / self.scale, pose[3:]))

    def offsets_from(self, source: "Setup") -> tuple[list[float], list[float]]:
        """MotionFOT's `base_offset` and `tool_offset`, with which these pads follow the source's over the table."""
        base = np.subtract(source.base, self.base) @ self._base_rotation
        tool_length = source.gripper.pad_offset - self.gripper.pad_offset
        return [*base.tolist(), 0, 0, source.base_yaw - self.base_yaw], [0, 0, tool_length, 0, 0, 0]


_SAWYER_BASE = (-0.62, 0.0, 0.09)
_SAWYER_DOWN = (0.0, -1.18, 0.0, 2.18, 0.0, 0.57, 1.75)
_BAXTER_DOWN = (-0.08, -1.0, -0.9, 1.8, 0.55, 1.0, -0.3)
_BAXTER_LEVEL = (0.25, -0.55, -0.6, 1.9, 0.0, -0.9, 0.4)
_SO_FOLDED, _SO_DOWN = (0.0, -1.68, 1.63, 1.2, 1.5), (0.0, 0.0, 0.4, 1.2, 1.6)
SETUPS = (  # each task's first robot is the paper's
    Setup(TASKS["bins-Bread"], "sawyer", _SAWYER_BASE, 0.0, _SAWYER_DOWN, (0.02, 0.2, 0.0)),
    Setup(TASKS["pegs-RoundNut"], "sawyer", _SAWYER_BASE, 0.0, _SAWYER_DOWN, (0.16, -0.04, 0.0)),
    Setup(TASKS["Pour-left"], "baxter", (-0.78, -0.34, 0.08), 0.0, _BAXTER_LEVEL, (0.1, -0.15, 0.0)),
    Setup(TASKS["Picking-left"], "baxter", (-0.66, -0.35, 0.16), 0.0, _BAXTER_DOWN),
    # Its bin is 15 cm from Sawyer's, so no rigid map takes both the pick and the drop to the right place.
    Setup(TASKS["bins-Bread"], "baxter", (-0.73, -0.18, 0.17), -0.26, _BAXTER_DOWN, (0.11, 0.32, 0.0)),
    # A third of the size, and its bin is 3 cm from where that would put Sawyer's.
    Setup(
        TASKS["bins-Bread"].scaled(1 / 3),
        "so101",
        (-0.21, 0.0, 0.0),
        0.0,
        _SO_FOLDED,
        (0.015, 0.095, 0.0),
        True,
        _SO_DOWN,
    ),
)


def get_setup(task: str, robot: str | None = None) -> Setup:
    """The setup of a task, by default on the paper's robot."""
    check_choice("task", task, TASKS)
    setups = {setup.robot: setup for setup in SETUPS if setup.task.name == task}
    if robot and robot not in setups:
        raise SettingError(f"{task} is not simulated on {robot!r}. Choose from: {listing(setups)}.")
    return setups[robot or next(iter(setups))]


def mark_scene(folder: Path, setup: Setup) -> None:
    """Record that the motions in and below a folder belong to this setup."""
    write_json(folder / SCENE_FILE, {"task": setup.task.name, "robot": setup.robot, "fixture": setup.fixture_position})


def scene_of(path: Path) -> Setup | None:
    """The setup that `mark_scene` recorded for this path or a folder above it, or None."""
    files = (folder / SCENE_FILE for folder in (path.resolve(), *path.resolve().parents))
    file = next(filter(Path.is_file, files), None)
    if file is None:
        return None
    try:
        marker = dict(read_json(file))
        # Earlier releases wrote no position, and had every robot's fixture where the paper's robot has it.
        x, y, z = map(float, marker.pop("fixture", get_setup(marker["task"]).fixture_position))
        return replace(get_setup(**marker), fixture_position=(x, y, z))
    except (KeyError, TypeError, ValueError, SettingError) as error:
        raise DataError(
            f"{file}: names no simulated task, robot and fixture position. Correct it, or run `dvc repro`."
        ) from error
