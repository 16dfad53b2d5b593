"""Recordings that keep each quantity under a key of its own, as JSON, NumPy, MATLAB, HDF5 and zarr do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from robofot.curves.grippers import is_gripper
from robofot.curves.trajectory import Array
from robofot.errors import DataError, listing, suggestion
from robofot.readers.parsing import vocabulary as say
from robofot.readers.parsing.clock_columns import find_clock
from robofot.readers.parsing.defaults import described
from robofot.readers.parsing.limits import check_width
from robofot.readers.parsing.meanings import Evidence, Role, meaning_of
from robofot.readers.parsing.raw import NoJoints, Raw, Use
from robofot.readers.parsing.roles import assign_roles, declared_roles

Keys = tuple[str, ...]
_JUDGED = 32  # columns of an array by which its role is told
_WIDEST_GRIPPER = 2


@dataclass(frozen=True, eq=False)
class Field:
    """One number for each sample, or with a `width`, a row of them. `read` gives (T,) or (T, width)."""

    keys: Keys
    length: int
    width: int | None
    read: Callable[[], np.ndarray]
    names: Sequence[str] | None = None  # of a row's numbers
    read_time: Callable[[], tuple[Array, str | None]] | None = None  # where times may be dates
    hint: str = ""  # what else is known of it, as a word

    @cached_property
    def path(self) -> str:
        return "/".join(self.keys)

    @property
    def clue(self) -> str:
        return f"{self.hint}/{self.path}".lstrip("/")

    @cached_property
    def values(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.read(), dtype=float).reshape(self.length, self.width or 1)

    @property
    def clues(self) -> list[str]:
        if self.width is None:
            return [self.path]
        return [f"{self.clue}/{index}" for index in range(min(self.width, _JUDGED))]

    def is_at(self, topic: str) -> bool:
        """Whether `topic` gives its keys, their start or their end, with dots or slashes."""
        own, wanted = (f"/{text.replace('.', '/').strip('/')}/" for text in (self.path, topic))
        return own.startswith(wanted) or own.endswith(wanted)


@dataclass(frozen=True)
class Choice:
    """The fields that hold the joints, and what all of them were taken for."""

    fields: list[Field]
    roles: dict[Field, Role]
    notes: list[tuple[str, str]]
    evidence: Evidence


def _columns(fields: Sequence[Field]) -> list[tuple[Field, int]]:
    return [(field, index) for field in fields for index in range(field.width or 1)]


def _take(place: str, columns: Sequence[tuple[Field, int]], chosen: list[int]) -> Array:
    wanted = [columns[at] for at in chosen]
    if len({field.length for field, _ in wanted}) > 1:
        lengths = listing({f"{field.path} has {field.length}": None for field, _ in wanted}, 4)
        raise DataError(f"{place}: its arrays differ in length: {lengths}. Choose one with `topic`.")
    return np.stack([field.values[:, index] for field, index in wanted], axis=1)


def _are_limbs(fields: Sequence[Field]) -> bool:
    """Whether several arrays are parts of one recording, like a left and a right arm."""
    return all(meaning_of(field.path).says(say.SIDES | say.LIMBS | say.TRUNK_PARTS) for field in fields)


def choose_fields(place: str, fields: Sequence[Field], topic: str | None) -> Choice:
    offered = [field for field in fields if field.is_at(topic)] if topic else list(fields)
    if topic and not offered:
        raise DataError(f"{place}: has no {topic!r}. {suggestion(topic, (field.path for field in fields))}")
    columns = [(field, index) for field in offered for index in range(len(field.clues))]
    check_width(place, len(columns))
    judged = assign_roles([clue for field in offered for clue in field.clues], partial(_take, place, columns))
    roles = {field: meaning_of(field.path).role or Role.OTHER for field in fields}
    roles |= {field: role for (field, _), role in zip(columns[::-1], judged.of[::-1], strict=True)}
    chosen, notes = [field for field in offered if roles[field] == Role.JOINT], []
    if topic and len(offered) == 1:
        return Choice(offered, roles, [], Evidence.JOINT)
    if not chosen:
        chosen = [
            it for it in offered if roles[it] == Role.COMMANDED and meaning_of(it.clue).evidence >= Evidence.JOINT
        ]
        text = "is commanded, and no measured joints were found, so it was read in their place."
        notes += [("no joints", f"{listing((field.path for field in chosen), 3)} {text}")] * bool(chosen)
    if not chosen:
        if not (found := described(Use(field.path, role) for field, role in roles.items())):
            raise NoJoints(f"{place}: holds no numbers over time. Give an array with a row for each sample.")
        raise NoJoints(f"{place}: holds no joint positions, only {found}. If one of these has them, set `topic` to it.")
    if arrays := [field for field in chosen if field.width]:
        roles |= {it: Role.OTHER for it in chosen if not it.width and meaning_of(it.path).evidence < Evidence.JOINT}
        chosen = arrays
    tied = [columns[at][0] for group in judged.doubt for at in group] or chosen * (not _are_limbs(chosen))
    if len(tied := list(dict.fromkeys(tied))) > 1 and tied[0].width:
        paths = listing(".".join(field.keys) for field in tied)
        raise DataError(f"{place}: the joint positions may be any of {paths}. Set `topic` to one.")
    evidence = max(meaning_of(field.clue).evidence for field in chosen)
    return Choice(chosen, roles, notes, evidence)


def _channel(field: Field, index: int) -> Array:
    return field.values[:, index]


def _grippers(fields: Sequence[Field]) -> dict[str, Callable[[], Array]]:
    found: dict[str, Callable[[], Array]] = {}
    for field in fields:
        short = field.keys[-1] if is_gripper(field.keys[-1]) else ".".join(field.keys[-2:])
        if meaning_of(field.path).role == Role.GRIPPER and (field.width or 1) <= _WIDEST_GRIPPER:
            name = ".".join(field.keys) if meaning_of(field.path).commanded or not is_gripper(short) else short
            name = ".".join(field.keys) if {name, f"{name}_0"} & {*found} else name
            found |= {name + f"_{i}" * bool(field.width): partial(_channel, field, i) for i in range(field.width or 1)}
    return found


def add_company(raw: Raw, choice: Choice, inside: Sequence[Field]) -> Raw:
    """Give the joints' columns, which are those of the fields `inside`, their clock, grippers and notices."""
    length, own, near = choice.fields[0].length, set(inside), choice.fields[0].keys
    others = [field for field in choice.roles if field not in own and field.length == length]
    singles = [field for field in others if (field.width or 1) == 1]
    singles.sort(key=lambda field: (field.keys[:-1] != near[: len(field.keys) - 1], len(field.keys)))
    clocks = Raw(raw.place, len(singles), partial(_take, raw.place, _columns(singles)))
    clocks.read_time = lambda at: (singles[at].read_time or (lambda: (singles[at].values[:, 0], None)))()
    find_clock(clocks, [field.path for field in singles])
    timing = [singles[at] for at in (clocks.time_column, clocks.fraction_column) if at is not None]
    raw.time, raw.time_unit = clocks.time, clocks.time_unit
    raw.grippers = _grippers(others)
    raw.uses = [Use(it.path, role, it in timing) for it, role in choice.roles.items() if it not in own]
    raw.notes += choice.notes
    raw.choosing = "`topic`" if raw.uses else raw.choosing
    if meaning_of(choice.fields[0].path).says(frozenset(("deg", "degree", "degrees"))) and choice.fields[0].width:
        raw.units = dict.fromkeys(range(raw.width), "deg")
    return raw


