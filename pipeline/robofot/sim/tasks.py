"""The simulated tasks: what is on the table, what counts as success, and where each robot stands.

Lengths are in metres. Table coordinates have their origin in the centre of the table's top: x points away from the
robot, y to its left, and z up. Recordings give their objects in another frame, which differs between the robots.
This module does not import PyBullet.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.grippers import named_channels
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, SettingError, check_choice, listing
from robofot.io.writing import read_json, write_json
from robofot.kinematics.matching import rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import ARMS, joint_key

Point = tuple[float, float, float]

ORIGIN = (0.0, 0.0, 0.0)
SCENE_FILE = ".scene.json"  # hidden, so that no reader takes it for a recording
_FINGER_STROKE = 0.020833  # the travel of one finger
_PICK_MARGIN = 0.04  # around the demonstrations' picks, within which an object may be put under a grasp
_MIN_BLOCK_LIFT = 0.1
_MAX_BLOCK_DROP = 0.03  # the height from which the block may be released
_UPRIGHT_COSINE = np.cos(np.radians(15))  # an object that is tilted less stands upright,
_STANDING_TOLERANCE = 0.01  # if it is this near its resting height


@dataclass(frozen=True)
class Shape:
    """A geometric primitive."""

    kind: Literal["box", "cylinder", "sphere"]
    size: Point  # a cylinder's axis is its own z
    centre: Point
    rpy: Point = (0, 0, 0)  # roll, pitch and yaw


@dataclass(frozen=True)
class Prop:
    """A rigid body in a scene.

    An object's origin is on the table, below where it is grasped, and the fingers close along its y. A prop without
    mass is a fixture, and never moves.
    """

    name: str
    colour: Point
    shapes: tuple[Shape, ...]
    mass: float = 0.0  # kg
    centre_of_mass: Point = (0, 0, 0)
    decoration: tuple[Shape, ...] = ()  # drawn, but not solid
    radius: float = 0.0  # of a fixture: an object whose centre is this near its axis is in it or on it


def _walls(centre: Point, sides: int, inner: float, thickness: float, height: float) -> tuple[Shape, ...]:
    """A regular polygon of walls that stand on `centre`, each `inner` from it."""
    length = 2 * (inner + thickness) * np.tan(np.pi / sides)
    radius = inner + thickness / 2
    x, y, z = centre
    walls = []
    for angle in np.arange(sides) * 2 * np.pi / sides:
        wall_centre = (x + radius * np.cos(angle), y + radius * np.sin(angle), z + height / 2)
        walls.append(Shape("box", (thickness, length, height), wall_centre, (0, 0, angle)))
    return tuple(walls)


_TABLE_HEIGHT = 0.76
FLOOR = Prop("floor", (0.87, 0.89, 0.92), (Shape("box", (40, 40, 0.2), (0, 0, -_TABLE_HEIGHT - 0.1)),))
_LEGS = tuple(
    Shape("box", (0.045, 0.045, _TABLE_HEIGHT - 0.04), (x, y, -_TABLE_HEIGHT / 2 - 0.02))
    for x in (-0.23, 0.23)
    for y in (-0.37, 0.37)
)
TABLE = Prop("table", (0.62, 0.58, 0.54), (Shape("box", (0.56, 0.84, 0.04), (0, 0, -0.02)),), decoration=_LEGS)

_BREAD = Prop(
    "bread",
    (0.95, 0.58, 0.12),
    (Shape("box", (0.08, 0.034, 0.044), (0, 0, 0.022)),),
    mass=0.06,
    centre_of_mass=(0, 0, 0.022),
    decoration=(Shape("cylinder", (0.04, 0.04, 0.082), (0, 0, 0.038), (0, np.pi / 2, 0)),),
)
_BIN_INNER, _BIN_HEIGHT = 0.085, 0.045
_BIN = Prop(
    "bin",
    (0.2, 0.55, 0.45),
    _walls(ORIGIN, 4, _BIN_INNER, 0.01, _BIN_HEIGHT),
    decoration=(Shape("box", (2 * _BIN_INNER, 2 * _BIN_INNER, 0.002), ORIGIN),),
    radius=_BIN_INNER + 0.01,
)

NUT_HOLE, _NUT_INNER = (0.07, 0.0, 0.0), 0.03
_NUT = Prop(
    "nut",
    (0.95, 0.7, 0.15),
    (Shape("box", (0.055, 0.03, 0.028), (0.0075, 0, 0.014)), *_walls(NUT_HOLE, 8, _NUT_INNER, 0.012, 0.028)),
    mass=0.06,
    centre_of_mass=(0.045, 0, 0.014),
)
_PEG_HEIGHT = 0.08
_PEG = Prop(
    "peg",
    (0.2, 0.55, 0.45),
    (Shape("cylinder", (0.024, 0.024, _PEG_HEIGHT), (0, 0, _PEG_HEIGHT / 2)),),
    radius=0.045,  # the furthest that the centre of a nut around it can be
)

_BLOCK = Prop(
    "block",
    (0.95, 0.58, 0.12),
    (Shape("box", (0.05, 0.034, 0.06), (0, 0, 0.03)),),
    mass=0.08,
    centre_of_mass=(0, 0, 0.03),
)

CUP_HEIGHT, _CUP_INNER, _CUP_FLOOR = 0.145, 0.027, 0.11
_CUP = Prop(  # on a stem, since the fingers open to less than 6 cm
    "cup",
    (0.95, 0.58, 0.12),
    (
        Shape("box", (0.056, 0.056, 0.008), (0, 0, 0.004)),
        Shape("box", (0.034, 0.034, 0.092), (0, 0, 0.054)),
        Shape("cylinder", (0.064, 0.064, 0.01), (0, 0, _CUP_FLOOR - 0.005)),
        *_walls((0, 0, _CUP_FLOOR), 6, _CUP_INNER, 0.005, CUP_HEIGHT - _CUP_FLOOR),
    ),
    mass=0.12,
    centre_of_mass=(0, 0, 0.045),
)
_BALL_CENTRES = [(x, y, _CUP_FLOOR + 0.011) for x, y in ((0.014, 0), (-0.007, 0.012), (-0.007, -0.012))]
_BALLS = tuple(
    Prop("ball", (0.85, 0.1, 0.45), (Shape("sphere", (0.022, 0.022, 0.022), centre),), mass=0.01, centre_of_mass=centre)
    for centre in _BALL_CENTRES
)
_BOWL_INNER, _BOWL_HEIGHT = 0.085, 0.05
_BOWL = Prop(
    "bowl",
    (0.2, 0.55, 0.45),
    _walls(ORIGIN, 12, _BOWL_INNER, 0.01, _BOWL_HEIGHT),
    decoration=(Shape("cylinder", (2 * _BOWL_INNER + 0.01, 2 * _BOWL_INNER + 0.01, 0.002), ORIGIN),),
    radius=_BOWL_INNER + 0.01,
)


@dataclass(frozen=True, eq=False)
class ObjectMotion:
    """How a task's objects moved, at n times. The first object is the one that is grasped."""

    positions: Array  # (n, objects, 3), of their centres of mass
    quaternions: Array  # (n, objects, 4)
    held: np.ndarray  # (n,) whether both fingers press on the first object

    @property
    def lifts(self) -> Array:
        """The first object's height above its start, at the times when it is held."""
        return self.positions[self.held, 0, 2] - self.positions[0, 0, 2]

    @property
    def stands(self) -> bool:
        """Whether the first object ends upright on the table."""
        return _stands(self.positions[-1, 0, 2] - self.positions[0, 0, 2], self.quaternions[-1, 0])


