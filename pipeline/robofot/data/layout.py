"""How a set was recorded: its columns' own names, units and order, so that new motions can be written alike.

Which columns are a gripper's, and moving a gripper's values to other times without bending them.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

ANGLES = ("rad", "deg")
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
UNITS = (*ANGLES, "m", "mm", "percent", "counts")


@dataclass(frozen=True)
class Column:
    """`name` is the joint's or the gripper's in a trajectory, and `label` what the file calls it."""

    name: str
    label: str
    unit: str = ""  # in the file, where that is known; "deg" was converted to radians, and nothing else was
    held: float | None = None  # for a column that was not read: its first value


@dataclass(frozen=True)
class Layout:
    columns: tuple[Column, ...] = ()  # in the file's order
    named: bool = True  # whether the file names its columns
    time_label: str = "time"
    time_unit: str = "s"
    robot: str | None = None  # as the file calls it
    lerobot: Mapping[str, Any] = field(default_factory=dict)  # fps, features, task and action, of a LeRobot set

    def unit(self, name: str) -> str:
        return self._units.get(name, "")

    @cached_property
    def _units(self) -> dict[str, str]:
        return {column.name: column.unit for column in reversed(self.columns)}

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        columns = (replace(column, name=names.get(column.name, column.name)) for column in self.columns)
        return replace(self, columns=tuple(columns))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, values: Mapping[str, Any] | None) -> "Layout | None":
        return cls(**{**values, "columns": tuple(Column(**item) for item in values["columns"])}) if values else None


Array = NDArray[np.floating]
_PARTS = {"finger", "fingers", "knuckle", "thumb", "pinky"}
_WHOLES = {"gripper", "grip", "jaw", "claw", "robotiq"}
_DIGITS = {"index", "middle", "ring", "little"}
_OTHER_QUANTITIES = {
    *("vel", "velocity", "velocities", "qvel", "speed", "acc", "accel", "acceleration"),
    *("eff", "effort", "torque", "tau", "force", "current", "load", "temp", "temperature"),
    *("x", "y", "z", "qx", "qy", "qz", "qw", "rx", "ry", "rz", "pose", "quat", "time", "stamp", "id", "type", "name"),
}
_TURNS = {"roll", "pitch", "yaw", "rotation", "rotate", "rot"}  # of a whole gripper, these are a wrist's
_SIDES = {"left": "left", "l": "left", "right": "right", "r": "right"}
_MOST_LEVELS = 4


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """`kLeftHandPinky` as left, hand, pinky."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return tuple(word.casefold() for word in (words[1:] if re.match(r"k[A-Z]", name) else words))


def is_gripper(name: str) -> bool:
    words = set(words_of(name))
    if words & _OTHER_QUANTITIES:
        return False
    return bool(words & _PARTS or (words & _WHOLES and not words & _TURNS) or ("hand" in words and words & _DIGITS))


@lru_cache(maxsize=256)
def _inline(joints: tuple[str, ...]) -> tuple[int, ...]:
    found = tuple(index for index, name in enumerate(joints) if is_gripper(name))
    return found if len(found) < len(joints) else ()


def gripper_columns(joints: Sequence[str]) -> list[int]:
    """Those of a curve's joints that are a gripper's. A hand with no arm is the robot itself, and has none."""
    return list(_inline(tuple(joints)))


def arm_columns(joints: Sequence[str]) -> list[int]:
    inline = set(_inline(tuple(joints)))
    return [index for index in range(len(joints)) if index not in inline]


def side_of(gripper: str) -> str | None:
    """The arm that a gripper belongs to. A `left_inner_finger` is one of a gripper's two, and tells nothing."""
    words = words_of(gripper)
    for first, second in pairwise(words):
        if first in _SIDES and second in ("gripper", "hand"):
            return _SIDES[first]
    return _SIDES.get(words[1]) if len(words) > 1 and words[0] == "gripper" and len(words[1]) > 1 else None


def is_stepped(values: Array) -> bool:
    """Whether a channel only switches between a few values, like a gripper that is open or closed."""
    return len(np.unique(values)) <= _MOST_LEVELS


def retimed(values: Array, time: Array, at: Array) -> Array:
    """A gripper (T, k) sampled at `time`, at the times `at`.

    A stepped channel keeps its values and every one of its switches, however short. Others are interpolated.
    """
    if (np.diff(at) < 0).any():
        order = np.argsort(at)
        return retimed(values, time, at[order])[np.argsort(order)]
    channels = []
    for channel in values.T:
        if not is_stepped(channel):
            channels.append(np.interp(at, time, channel))
            continue
        switches = np.flatnonzero(np.diff(channel)) + 1
        moments = (time[switches - 1] + time[switches]) / 2
        first, last = np.searchsorted(moments, at[[0, -1]], side="right")
        places, steps = np.searchsorted(at, moments[first:last]), np.arange(last - first)
        if len(steps) < len(at):  # two switches within one step are moved a step apart
            places = np.minimum(np.maximum.accumulate(places - steps), len(at) - len(steps)) + steps
        levels = channel[np.r_[0, switches]][first:]
        channels.append(levels[np.searchsorted(places, np.arange(len(at)), side="right")])
    return np.stack(channels, axis=1)
