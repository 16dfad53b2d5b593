"""The things in a scene, as plain shapes. Lengths are in metres.

The stand-ins' tasks: what is on the table, and what must have become of it.

Table coordinates start in the middle of the table's top: x away from the robot, y to its left, z up.

A task on a robot: where the robot stands at the table, and what its gripper's channel means.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Shape:
    kind: Literal["box", "cylinder", "sphere"]
    size: Point  # a cylinder's axis is its own z
    centre: Point
    turn: Point = (0, 0, 0)  # roll, pitch and yaw


@dataclass(frozen=True)
class Prop:
    """Its origin is on the table, below where it is grasped, and the fingers close along its y. With no mass it is
    fixed, and its shapes are in table coordinates."""

    name: str
    colour: Point
    shapes: tuple[Shape, ...]
    mass: float = 0.0
    balance: Point = (0, 0, 0)  # its centre of mass
    trim: tuple[Shape, ...] = ()  # drawn, but not solid


def _walls(centre: Point, sides: int, inner: float, thickness: float, height: float) -> tuple[Shape, ...]:
    """A regular polygon of walls that stand on `centre`, each `inner` from it."""
    length, middle = 2 * (inner + thickness) * np.tan(np.pi / sides), inner + thickness / 2
    return tuple(
        Shape(
            "box",
            (thickness, length, height),
            (centre[0] + middle * np.cos(angle), centre[1] + middle * np.sin(angle), centre[2] + height / 2),
            (0, 0, angle),
        )
        for angle in np.arange(sides) * 2 * np.pi / sides
    )


_TABLE_HEIGHT = 0.76
FLOOR = Prop("floor", (0.87, 0.89, 0.92), (Shape("box", (40, 40, 0.2), (0, 0, -_TABLE_HEIGHT - 0.1)),))
_LEGS = tuple(
    Shape("box", (0.045, 0.045, _TABLE_HEIGHT - 0.04), (x, y, -_TABLE_HEIGHT / 2 - 0.02))
    for x in (-0.23, 0.23)
    for y in (-0.37, 0.37)
)
TABLE = Prop("table", (0.62, 0.58, 0.54), (Shape("box", (0.56, 0.84, 0.04), (0, 0, -0.02)),), trim=_LEGS)

BREAD = Prop(
    "bread",
    (0.95, 0.58, 0.12),
    (Shape("box", (0.08, 0.034, 0.044), (0, 0, 0.022)),),
    mass=0.06,
    balance=(0, 0, 0.022),
    trim=(Shape("cylinder", (0.04, 0.04, 0.082), (0, 0, 0.038), (0, np.pi / 2, 0)),),
)
BIN_PLACE, BIN_INNER, BIN_HEIGHT = (0.02, 0.2, 0.0), 0.085, 0.045
BIN = Prop(
    "bin",
    (0.2, 0.55, 0.45),
    _walls(BIN_PLACE, 4, BIN_INNER, 0.01, BIN_HEIGHT),
    trim=(Shape("box", (2 * BIN_INNER, 2 * BIN_INNER, 0.002), BIN_PLACE),),
)

NUT_HOLE, NUT_INNER = (0.07, 0.0, 0.0), 0.03
NUT = Prop(
    "nut",
    (0.95, 0.7, 0.15),
    (Shape("box", (0.055, 0.03, 0.028), (0.0075, 0, 0.014)), *_walls(NUT_HOLE, 8, NUT_INNER, 0.012, 0.028)),
    mass=0.06,
    balance=(0.045, 0, 0.014),
)
PEG_PLACE, PEG_HEIGHT = (0.16, -0.04, 0.0), 0.08
PEG = Prop("peg", (0.2, 0.55, 0.45), (Shape("cylinder", (0.024, 0.024, PEG_HEIGHT), (*PEG_PLACE[:2], PEG_HEIGHT / 2)),))

BLOCK = Prop(
    "block", (0.95, 0.58, 0.12), (Shape("box", (0.05, 0.034, 0.06), (0, 0, 0.03)),), mass=0.08, balance=(0, 0, 0.03)
)

CUP_HEIGHT, CUP_INNER, _CUP_FLOOR = 0.145, 0.027, 0.11
CUP = Prop(  # on a stem, since the fingers open to less than 6 cm
    "cup",
    (0.95, 0.58, 0.12),
    (
        Shape("box", (0.056, 0.056, 0.008), (0, 0, 0.004)),
        Shape("box", (0.034, 0.034, 0.092), (0, 0, 0.054)),
        Shape("cylinder", (0.064, 0.064, 0.01), (0, 0, _CUP_FLOOR - 0.005)),
        *_walls((0, 0, _CUP_FLOOR), 6, CUP_INNER, 0.005, CUP_HEIGHT - _CUP_FLOOR),
    ),
    mass=0.12,
    balance=(0, 0, 0.045),
)
BALLS = tuple(
    Prop("ball", (0.85, 0.1, 0.45), (Shape("sphere", (0.022, 0.022, 0.022), centre),), mass=0.01, balance=centre)
    for centre in ((x, y, _CUP_FLOOR + 0.011) for x, y in ((0.014, 0), (-0.007, 0.012), (-0.007, -0.012)))
)
BOWL_PLACE, BOWL_INNER, BOWL_HEIGHT = (0.1, -0.15, 0.0), 0.085, 0.05
BOWL = Prop(
    "bowl",
    (0.2, 0.55, 0.45),
    _walls(BOWL_PLACE, 12, BOWL_INNER, 0.01, BOWL_HEIGHT),
    trim=(Shape("cylinder", (2 * BOWL_INNER + 0.01, 2 * BOWL_INNER + 0.01, 0.002), BOWL_PLACE),),
)


PICK_MARGIN = 0.04  # m around the demonstrations' picks, in which a grasp still finds the object
_LEAST_LIFT, _MOST_FALL = 0.1, 0.03  # m
_UPRIGHT = np.cos(np.radians(15))


@dataclass(frozen=True, eq=False)
class Course:
    """What became of the loose things, the object first, at each of n moments."""

    places: Array  # (n, things, 3), of their centres of mass
    turns: Array  # (n, things, 4), as quaternions
    held: np.ndarray  # (n,): whether both fingers touch the object

    @property
    def lifts(self) -> Array:
        """The object's height above where it started, at the moments when it is held."""
        return self.places[self.held, 0, 2] - self.places[0, 0, 2]

    @property
    def stands(self) -> bool:
        """Whether the object ends upright on the table."""
        upright = Rotation.from_quat(self.turns[-1, 0]).as_matrix()[2, 2] > _UPRIGHT
        return bool(upright and abs(self.places[-1, 0, 2] - self.places[0, 0, 2]) < 0.01)


