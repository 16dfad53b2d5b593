"""Choose the joints among a recording's named quantities, such as `obs/qpos`, `action` and `timestamp`.

Files of arrays and lists of records both describe their quantities as `Field`s.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robofot.data.grippers import is_gripper
from robofot.data.trajectory import Array
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns.names import (
    DEGREES,
    LIMBS,
    POSITIONS,
    SIDES,
    TRUNK_PARTS,
    Evidence,
    Role,
    is_end_effector,
    meaning_of,
)
from robofot.io.columns.raw import Field, NoJoints, Raw, Use
from robofot.io.columns.roles import assign_roles, declared_roles
from robofot.io.columns.selection import POSE_NOTE, described
from robofot.io.columns.timestamps import find_timestamps
from robofot.io.files import Notes, check_width

_MAX_JUDGED_COLUMNS = 32  # of an array, by which its role is detected
_MAX_GRIPPER_WIDTH = 2


def _judged_names(field: Field) -> list[str]:
    if field.width is None or (field.width <= _MAX_GRIPPER_WIDTH and is_end_effector(field.path)):
        return [field.path]
    return [f"{field.full_name}/{index}" for index in range(min(field.width, _MAX_JUDGED_COLUMNS))]


@dataclass(frozen=True)
class Choice:
    """The fields that hold the joints, the roles of all fields, and how clearly the chosen names denote joints."""

    fields: list[Field]
    roles: dict[Field, Role]
    notes: Notes
    evidence: Evidence


def is_at(path: str, topic: str) -> bool:
    """Whether `topic` is the path, its start or its end. Keys may be separated by dots or slashes."""
    own, wanted = (f"/{text.replace('.', '/').strip('/')}/" for text in (path, topic))
    return own.startswith(wanted) or own.endswith(wanted)


def named_by(field: Field, names: Sequence[str] | None) -> Field:
    """Attach column names, if they fit. Named positions count as joints, unless the names are a pose's."""
    if not (names and field.width == len(names) == len(set(names))):
        return field
    are_joints = meaning_of(field.path).mentions(POSITIONS) and Role.POSE not in declared_roles(names).of
    return replace(field, names=names, hint="joint" if are_joints else "")


def _columns(fields: Sequence[Field]) -> list[tuple[Field, int]]:
    return [(field, index) for field in fields for index in range(field.width or 1)]


def _take(place: str, columns: Sequence[tuple[Field, int]], chosen: list[int]) -> Array:
    wanted = [columns[index] for index in chosen]
    if len({field.length for field, _ in wanted}) > 1:
        lengths = listing({f"{field.path} has {field.length}": None for field, _ in wanted}, 4)
        raise DataError(f"{place}: its arrays differ in length: {lengths}. Choose one with `topic`.")
    return np.stack([field.values[:, index] for field, index in wanted], axis=1)


def _are_limbs(fields: Sequence[Field]) -> bool:
    """Whether several arrays are parts of one recording, like a left and a right arm."""
    return all(meaning_of(field.path).mentions(SIDES | LIMBS | TRUNK_PARTS) for field in fields)


def _commanded_instead(place: str, offered: Sequence[Field], roles: dict[Field, Role]) -> list[Field]:
    """The commanded joints, for a recording without measured ones."""
    commanded = [field for field in offered if roles[field] == Role.COMMANDED]
    chosen = [field for field in commanded if meaning_of(field.full_name).evidence >= Evidence.JOINT]
    if chosen or (len(commanded) == 1 and (commanded[0].width or 0) > _MAX_GRIPPER_WIDTH and len(roles) <= 2):
        return chosen or commanded
    found = described(Use(field.path, role) for field, role in roles.items())
    if not found:
        raise NoJoints(f"{place}: holds no numbers over time. Give an array with a row for each sample.")
    widest = max(roles, key=lambda field: field.width or 0).path
    raise NoJoints(
        f"{place}: holds no joint positions, only {found}. To read one all the same, set `topic` to {widest}."
    )


def choose_fields(place: str, fields: Sequence[Field], topic: str | None) -> Choice:
    """Find the fields with the joint positions, among those at `topic` if that is given."""
    offered = [field for field in fields if is_at(field.path, topic)] if topic else list(fields)
    if topic and not offered:
        raise DataError(f"{place}: has no {topic!r}. {suggestion(topic, (field.path for field in fields))}")
    columns = [(field, index) for field in offered for index in range(len(_judged_names(field)))]
    check_width(place, len(columns))
    judged = assign_roles([name for field in offered for name in _judged_names(field)], partial(_take, place, columns))
    roles = {field: meaning_of(field.path).role or Role.OTHER for field in fields}
    roles |= {field: role for (field, index), role in zip(columns, judged.of, strict=True) if index == 0}
    if topic and len(offered) == 1:
        return Choice(offered, roles, [], Evidence.JOINT)
    chosen, notes = [field for field in offered if roles[field] == Role.JOINT], []
    if not chosen:
        chosen = _commanded_instead(place, offered, roles)
        paths = listing((field.path for field in chosen), 3)
        notes.append(("no joints", f"{paths} is commanded, and no measured joints were found, so it was read instead."))
    if any(field.width for field in chosen):  # beside an array of joints, single numbers are not joints
        for field in chosen:
            if not field.width and meaning_of(field.path).evidence < Evidence.JOINT:
                roles[field] = Role.OTHER
        chosen = [field for field in chosen if field.width]
    tied = list(dict.fromkeys(columns[index][0] for group in judged.ambiguous for index in group))
    if not tied and not _are_limbs(chosen):
        tied = chosen
    if len(tied) > 1 and tied[0].width:
        paths = listing(".".join(field.keys) for field in tied)
        raise DataError(f"{place}: the joint positions may be any of {paths}. Set `topic` to one.")
    return Choice(chosen, roles, notes, max(meaning_of(field.full_name).evidence for field in chosen))


