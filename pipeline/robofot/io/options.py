"""What a user can say about how to read recordings. `load`, the command line and cards share it."""

from typing import Literal

from pydantic import Field, StrictInt, field_validator

from robofot._schema import Settings
from robofot.data.layout import UNITS
from robofot.errors import suggestion
from robofot.io.formats import FORMATS

TimeUnit = Literal["s", "ms", "us", "ns"]
SIDES = ("left", "right", "moving")
_ALIASES = {alias: name for name, kind in FORMATS.items() for alias in kind.aliases}


def _words(value: object) -> object:
    """`a,b`, `a b` and `7-13` as lists; ranges and arrays too."""
    if isinstance(value, str):
        words: list[str | int] = []
        for word in value.split("," if "," in value else None):
            first, dash, last = word.strip().partition("-")
            if first.isdecimal() and (not dash or (last.isdecimal() and len(last) < 6)):
                words += range(int(first), int(last or first) + 1)
            else:
                words.append(word.strip())
        return words
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range | tuple | list):
        return [item.item() if hasattr(item, "item") else item for item in value]
    return value


class ReadOptions(Settings):
    format: str | None = None
    joints: list[StrictInt | str] | None = Field(default=None, min_length=1)
    columns: list[str] | None = None
    rate: float | None = Field(default=None, gt=0)
    time_unit: TimeUnit | None = None
    units: str | dict[str, str] | None = None  # of every angle, or by column
    unwrap: bool = False
    trim: bool = False
    skip_bad: bool = False
    pattern: str | None = None
    task: StrictInt | str | None = None
    topic: str | None = None
    mask: str | None = None

    _split = field_validator("joints", "columns", mode="before")(_words)

    @field_validator("units", mode="before")
    @classmethod
    def _known_units(cls, value: object) -> object:
        """`a=deg,b=m` as a mapping."""
        if isinstance(value, str) and "=" in value:
            value = {
                name.strip(): unit.strip() for name, _, unit in (item.rpartition("=") for item in value.split(","))
            }
        for unit in value.values() if isinstance(value, dict) else [value] * isinstance(value, str):
            if unit not in UNITS:
                raise ValueError(f"unknown value {unit!r}. {suggestion(unit, UNITS)}")
        return value

    @field_validator("format", mode="before")
    @classmethod
    def _canonical_format(cls, value: object) -> object:
        if isinstance(value, str) and (value := _ALIASES.get(value, value)) not in FORMATS:
            raise ValueError(f"unknown value {value!r}. {suggestion(value, FORMATS)}")
        return value

    @property
    def side(self) -> str | None:
        """The arm asked for, where `joints` names an arm."""
        word = str(self.joints[0]).casefold() if self.joints and len(self.joints) == 1 else None
        return word if word in SIDES else None
