"""Choosing a recording's columns: by name, by number, by arm, or by what looks like a joint."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np

from robofot.curves.grippers import side_of
from robofot.curves.trajectory import Trajectory, numbered_joints
from robofot.errors import DataError, listing, suggestion
from robofot.kinematics.arms import ARMS, Arm, joint_key
from robofot.readers.options import ReadOptions
from robofot.readers.parsing import vocabulary as say
from robofot.readers.parsing.defaults import default_columns, described, roles_of
from robofot.readers.parsing.meanings import Role, meaning_of
from robofot.readers.parsing.raw import Raw, Use
from robofot.readers.parsing.roles import Roles

_key = lru_cache(maxsize=2**15)(joint_key)
_OF_ALL_JOINTS = say.POSITIONS | say.ANGLES | say.MEASURED | say.STATES | say.FILLERS | {"joint", "joints"}


@lru_cache(maxsize=2**15)
def short_name(name: str) -> str:
    """The joint in a path like /joint_states/elbow/position."""
    parts = [part for part in name.split("/") if part] if not name.endswith((")", "]")) else [name]
    own = [part for part in parts if not _OF_ALL_JOINTS.issuperset(meaning_of(part).words)]
    return own[-1] if 0 < len(own) < len(parts) and not own[-1].isdecimal() else name


def _find(columns: Sequence[str], name: str, place: str, roles: Roles | None = None) -> int | None:
    if columns.count(name) == 1:
        return columns.index(name)
    matches = [index for index, column in enumerate(columns) if column == name]
    matches = matches or [index for index, column in enumerate(columns) if column and _key(column) == _key(name)]
    if roles and len(matches) != 1:
        joints = roles.columns(Role.JOINT, Role.GRIPPER)
        matches = [index for index in joints if _key(short_name(columns[index])) == _key(name)] or matches
    if len(matches) > 1:
        raise DataError(
            f"{place}: columns {listing(matches)} could each be {name}. Rename one, or give column numbers."
        )
    return matches[0] if matches else None


@lru_cache(maxsize=64)
def _arms_among(columns: tuple[str, ...]) -> tuple[Arm, ...]:
    keys = set(map(_key, columns))
    return tuple(arm for arm in ARMS if keys.issuperset(map(_key, arm.joints)))


def arms_in(columns: Sequence[str]) -> list[Arm]:
    return list(_arms_among(tuple(columns)))


def is_of(name: str, arm: Arm) -> bool:
    return _key(name) in map(_key, arm.joints)


def _known_arms(columns: Sequence[str], roles: Roles) -> list[Arm]:
    return arms_in([short_name(columns[index]) for index in roles.columns(Role.JOINT)]) or arms_in(columns)


def _side(raw: Raw, columns: Sequence[str], roles: Roles, side: str) -> list[str]:
    arms = _known_arms(columns, roles)
    names = [joint for arm in arms if side in (arm.side, "moving") for joint in arm.joints]
    if not arms and side != "moving" and Role.JOINT in roles.of:
        usual = default_columns(replace(raw, default=None, notes=[]), columns, roles)
        names = [columns[index] for index in usual if side in columns[index].casefold()]
    if not names:
        raise DataError(f"{raw.place}: has no {side} arm among {listing(filter(None, columns))}. Name the joints.")
    return names


def _by_default(raw: Raw, columns: Sequence[str] | None, roles: Roles) -> tuple[list[int], list[str]]:
    if raw.default and raw.holds != "a state":
        return list(raw.default), [(columns or numbered_joints(raw.width))[index] for index in raw.default]
    if columns and not raw.default and not roles.doubt and (arms := _known_arms(columns, roles)):
        names = [joint for arm in arms for joint in arm.joints]
        return [_find(columns, name, raw.place, roles) or 0 for name in names], names
    chosen = default_columns(raw, columns, roles)
    if columns is None:
        return chosen, list(numbered_joints(len(chosen)))
    names = [columns[index] for index in chosen]
    short = names if raw.holds != "anything" else list(map(short_name, names))
    return chosen, short if len(set(short)) == len(short) else names


def _starred(wanted: Sequence[int | str], columns: Sequence[str]) -> Iterator[int | str]:
    """A name with a * stands for all that it matches."""
    for joint in wanted:
        if isinstance(joint, str) and "*" in joint and joint not in columns:
            pattern = joint.replace("[", "[[]").replace("?", "[?]")
            yield from [name for name in columns if fnmatchcase(name, pattern)] or [joint]
        else:
            yield joint


def column_names(raw: Raw, options: ReadOptions) -> Sequence[str] | None:
    if raw.own_width and raw.columns:  # a table, which has taken `columns` for its header
        return raw.columns
    if options.columns and len(options.columns) != raw.width:
        raise DataError(f"{raw.place}: has {raw.width} columns, but `columns` gives {len(options.columns)} names.")
    return options.columns if options.columns and (raw.columns is None or raw.lines is None) else raw.columns


def choose(raw: Raw, options: ReadOptions) -> tuple[list[int], list[str]]:
    """The chosen columns and the joints' names. What each column was taken for is added to `raw.uses`."""
    columns = column_names(raw, options)
    roles = roles_of(raw, columns)
    chosen, names = _as_wanted(raw, columns, roles, options) if options.joints else _by_default(raw, columns, roles)
    if raw.time is None and columns is None and roles.of[0] == Role.TIME and 0 not in chosen:
        raw.time, raw.time_column = raw.take([0])[:, 0], 0
        raw.notes.append(("time", "column 0 only rises, so it was read as the time."))
    read = {*chosen, raw.time_column, raw.fraction_column}
    labels = columns or [f"{raw.array or 'column'} {index}" for index in range(raw.width)]
    labels = [name * bool(clue) for name, clue in zip(labels, raw.clues or labels, strict=True)]
    own = [Use(name, role, at in read) for at, (name, role) in enumerate(zip(labels, roles.of, strict=True)) if name]
    unsaid = own if raw.default and raw.holds != "a state" else []  # the format's own columns hold no surprise
    left_out = [use for use in (*own[len(unsaid) :], *raw.uses) if not use.read and use.role != Role.GRIPPER]
    raw.uses = [*own, *raw.uses]
    if left_out and options.joints is None:
        raw.notes.append(("columns", f"left out {described(left_out)}. {raw.choosing} chooses others."))
    return chosen, names