def _is_gripper(field: Field) -> bool:
    return meaning_of(field.path).role == Role.GRIPPER and (field.width or 1) <= _MAX_GRIPPER_WIDTH


def _grippers(fields: Sequence[Field]) -> dict[str, Callable[[], Array]]:
    """A reader for each gripper channel, under the shortest name that is clear and unique."""
    found: dict[str, Callable[[], Array]] = {}
    for field in filter(_is_gripper, fields):
        name = field.keys[-1] if meaning_of(field.keys[-1]).role == Role.GRIPPER else ".".join(field.keys[-2:])
        is_clear = meaning_of(name).role == Role.GRIPPER or is_gripper(name)
        if meaning_of(field.path).commanded or not is_clear or name in found or f"{name}_0" in found:
            name = ".".join(field.keys)
        for index in range(field.width or 1):
            found[f"{name}_{index}" if field.width else name] = partial(field.channel, index)
    return found


def _read_time(field: Field) -> tuple[Array, str | None]:
    return field.read_time() if field.read_time else (field.values[:, 0], None)


def add_other_fields(raw: Raw, choice: Choice, inside: Sequence[Field]) -> Raw:
    """Complete `raw`, whose columns are the fields `inside`, with the other fields' timestamps, grippers and roles."""
    joints, own = choice.fields[0], set(inside)
    others = [field for field in choice.roles if field not in own and field.length == joints.length]
    singles = [field for field in others if (field.width or 1) == 1]
    # Timestamps in the joints' group or above it come first.
    singles.sort(key=lambda field: (field.keys[:-1] != joints.keys[: len(field.keys) - 1], len(field.keys)))
    times = Raw(raw.place, len(singles), partial(_take, raw.place, _columns(singles)))
    times.read_time = lambda index: _read_time(singles[index])
    find_timestamps(times, [field.path for field in singles])
    time_fields = [singles[index] for index in (times.time_column, times.fraction_column) if index is not None]
    raw.time, raw.time_unit, raw.time_error = times.time, times.time_unit, times.time_error
    raw.grippers = _grippers(others)
    read = {*time_fields, *filter(_is_gripper, others)}
    raw.uses = [Use(field.path, role, field in read) for field, role in choice.roles.items() if field not in own]
    raw.notes += choice.notes
    if raw.uses:
        raw.option = "`topic`"
    if joints.width and meaning_of(joints.path).mentions(DEGREES):
        raw.units = dict.fromkeys(range(raw.width), "deg")
    return raw


def column_fields(choice: Choice) -> list[Field]:
    """The fields that the `joints` option chooses among: the chosen arrays, or the single numbers of their group."""
    if choice.fields[0].width:
        return choice.fields
    parents, length = {field.keys[:-1] for field in choice.fields}, choice.fields[0].length
    singles = [
        field
        for field, role in choice.roles.items()
        if not field.width and field.length == length and role != Role.TIME
    ]
    return [field for field in singles if field.keys[:-1] in parents] if len(parents) == 1 else singles


def _names(fields: Sequence[Field]) -> list[str] | None:
    if not fields[0].width:
        in_one_group = len({field.keys[:-1] for field in fields}) == 1
        return [field.keys[-1] if in_one_group else field.path for field in fields]
    if len(fields) == 1:
        return list(fields[0].names) if fields[0].names else None
    shared, names = set.intersection(*(set(field.keys) for field in fields)), []
    for field in fields:
        stem = "_".join(key for key in field.keys if key not in shared)
        names += [f"{stem}_{name}" for name in field.names or range(field.width or 0)]
    return names


def from_choice(place: str, choice: Choice, **facts: Any) -> Raw:
    """The chosen fields as columns."""
    inside = column_fields(choice)
    columns = _columns(inside)
    check_width(place, len(columns))
    raw = Raw(place, len(columns), partial(_take, place, columns), _names(inside), **facts)
    raw.field_columns = {field: column for column, (field, index) in enumerate(columns) if not index}
    if choice.fields[0].width is not None:
        raw.array = listing(field.path for field in inside)
        if choice.evidence >= Evidence.JOINT:
            raw.content = "joints"
        elif raw.columns:
            raw.content = "state"
        elif raw.width == 3 and Role.POSE in choice.roles.values():
            raw.notes.append(("no joints", f"{raw.array} lies beside an orientation, so its values are {POSE_NOTE}."))
            raw.uncertain = True
        else:
            what = f"the array {raw.array}".rstrip()
            raw.notes.append(("guess", f"{what} was assumed to hold the joints; `joints` chooses its columns."))
            raw.uncertain = True
    return add_other_fields(raw, choice, inside)
