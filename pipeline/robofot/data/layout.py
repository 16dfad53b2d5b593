"""How a data set's files were laid out (column names, units and order), so that exports can be written alike."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

ANGLES = ("rad", "deg")
UNITS = (*ANGLES, "mdeg", "m", "mm", "percent", "counts")
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
PER_METRE = {"m": 1.0, "cm": 100.0, "mm": 1000.0}
COMPONENTS = ("x", "y", "z", "qx", "qy", "qz", "qw")  # of an object's pose


def object_channel(name: str, component: str) -> str:
    """The name of one component of an object's pose, as a column."""
    return f"object.{name}.{component}"


@dataclass(frozen=True)
class Column:
    """One column of a file. `name` is the joint's, the gripper's or the `object_channel`, and `label` the file's."""

    name: str
    label: str
    unit: str = ""  # in the file, if known; only "deg" and an object's unit are converted on loading
    held: float | None = None  # the first value of a column that was not loaded
    array: str = ""  # for an object or a gripper outside the joints' own table or array: the array that holds it
    index: int = 0  # its column in that array; for an object, otherwise in the joints' own
    to_degrees: tuple[float, float] = (1.0, 0.0)  # with the unit "deg": a factor and an offset for the file's values

    def from_file(self, values: np.ndarray) -> np.ndarray:
        """A joint's values in the file, as a trajectory holds them."""
        factor, offset = self.to_degrees
        return np.radians(factor * values + offset) if self.unit == "deg" else values

    def to_file(self, values: np.ndarray) -> np.ndarray:
        factor, offset = self.to_degrees
        return (np.degrees(values) - offset) / factor if self.unit == "deg" else values


@dataclass(frozen=True)
class Layout:
    """The columns and metadata of the file that a trajectory was loaded from."""

    columns: tuple[Column, ...] = ()  # in the file's order
    named: bool = True  # whether the file names its columns
    time_label: str = "time"
    time_unit: str = "s"
    robot: str | None = None  # as the file calls it
    lerobot: Mapping[str, Any] = field(default_factory=dict)  # a LeRobot set's fps, features, task and actions
    objects_detected: bool = False  # whether the objects were read without being asked for, so may be left out
    calibration: str = ""  # the convention from which an SO arm's joints were converted
    stated_calibration: str = ""  # the one that an export says they are in, while they are not converted

    def unit(self, name: str) -> str:
        """The file's unit for a joint or gripper, or "" if it is unknown."""
        return self._units.get(name, "")

    @cached_property
    def _units(self) -> dict[str, str]:
        return {column.name: column.unit for column in reversed(self.columns)}

    def held_positions(self, read: Collection[str]) -> dict[str, float]:
        """The value of each column that is not among those `read`, which exports write, in radians if an angle."""
        unread = (column for column in self.columns if column.name not in read and column.held is not None)
        return {column.name: float(column.from_file(np.array(column.held))) for column in unread}

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        """A copy with joint names replaced, from old to new. The file's labels stay."""
        columns = (replace(column, name=names.get(column.name, column.name)) for column in self.columns)
        return replace(self, columns=tuple(columns))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, values: Mapping[str, Any] | None) -> "Layout | None":
        if not values:
            return None
        columns = tuple(
            Column(**{**column, "to_degrees": tuple(column.get("to_degrees", (1.0, 0.0)))})
            for column in values["columns"]
        )
        return cls(**{**values, "columns": columns})
