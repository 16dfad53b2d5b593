"""The options for reading recordings, shared by `robofot.load`, the command line and cards."""

import re
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Literal

from pydantic import Field, StrictInt, field_validator

from robofot._schema import Settings
from robofot.data.layout import PER_METRE, UNITS
from robofot.errors import suggestion
from robofot.io.formats import FORMATS

QUATERNION_ORDERS = ("xyzw", "wxyz")
SO_CONVENTIONS = ("degrees", "percent", "old", "counts")
CALIBRATIONS = ("auto", "none", *SO_CONVENTIONS)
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


def _terms(value: object) -> list[object]:
    """One object's columns as a list, with any unit and order as items of their own."""
    items = value.split(",") if isinstance(value, str) else _as_list(value)
    terms: list[object] = []
    for item in items if isinstance(items, list) else [items]:
        if isinstance(item, str):
            words, trailing = item.strip().split(" "), list[str]()
            while len(words) > 1 and words[-1] in (*QUATERNION_ORDERS, *PER_METRE):
                trailing.insert(0, words.pop())
            text = " ".join(words).strip()
            numbers = _as_list(text) if re.fullmatch(r"[\d -]+", text) else None
            terms += [*(numbers if isinstance(numbers, list) else [text]), *trailing]
        else:
            terms += item if isinstance(item, range) else [item]
    return [term for term in terms if term != ""]


def _by_object(text: str) -> list[tuple[str, list[object]]]:
    """Parse `bread,can` and `bread=bx,by,bz,can=can_*`. An object starts at each `=`, and after each `;`."""
    objects: list[tuple[str, list[object]]] = []
    for part in text.split(";"):
        has_columns = False
        for item in filter(str.strip, part.split(",")):
            name, equals, columns = item.partition("=")
            terms = _terms(columns if equals else item)
            if not equals and objects and (has_columns or terms[0] in (*QUATERNION_ORDERS, *PER_METRE)):
                objects[-1][1].extend(terms)
            else:
                has_columns = bool(equals)
                objects.append((name.strip() if equals else _name_in(terms[0]), terms))
    return objects


def _name_in(term: object) -> str:
    """The name of an object that is given by its columns alone: `obs/bread_pose` and `bread_*` are `bread`."""
    last = re.sub(r"\[.*|\*", "", str(term)).strip("/_. ").rpartition("/")[2]
    return re.sub(r"[_.](pose|pos|position)$", "", last) if isinstance(term, str) else "object"


def calibration_files(setting: str | None) -> list[Path]:
    """The files that the option `calibration` names, if any."""
    if not setting or setting in CALIBRATIONS:
        return []
    return [Path(part.strip()).expanduser() for part in re.split(r"(?i)(?<=\.json),", setting)]


class ReadOptions(Settings):
    """How to read a file or a folder. `robofot.load` documents each option."""

    format: str | None = None
    joints: list[StrictInt | str] | None = Field(default=None, min_length=1)
    gripper: list[StrictInt | str] | None = None  # empty for no gripper
    time: StrictInt | str | None = None
    columns: list[str] | None = None
    rate: float | None = Field(default=None, gt=0)
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    units: str | dict[str, str] | None = None  # of every angle, or by column
    calibration: str | None = None
    unwrap: bool = False
    trim: bool = False
    segment: bool = False
    skip_bad: bool = False
    skip_outliers: bool = False
    pattern: str | None = None
    task: StrictInt | str | None = None
    topic: str | None = None
    mask: str | None = None
    objects: dict[str, list[StrictInt | str]] | None = None  # each one's columns; empty for no objects
    gripper_open: Literal["high", "low"] | None = None

    _split = field_validator("joints", "columns", mode="before")(_as_list)

    @field_validator("gripper", mode="before")
    @classmethod
    def _parsed_gripper(cls, value: object) -> object:
        if value is False or (isinstance(value, str) and value.strip().casefold() == "none"):
            return []
        if isinstance(value, str):
            return _as_list(value if re.fullmatch(r"[\d ]+", value) else f"{value},")  # a name may have spaces
        return _as_list([value] if isinstance(value, Integral) else value)

    @field_validator("gripper")
    @classmethod
    def _without_empty_names(cls, terms: list[int | str] | None) -> list[int | str] | None:
        return terms and [term for term in terms if term != ""]

    @field_validator("time", mode="before")
    @classmethod
    def _parsed_time(cls, value: object) -> object:
        return int(value) if isinstance(value, str) and value.isdecimal() and len(value) <= _MAX_RANGE_DIGITS else value

    @field_validator("calibration", mode="before")
    @classmethod
    def _known_calibration(cls, value: object) -> object:
        if isinstance(value, list | tuple | Path):
            value = str(value) if isinstance(value, Path) else ",".join(map(str, value))
        if isinstance(value, str) and value not in CALIBRATIONS and not value.casefold().endswith(".json"):
            raise ValueError(f"unknown value {value!r}. {suggestion(value, CALIBRATIONS)} Or give a .json file.")
        return value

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

    @field_validator("objects", mode="before")
    @classmethod
    def _parsed_objects(cls, value: object) -> object:
        if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            value = ";".join(value)
        if value is False or (isinstance(value, str) and value.strip().casefold() == "none"):
            return {}
        if isinstance(value, str):
            objects = _by_object(value)
        elif isinstance(value, Mapping):
            objects = [(name, _terms(name if columns is None else columns)) for name, columns in value.items()]
        elif value is None:
            return None
        else:
            raise ValueError(f"give each object a name and its columns, like bread=8-14, and not {value!r}.")
        for index, (name, terms) in enumerate(objects):
            if not name or not terms:
                raise ValueError("each object needs a name and its columns, like bread=bread_*.")
            if name in dict(objects[:index]):
                raise ValueError(f"two objects are called {name!r}. Name each, like bread=bx,by,bz.")
        return dict(objects)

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