def home_of(choice: Choice) -> list[Field]:
    """The fields that `joints` chooses among: the chosen arrays, or the single numbers that lie with the chosen."""
    if choice.fields[0].width:
        return choice.fields
    parents, length = {field.keys[:-1] for field in choice.fields}, choice.fields[0].length
    singles = [it for it, role in choice.roles.items() if not it.width and it.length == length and role != Role.TIME]
    return [it for it in singles if it.keys[:-1] in parents] if len(parents) == 1 else singles


def _names(fields: Sequence[Field]) -> list[str] | None:
    if not fields[0].width:
        side_by_side = len({field.keys[:-1] for field in fields}) == 1
        return [field.keys[-1] if side_by_side else field.path for field in fields]
    if len(fields) == 1:
        return list(fields[0].names) if fields[0].names else None
    shared, names = set.intersection(*(set(field.keys) for field in fields)), []
    for field in fields:
        stem = "_".join(key for key in field.keys if key not in shared)
        names += [f"{stem}_{name}" for name in field.names or range(field.width or 0)]
    return names


def from_choice(place: str, choice: Choice, **facts: Any) -> Raw:
    inside = home_of(choice)
    columns, array = _columns(inside), choice.fields[0].width is not None
    check_width(place, len(columns))
    raw = Raw(place, len(columns), partial(_take, place, columns), _names(inside), **facts)
    if array:
        raw.holds = "joints" if choice.evidence >= Evidence.JOINT else "a state" if raw.columns else "anything"
        raw.array = listing(field.path for field in inside)
    if array and choice.evidence < Evidence.JOINT and not raw.columns:
        what = f"the array {raw.array}".rstrip()
        raw.notes.append(("guess", f"{what} was taken for the joints, though nothing says so; `joints` chooses."))
        raw.doubtful = True
    return add_company(raw, choice, inside)


def named_by(field: Field, names: Sequence[str] | None) -> Field:
    """Positions that have names are joints', unless the names are a pose's."""
    if not (names and field.width == len(names) == len(set(names))):
        return field
    are_joints = meaning_of(field.path).says(say.POSITIONS) and Role.POSE not in declared_roles(names).of
    return replace(field, names=names, hint="joint" * are_joints)
