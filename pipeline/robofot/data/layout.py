"""How a data set's files were laid out (column names, units and order), so that exports can be written alike."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

ANGLES = ("rad", "deg")
UNITS = (*ANGLES, "m", "mm", "percent", "counts")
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
    array: str = ""  # for an object outside the joints' own table or array: the array that holds it
    index: int = 0  # an object's column in that array, or else in the joints' own


@dataclass(frozen=True)
class Layout:
    """The columns and metadata of the file that a trajectory was loaded from."""

    columns: tuple[Column, ...] = ()  # in the file's order
    named: bool = True  # whether the file names its columns
    time_label: str = "time"
    time_unit: str = "s"
    robot: str | None = None  # as the file calls it
    lerobot: Mapping[str, Any] = field(default_factory=dict)  # a LeRobot set's fps, features, task and action
    objects_detected: bool = False  # whether the objects were read without being asked for, so may be left out

    def unit(self, name: str) -> str:
        """The file's unit for a joint or gripper, or "" if it is unknown."""
        return self._units.get(name, "")

    @cached_property
    def _units(self) -> dict[str, str]:
        return {column.name: column.unit for column in reversed(self.columns)}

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
        columns = tuple(Column(**column) for column in values["columns"])
        return cls(**{**values, "columns": columns})