@dataclass(frozen=True)
class Task:
    """`fault` says what is wrong once the object has been held and let go, or None if the task is done."""

    name: str
    aim: str
    loose: tuple[Prop, ...]  # the object, and what is in it
    fixed: tuple[Prop, ...]
    pick: tuple[float, float]  # the middle of the demonstrations' picks
    pick_spread: tuple[float, float]  # and how far they lie to either side
    fault: Callable[[Course], str | None]

    def in_pick_region(self, place: Array) -> bool:
        return bool((np.abs(place[:2] - self.pick) <= np.add(self.pick_spread, PICK_MARGIN)).all())


def _bread_in_bin(course: Course) -> str | None:
    offset = course.places[-1, 0] - BIN_PLACE
    return None if np.abs(offset[:2]).max() < BIN_INNER and 0 < offset[2] < BIN_HEIGHT else "missed the bin"


def _nut_on_peg(course: Course) -> str | None:
    arm = Rotation.from_quat(course.turns[-1, 0]).apply(np.subtract(NUT_HOLE, NUT.balance))
    offset = course.places[-1, 0] + arm - PEG_PLACE
    around = np.hypot(*offset[:2]) < NUT_INNER and abs(offset[2]) < PEG_HEIGHT / 2
    return None if around else "missed the peg"


def _block_lifted(course: Course) -> str | None:
    if course.lifts.max() < _LEAST_LIFT:
        return "did not lift the block high enough"
    if course.lifts[-1] > _MOST_FALL:
        return "dropped the block"
    return None if course.stands else "did not set the block down upright"


def _balls_in_bowl(course: Course) -> str | None:
    cup, balls = course.places[-1, 0], course.places[-1, 1:]
    offsets = balls - BOWL_PLACE
    poured = (np.hypot(*offsets[:, :2].T) < BOWL_INNER) & (np.abs(offsets[:, 2]) < BOWL_HEIGHT)
    in_cup = np.linalg.norm(balls - cup, axis=1) < CUP_HEIGHT - CUP.balance[2]
    if (~poured & ~in_cup).any():
        return "missed the bowl"
    if not poured.all():
        return "did not empty the cup"
    beside = np.hypot(*(cup - BOWL_PLACE)[:2]) > BOWL_INNER
    return None if course.stands and beside else "did not set the cup down upright"


TASKS = {
    task.name: task
    for task in (
        Task("bins-Bread", "bread into the bin", (BREAD,), (BIN,), (-0.02, -0.17), (0.1, 0.1), _bread_in_bin),
        Task("pegs-RoundNut", "nut onto the peg", (NUT,), (PEG,), (-0.11, -0.2), (0.05, 0.1), _nut_on_peg),
        Task(
            "Pour-left",
            "balls into the bowl",
            (CUP, *BALLS),
            (BOWL,),
            (0.1, 0.14),
            (0.05, 0.08),
            _balls_in_bowl,
        ),
        Task("Picking-left", "block up and down again", (BLOCK,), (), (0, -0.05), (0.09, 0.14), _block_lifted),
    )
}


SCENE_FILE = ".scene.json"  # hidden, so that no reader takes it for a recording
_STROKE = 0.020833  # m, of one finger


@dataclass(frozen=True)
class Hand:
    """A parallel gripper. Each channel is 0 when closed, so its polarity is stated here and never guessed."""

    channels: Mapping[str, float]  # as the stand-ins record it, and each one's value when wide open
    fingers: Mapping[str, float]  # the model's two joints, likewise
    reach: float  # m along the hand's z, from its link to the middle of the pads


_END_EFFECTOR_LINKS = {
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
        return _END_EFFECTOR_LINKS[self.robot]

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

    def mismatch(self, motion: Trajectory) -> str | None:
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
        if problem := self.mismatch(motion):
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
