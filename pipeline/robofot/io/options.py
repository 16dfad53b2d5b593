"""The options for reading recordings, shared by `robofot.load`, the command line and cards."""

from typing import Literal

from pydantic import Field, StrictInt, field_validator

from robofot._schema import Settings
from robofot.data.layout import UNITS
from robofot.errors import suggestion
from robofot.io.formats import FORMATS

_SIDES = ("left", "right", "moving")
_ALIASES = {alias: name for name, kind in FORMATS.items() for alias in kind.aliases}
_MAX_RANGE_DIGITS = 5  # keeps a range such as 0-9999999999 from being expanded


def _as_list(value: object) -> object:
    """Parse `a,b`, `a b` and `7-13` as lists, and convert ranges and arrays."""
    if isinstance(value, str):
        items: list[str | int] = []
        for word in value.split("," if "," in value else None):
            first, dash, last = word.strip().partition("-")
            is_range = last.isdecimal() and len(last) <= _MAX_RANGE_DIGITS
            if first.isdecimal() and (not dash or is_range):
                items += range(int(first), int(last or first) + 1)
            else:
                items.append(word.strip())
        return items
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range | tuple | list):
        return [item.item() if hasattr(item, "item") else item for item in value]
    return value


class ReadOptions(Settings):
    """How to read a file or a folder. `robofot.load` documents each option."""

    format: str | None = None
    joints: list[StrictInt | str] | None = Field(default=None, min_length=1)
    columns: list[str] | None = None
    rate: float | None = Field(default=None, gt=0)
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    units: str | dict[str, str] | None = None  # of every angle, or by column
    unwrap: bool = False
    trim: bool = False
    skip_bad: bool = False
    pattern: str | None = None
    task: StrictInt | str | None = None
    topic: str | None = None
    mask: str | None = None

    _split = field_validator("joints", "columns", mode="before")(_as_list)

    @field_validator("units", mode="before")
    @classmethod
    def _known_units(cls, value: object) -> object:
        """Parse `a=deg,b=m` as a mapping, and check each unit."""
        if isinstance(value, str) and "=" in value:
            pairs = (item.rpartition("=") for item in value.split(","))
            value = {name.strip(): unit.strip() for name, _, unit in pairs}
        if not isinstance(value, str | dict):
            return value
        for unit in value.values() if isinstance(value, dict) else [value]:
            if unit not in UNITS:
                raise ValueError(f"unknown value {unit!r}. {suggestion(unit, UNITS)}")
        return value

    @field_validator("format", mode="before")
    @classmethod
    def _canonical_format(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        if value not in FORMATS and value not in _ALIASES:
            raise ValueError(f"unknown value {value!r}. {suggestion(value, FORMATS)}")
        return _ALIASES.get(value, value)

    @property
    def side(self) -> str | None:
        """The arm that `joints` names ("left", "right" or "moving"), or None if it names joints."""
        word = str(self.joints[0]).casefold() if self.joints and len(self.joints) == 1 else None
        return word if word in _SIDES else None