def _as_wanted(
    raw: Raw, columns: Sequence[str] | None, roles: Roles, options: ReadOptions
) -> tuple[list[int], list[str]]:
    wanted = list(_starred(options.joints or (), columns or numbered_joints(raw.width)))
    if columns is None and (named := [joint for joint in wanted if isinstance(joint, str)]):
        columns = numbered_joints(raw.width)
        if not set(named) <= set(columns):
            raise DataError(
                f"{raw.place}: its {raw.width} columns have no names, so {named[0]!r} cannot be found. Name them all "
                "in order with `columns`, or give `joints` as column numbers counted from 0."
            )
    chosen: list[int] = []
    names: list[str] = []
    for joint in _side(raw, columns or (), roles, options.side) if options.side else wanted:
        index = joint if isinstance(joint, int) else _find(columns or (), joint, raw.place, roles)
        if index is None:
            raise DataError(f"{raw.place}: has no joint {joint!r}. {suggestion(joint, filter(None, columns or ()))}")
        if not 0 <= index < raw.width or index == raw.time_column:
            what = "is the time" if index == raw.time_column else f"is not among its {raw.width}"
            raise DataError(f"{raw.place}: column {index} {what}. Columns are counted from 0, as in the file.")
        chosen.append(index)
        names.append(joint if isinstance(joint, str) else (columns[index] if columns else "") or f"joint_{len(names)}")
    if len(set(chosen)) < len(chosen):
        raise DataError(f"{raw.place}: `joints` names a column twice ({listing(wanted)}). Name each once.")
    return chosen, names


def moving_arm(curve: Trajectory) -> Trajectory:
    """Of two arms, the one that covers the wider range."""
    spans = dict(zip(curve.joints, np.ptp(curve.positions, axis=0), strict=True))
    arm = max(arms_in(curve.joints), key=lambda arm: sum(spans[joint] for joint in arm.joints))
    own = [index for index, name in enumerate(curve.gripper_names) if side_of(name) in (None, arm.side)]
    return replace(
        curve,
        positions=curve.positions[:, [curve.joints.index(joint) for joint in arm.joints]],
        joints=arm.joints,
        gripper=None if curve.gripper is None else curve.gripper[:, own],
        gripper_names=[curve.gripper_names[index] for index in own],
    )


def on_one_arm(curves: Sequence[Trajectory]) -> tuple[list[Trajectory], list[str]]:
    """Mirror the recordings of the rarer arm onto the commoner one; also returns their names."""
    arm = max(ARMS, key=lambda arm: sum(curve.joints == arm.joints for curve in curves))
    others = [other.joints for other in ARMS if other.robot == arm.robot and other is not arm]
    model = next((curve for curve in curves if curve.joints == arm.joints), curves[0])
    names: dict[str, Any] = {"joints": arm.joints, "gripper_names": model.gripper_names, "layout": model.layout}
    mirrored = [replace(c, positions=c.positions * arm.mirror, **names) if c.joints in others else c for c in curves]
    return mirrored, [curve.name for curve in curves if curve.joints in others]