def _stands(height: float, quaternion: Array) -> bool:
    """Whether an object is upright on the table, at this height above its resting one."""
    upright = Rotation.from_quat(quaternion).as_matrix()[2, 2] > _UPRIGHT_COSINE
    return bool(upright and abs(height) < _STANDING_TOLERANCE)


@dataclass(frozen=True)
class Task:
    """A task, on any robot.

    Once the object has been gripped and released, `fault` says what is wrong, if anything, given the objects' motion
    and the fixture's position.
    """

    name: str
    goal: str
    objects: tuple[Prop, ...]  # the object to grasp, and its contents
    fixture: Prop | None
    pick_centre: tuple[float, float]  # of the region in which the demonstrations pick
    pick_spread: tuple[float, float]  # half of that region's size
    fault: Callable[[ObjectMotion, Point], str | None]

    def in_pick_region(self, position: Array) -> bool:
        return bool((np.abs(position[:2] - self.pick_centre) <= np.add(self.pick_spread, _PICK_MARGIN)).all())


def _bread_in_bin(motion: ObjectMotion, bin_position: Point) -> str | None:
    offset = motion.positions[-1, 0] - bin_position
    return None if np.abs(offset[:2]).max() < _BIN_INNER and 0 < offset[2] < _BIN_HEIGHT else "missed the bin"


