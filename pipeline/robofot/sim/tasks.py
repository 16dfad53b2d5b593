"""The simulated tasks: what is on the table, and what counts as success.

Lengths are in metres. Table coordinates have their origin in the centre of the table's top: x points away from the
robot, y to its left, and z up. This module does not import PyBullet.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.trajectory import Array

Point = tuple[float, float, float]

ORIGIN = (0.0, 0.0, 0.0)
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

    def scaled(self, scale: float) -> "Shape":
        return replace(self, size=_times(scale, self.size), centre=_times(scale, self.centre))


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

    def scaled(self, scale: float) -> "Prop":
        """Its mass falls only with the area, since the solver lets a gripper crush what weighs a gram."""
        return replace(
            self,
            shapes=tuple(shape.scaled(scale) for shape in self.shapes),
            mass=scale**2 * self.mass,
            centre_of_mass=_times(scale, self.centre_of_mass),
            decoration=tuple(shape.scaled(scale) for shape in self.decoration),
            radius=scale * self.radius,
        )


def _times(scale: float, point: Point) -> Point:
    return scale * point[0], scale * point[1], scale * point[2]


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


TABLE_HEIGHT = 0.76
FLOOR = Prop("floor", (0.87, 0.89, 0.92), (Shape("box", (40, 40, 0.2), (0, 0, -TABLE_HEIGHT - 0.1)),))
_LEGS = tuple(
    Shape("box", (0.045, 0.045, TABLE_HEIGHT - 0.04), (x, y, -TABLE_HEIGHT / 2 - 0.02))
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
        return stands(self.positions[-1, 0, 2] - self.positions[0, 0, 2], self.quaternions[-1, 0])


def stands(height: float, quaternion: Array) -> bool:
    """Whether an object is upright on the table, at this height above its resting one."""
    upright = Rotation.from_quat(quaternion).as_matrix()[2, 2] > _UPRIGHT_COSINE
    return bool(upright and abs(height) < _STANDING_TOLERANCE)


@dataclass(frozen=True)
class Task:
    """A task, on any robot.

    Once the object has been gripped and released, `fault` says what is wrong, if anything, given the objects' motion
    and the fixture's position at full size.
    """

    name: str
    goal: str
    objects: tuple[Prop, ...]  # the object to grasp, and its contents
    fixture: Prop | None
    pick_centre: tuple[float, float]  # of the region in which the demonstrations pick
    pick_spread: tuple[float, float]  # half of that region's size
    fault: Callable[[ObjectMotion, Point], str | None]
    scale: float = 1.0  # of all its lengths

    def scaled(self, scale: float) -> "Task":
        return replace(
            self,
            objects=tuple(prop.scaled(scale) for prop in self.objects),
            fixture=self.fixture and self.fixture.scaled(scale),
            pick_centre=_times(scale, (*self.pick_centre, 0))[:2],
            pick_spread=_times(scale, (*self.pick_spread, 0))[:2],
            scale=scale,
        )

    def fault_of(self, motion: ObjectMotion, fixture: Point) -> str | None:
        return self.fault(replace(motion, positions=motion.positions / self.scale), _times(1 / self.scale, fixture))

    def in_pick_region(self, position: Array) -> bool:
        margin = self.scale * _PICK_MARGIN
        return bool((np.abs(position[:2] - self.pick_centre) <= np.add(self.pick_spread, margin)).all())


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
