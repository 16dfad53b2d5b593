"""How a set was recorded: its columns' own names, units and order, so that new motions can be written alike."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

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