def _nut_on_peg(motion: ObjectMotion, peg_position: Point) -> str | None:
    to_hole = Rotation.from_quat(motion.quaternions[-1, 0]).apply(np.subtract(NUT_HOLE, _NUT.centre_of_mass))
    offset = motion.positions[-1, 0] + to_hole - peg_position
    around = np.hypot(*offset[:2]) < _NUT_INNER and abs(offset[2]) < _PEG_HEIGHT / 2
    return None if around else "missed the peg"


def _block_lifted(motion: ObjectMotion, _: Point) -> str | None:
    if motion.lifts.max() < _MIN_BLOCK_LIFT:
        return "did not lift the block high enough"
    if motion.lifts[-1] > _MAX_BLOCK_DROP:
        return "dropped the block"
    return None if motion.stands else "did not set the block down upright"


def _balls_in_bowl(motion: ObjectMotion, bowl_position: Point) -> str | None:
    cup, balls = motion.positions[-1, 0], motion.positions[-1, 1:]
    offsets = balls - bowl_position
    poured = (np.hypot(*offsets[:, :2].T) < _BOWL_INNER) & (np.abs(offsets[:, 2]) < _BOWL_HEIGHT)
    in_cup = np.linalg.norm(balls - cup, axis=1) < CUP_HEIGHT - _CUP.centre_of_mass[2]
    if (~poured & ~in_cup).any():
        return "missed the bowl"
    if not poured.all():
        return "did not empty the cup"
    beside = np.hypot(*(cup - bowl_position)[:2]) > _BOWL_INNER
    return None if motion.stands and beside else "did not set the cup down upright"


TASKS = {
    task.name: task
    for task in (
        Task("bins-Bread", "bread into the bin", (_BREAD,), _BIN, (-0.02, -0.17), (0.1, 0.1), _bread_in_bin),
        Task("pegs-RoundNut", "nut onto the peg", (_NUT,), _PEG, (-0.11, -0.2), (0.05, 0.1), _nut_on_peg),
        Task("Pour-left", "balls into the bowl", (_CUP, *_BALLS), _BOWL, (0.1, 0.14), (0.05, 0.08), _balls_in_bowl),
        Task("Picking-left", "block up and down again", (_BLOCK,), None, (0, -0.05), (0.09, 0.14), _block_lifted),
    )
}


@dataclass(frozen=True)
class ParallelGripper:
    """A robot's gripper. Every channel and finger is 0 when closed, so the polarity is never guessed."""

    channels: Mapping[str, float]  # as the synthetic demonstrations record it: each one's value when open
    fingers: Mapping[str, float]  # the model's two joints, likewise
    pad_offset: float  # along the end effector's z, from its link to the centre of the pads


_GRIPPERS = {
    "sawyer": ParallelGripper(
        {"r_gripper_l_finger_joint": _FINGER_STROKE, "r_gripper_r_finger_joint": -_FINGER_STROKE},
        {"right_gripper_l_finger_joint": _FINGER_STROKE, "right_gripper_r_finger_joint": _FINGER_STROKE},
        0.098,
    ),
    "baxter": ParallelGripper(
        {"left_gripper": 100.0},
        {"l_gripper_l_finger_joint": _FINGER_STROKE, "l_gripper_r_finger_joint": -_FINGER_STROKE},
        -0.009,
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


# Two labs never track objects in the same frame. Sawyer's has its origin on the floor, and Baxter's at a table corner.
_OBJECT_FRAMES = {"sawyer": Frame((-0.4, 0.5, -_TABLE_HEIGHT), -0.5), "baxter": Frame((0.28, -0.42, 0.0), np.pi / 2)}


@dataclass(frozen=True)
class Setup:
    """A task on one robot, at that robot's table."""

    task: Task
    robot: str
    base: Point  # in table coordinates
    base_yaw: float
    start: tuple[float, ...]  # the arm's usual first configuration
    fixture_position: Point = ORIGIN  # in table coordinates

    def __str__(self) -> str:
        return f"{self.task.name} on {self.robot}"

    @property
    def gripper(self) -> ParallelGripper:
        return _GRIPPERS[self.robot]

    @property
    def object_frame(self) -> Frame:
        """The frame in which this robot's recordings give their objects."""
        return _OBJECT_FRAMES[self.robot]

    @property
    def fixtures(self) -> list[tuple[Prop, Point]]:
        """The table and what is fixed to it, each with its position."""
        return [(TABLE, ORIGIN), *([(self.task.fixture, self.fixture_position)] if self.task.fixture else [])]

    @cached_property
    def rig(self) -> Rig:
        return rig_for(next(arm.joints for arm in ARMS if arm.robot == self.robot), self.robot)

    @cached_property
    def _base_rotation(self) -> Array:
        return Rotation.from_euler("z", self.base_yaw).as_matrix()

    def gripper_poses(self, configurations: Array) -> tuple[Array, Array]:
        """The positions (..., 3) between the pads and the rotations (..., 3, 3), in table coordinates."""
        positions, rotations = self.rig.chains[0].forward(configurations)
        pads = positions + self.gripper.pad_offset * rotations[..., 2]
        return pads @ self._base_rotation.T + self.base, self._base_rotation @ rotations

    def configurations_for(self, pads: Array, rotations: Array, posture: Array) -> Array:
        """The inverse of `gripper_poses`, near `posture`."""
        rotations = self._base_rotation.T @ rotations
        positions = (pads - self.base) @ self._base_rotation - self.gripper.pad_offset * rotations[..., 2]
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
        if sorted(map(joint_key, joints)) != sorted(map(joint_key, self.rig.joints)):
            return f"{self} needs just the joints {listing(self.rig.joints, 7)}"
        if not channels or not set(channels) <= set(self.gripper.channels):
            return f"{self} needs just the gripper {listing(self.gripper.channels)}"
        return None

    def commands(self, motion: Trajectory) -> tuple[Array, Array]:
        """The arm's positions (T, 7), and the opening (T,) from 0 to 1. A motion without a gripper leaves it open."""
        if problem := self.mismatch(motion):
            raise DataError(f"Trajectory {motion.name!r} cannot be played: {problem}. Choose another task or robot.")
        keys = list(map(joint_key, motion.joints))
        columns = [keys.index(joint_key(name)) for name in self.rig.joints]
        channels = named_channels(motion)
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
        above = (np.abs(pose[:2]) < np.divide(TABLE.shapes[0].size[:2], 2)).all()
        return bool(above and _stands(pose[2] - self.task.objects[0].centre_of_mass[2], pose[3:]))

    def offsets_from(self, source: "Setup") -> tuple[list[float], list[float]]:
        """MotionFOT's `base_offset` and `tool_offset`, with which these pads follow the source's over the table."""
        base = np.subtract(source.base, self.base) @ self._base_rotation
        tool_length = source.gripper.pad_offset - self.gripper.pad_offset
        return [*base.tolist(), 0, 0, source.base_yaw - self.base_yaw], [0, 0, tool_length, 0, 0, 0]


_SAWYER_BASE = (-0.62, 0.0, 0.09)
_SAWYER_DOWN = (0.0, -1.18, 0.0, 2.18, 0.0, 0.57, 1.75)
_BAXTER_DOWN = (-0.08, -1.0, -0.9, 1.8, 0.55, 1.0, -0.3)
_BAXTER_LEVEL = (0.25, -0.55, -0.6, 1.9, 0.0, -0.9, 0.4)
SETUPS = (  # each task's first robot is the paper's
    Setup(TASKS["bins-Bread"], "sawyer", _SAWYER_BASE, 0.0, _SAWYER_DOWN, (0.02, 0.2, 0.0)),
    Setup(TASKS["pegs-RoundNut"], "sawyer", _SAWYER_BASE, 0.0, _SAWYER_DOWN, (0.16, -0.04, 0.0)),
    Setup(TASKS["Pour-left"], "baxter", (-0.78, -0.34, 0.08), 0.0, _BAXTER_LEVEL, (0.1, -0.15, 0.0)),
    Setup(TASKS["Picking-left"], "baxter", (-0.66, -0.35, 0.16), 0.0, _BAXTER_DOWN),
    # Its bin is 15 cm from Sawyer's, so no rigid map takes both the pick and the drop to the right place.
    Setup(TASKS["bins-Bread"], "baxter", (-0.73, -0.18, 0.17), -0.26, _BAXTER_DOWN, (0.11, 0.32, 0.0)),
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
