"""Choose a recording's columns: the joints, by name, number, arm or role."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np

from robofot.data.grippers import is_gripper, side_of, words_of
from robofot.data.trajectory import Trajectory, numbered_joints
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns.grippers import Grippers
from robofot.io.columns.names import Role, meaning_of, short_name
from robofot.io.columns.objects import Objects
from robofot.io.columns.raw import SKIP_ADVICE, TASK_KEYS, NoJoints, Raw, Use
from robofot.io.columns.roles import Roles, assign_roles, declared_roles, unnamed_roles
from robofot.io.columns.timestamps import time_by_values
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import ARMS, Arm, joint_key

POSE_NOTE = "a tool's pose, not joint angles. They were read as plain values, which no robot can check or play"
_MAX_LISTED = 12  # names of one role in a notice
_EXPORTED_ROLES = {Role.TIME, Role.JOINT, Role.GRIPPER}  # all that robofot's own CSV files hold
_SEPARATE_GRIPPER = re.compile(r"(^|[\W_])(gripper|cmd|command)([\W_\d]|$)", re.IGNORECASE)  # not among `positions`
_MIN_PRESENT_SHARE = 0.8  # of a typical joint's messages; a rarer joint may be a second publisher's

_key = lru_cache(maxsize=2**15)(joint_key)


def masked(names: Sequence[str], columns: Collection[int]) -> Sequence[str]:
    """The names, with those of these columns left empty so that they suggest no role."""
    return ["" if index in columns else name for index, name in enumerate(names)] if columns else names


def _roles_of(raw: Raw, names: Sequence[str] | None, known: Collection[int]) -> Roles:
    """Each column's role, by the method that suits what the format knows about them. The `known` have no say in it."""
    if raw.default and raw.content != "state":
        named = [meaning_of(name).role for name in names or [""] * raw.width]
        found = [role or Role.OTHER for role in named]
        for index in set(raw.default).intersection(range(len(found))):
            if found[index] != Role.GRIPPER:
                found[index] = Role.JOINT
    elif names is None:
        found = [Role.JOINT] * raw.width
        if raw.content == "unknown":
            with suppress(DataError):  # reading the chosen columns reports it
                found = unnamed_roles(raw.take(list(range(raw.width))))
    elif raw.content == "joints":
        found = list(declared_roles(names).of)
    else:
        full_names = raw.full_names if raw.full_names and names is raw.columns else names
        roles = assign_roles(masked(full_names, known), raw.take, raw.text_columns, is_state=raw.content == "state")
        is_plain = not roles.ambiguous and not roles.guessed and _EXPORTED_ROLES.issuperset(roles.of)
        if not is_plain and raw.is_own_export and raw.is_own_export():
            roles = Roles(tuple(Role.GRIPPER if role == Role.GRIPPER else Role.JOINT for role in roles.of))
        if raw.time_column is None or raw.time_column in known or roles.of[raw.time_column] == Role.TIME:
            return roles
        found = list(roles.of)
    return Roles(tuple(Role.TIME if index == raw.time_column else role for index, role in enumerate(found)))


def _with_stated_roles(raw: Raw, names: Sequence[str] | None, stated: Mapping[int, Role]) -> Roles:
    roles = _roles_of(raw, names, stated)
    if not stated:
        return roles
    raw.default = raw.default and [index for index in raw.default if index not in stated]
    return replace(roles, of=tuple(stated.get(index, role) for index, role in enumerate(roles.of)))


def _abbreviated(names: Iterable[str], most: int) -> str:
    """List names for a message, with numbered runs shortened to `actual_q_0 to actual_q_5`."""
    runs: dict[str, list[str]] = defaultdict(list)
    for name in names:
        runs[_name_pattern(name)].append(name)
    shortened = []
    for run in runs.values():
        numbers = [int("".join(filter(str.isdecimal, name))[:9] or 0) for name in run]
        is_range = len(run) > 2 and numbers == list(range(numbers[0], numbers[0] + len(run)))
        shortened += [f"{run[0]} to {run[-1]}"] if is_range else run
    return listing(shortened, most)


def _name_pattern(name: str) -> str:
    return re.sub(r"\d+", "*", name)


def by_role(uses: Iterable[Use], most: int = _MAX_LISTED) -> dict[Role, str]:
    """A short list of the names that have each role."""
    uses = list(uses)
    names = {role: [use.name for use in uses if use.role == role] for role in Role}
    return {role: _abbreviated(names[role], most) for role in Role if names[role]}


def described(uses: Iterable[Use]) -> str:
    return "; ".join(f"{names} ({role.value})" for role, names in by_role(uses).items())


def _pattern(names: Sequence[str]) -> str:
    """A value of `joints` that selects these names."""
    shapes = set(map(_name_pattern, names))
    return repr(shapes.pop()) if len(shapes) == 1 else ",".join(names)


def _grippers(raw: Raw, roles: Roles) -> list[int]:
    return [index for index in roles.columns(Role.GRIPPER) if index not in raw.text_columns]


def _fallback_columns(raw: Raw, names: Sequence[str], roles: Roles) -> list[int]:
    """What to read without measured joints: the commanded joints, or else a pose, or else a hand without an arm."""
    commanded = roles.columns(Role.COMMANDED)
    commanded_joints = [index for index in commanded if meaning_of(names[index]).evidence]
    poses = roles.columns(Role.POSE) if roles.of.count(Role.POSE) > 1 else []
    if commanded_joints or (commanded and not poses):
        chosen = commanded_joints or commanded
        text = "are commanded, and no measured joints were found, so they were read instead"
    elif poses:
        chosen = [index for index in poses if not meaning_of(names[index]).commanded] or poses
        text = f"are {POSE_NOTE}"
    else:
        return _grippers(raw, roles)
    raw.notes.append(("no joints", f"{_abbreviated((names[index] for index in chosen), 8)} {text}."))
    raw.uncertain = True
    return chosen


def _in_main_messages(present: np.ndarray, chosen: list[int], has_publishers: bool) -> list[int]:
    """Leave out joints in small messages of their own (a gripper, a head), and a second publisher's passive joints."""
    message_size = present[present.argmax(axis=0)][:, chosen].sum(axis=1)  # of each column's first message
    chosen = [index for index in chosen if message_size[index] > message_size[chosen].max() / 2]
    if not has_publishers:
        return chosen
    counts = present.sum(axis=0)
    typical = sorted(chosen, key=counts.__getitem__)[len(chosen) // 2]
    comes_alone = present[~present[:, typical]].any(axis=0)
    return [index for index in chosen if comes_alone[index] or counts[index] >= _MIN_PRESENT_SHARE * counts[typical]]


def _default_columns(raw: Raw, given_names: Sequence[str] | None, roles: Roles) -> list[int]:
    """The columns to read if the user names none and they are not a known robot's. Guesses are noted."""
    names = given_names or numbered_joints(raw.width)
    if roles.ambiguous:
        sets = [[names[index] for index in columns] for columns in roles.ambiguous]
        candidates = " or ".join(_abbreviated(candidate, 4) for candidate in sets[:6])
        raise DataError(
            f"{raw.place}: the measured joints may be {candidates}. "
            f"Choose with `joints`, like --joints {_pattern(sets[0])}."
        )
    chosen = roles.columns(Role.JOINT) or _fallback_columns(raw, names, roles)
    if not chosen:
        found = described(Use(name, role) for name, role in zip(names, roles.of, strict=True) if name)
        if not found:
            raise NoJoints(f"{raw.place}: has no joint positions. {SKIP_ADVICE}")
        raise NoJoints(f"{raw.place}: none of {found} looks like a joint. If some are, name them with `joints`.")
    if roles.guessed:
        guessed = _abbreviated((names[index] for index in roles.guessed), 8)
        raw.notes.append(("guess", f"{guessed}: assumed to be joints, despite their names; `joints` chooses."))
        raw.uncertain |= len(roles.guessed) == len(chosen)
    if roles.second_robot:
        second = _abbreviated((names[index] for index in roles.second_robot), 8)
        raw.notes.append(("guess", f"{second}: taken for a second robot's joints; `joints` chooses."))
    grippers = _grippers(raw, roles)
    if raw.default:
        return sorted({*chosen, *grippers} & {*raw.default})
    inline = [index for index in grippers if is_gripper(names[index]) and not _SEPARATE_GRIPPER.search(names[index])]
    chosen = sorted({*chosen, *inline})
    return chosen if raw.present is None else _in_main_messages(raw.present, chosen, raw.senders is not None)


def _find(columns: Sequence[str], name: str, place: str, roles: Roles | None = None) -> int | None:
    """The column with this name: an exact match, or else one that differs only in case, prefix or path."""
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
    """The known arms that have all their joints among the columns."""
    return list(_arms_among(tuple(columns)))


def is_joint_of(name: str, arm: Arm) -> bool:
    return _key(name) in map(_key, arm.joints)


def _known_arms(columns: Sequence[str], roles: Roles) -> list[Arm]:
    return arms_in([short_name(columns[index]) for index in roles.columns(Role.JOINT)]) or arms_in(columns)


def _arm_joints(raw: Raw, columns: Sequence[str], roles: Roles, side: str) -> list[str]:
    """The joint names of the "left" or "right" arm; for "moving", those of all known arms."""
    arms = _known_arms(columns, roles)
    names = [joint for arm in arms if side in (arm.side, "moving") for joint in arm.joints]
    if not arms and side != "moving" and Role.JOINT in roles.of:
        usual = _default_columns(replace(raw, default=None, notes=[]), columns, roles)
        usual_names = [columns[index] for index in usual]
        names = [name for name in usual_names if side in name.casefold()]
        names = names or [name for name in usual_names if side[0] in words_of(name)]
    if not names:
        raise DataError(
            f"{raw.place}: has no {side} arm among {listing(filter(None, columns))}. Name them with `joints`."
        )
    return names


def _by_default(raw: Raw, columns: Sequence[str] | None, roles: Roles) -> tuple[list[int], list[str]]:
    """The format's own joints, or else a known robot's arms, or else the columns whose role is joint."""
    if raw.default and raw.content != "state":
        names = [columns[index] for index in raw.default] if columns else list(numbered_joints(len(raw.default)))
        return list(raw.default), names
    arms = _known_arms(columns, roles) if columns and not raw.default else []
    # Sets that seemed to be rivals, such as `Right S0` and `Right E0`, may together be one arm.
    if sum(map(len, roles.ambiguous)) > sum(len(arm.joints) for arm in arms):
        arms = []
    if columns and arms:
        names = [joint for arm in arms for joint in arm.joints]
        return [_find(columns, name, raw.place, roles) or 0 for name in names], names
    chosen = _default_columns(raw, columns, roles)
    if columns is None:
        return chosen, list(numbered_joints(len(chosen)))
    names = [columns[index] for index in chosen]
    short = names if raw.content != "unknown" else list(map(short_name, names))
    return chosen, short if len(set(short)) == len(short) else names


def _expand_wildcards(wanted: Sequence[int | str], columns: Sequence[str]) -> Iterator[int | str]:
    for joint in wanted:
        if isinstance(joint, str) and "*" in joint and joint not in columns:
            pattern = joint.replace("[", "[[]").replace("?", "[?]")  # only * is special
            yield from [name for name in columns if name and fnmatchcase(name, pattern)] or [joint]
        else:
            yield joint


def _as_requested(
    raw: Raw, columns: Sequence[str] | None, roles: Roles, options: ReadOptions
) -> tuple[list[int], list[str]]:
    """The columns that the `joints` option asks for."""
    offered = masked(columns or numbered_joints(raw.width), roles.columns(Role.OBJECT))
    wanted = list(_expand_wildcards(options.joints or (), offered))
    named = [joint for joint in wanted if isinstance(joint, str)]
    if columns is None and named:
        columns = numbered_joints(raw.width)
        if not set(named) <= set(columns):
            raise DataError(
                f"{raw.place}: its {raw.width} columns have no names, so {named[0]!r} cannot be found. Name them all "
                "in order with `columns`, or give `joints` as column numbers counted from 0."
            )
    chosen: list[int] = []
    names: list[str] = []
    for joint in _arm_joints(raw, columns or (), roles, options.side) if options.side else wanted:
        index = joint if isinstance(joint, int) else _find(columns or (), joint, raw.place, roles)
        if index is None:
            raise DataError(f"{raw.place}: has no joint {joint!r}. {suggestion(joint, filter(None, columns or ()))}")
        if not 0 <= index < raw.width or index == raw.time_column:
            what = "is the time" if index == raw.time_column else f"is not among its {raw.width}"
            raise DataError(f"{raw.place}: column {index} {what}. Columns are counted from 0, as in the file.")
        chosen.append(index)
        in_file = columns[index] if columns else ""
        names.append(joint if isinstance(joint, str) else in_file or f"joint_{len(names)}")
    if len(set(chosen)) < len(chosen):
        raise DataError(f"{raw.place}: `joints` names a column twice ({listing(wanted)}). Name each once.")
    return chosen, names


def column_names(raw: Raw, options: ReadOptions) -> Sequence[str] | None:
    """The file's names for its columns, or those of the `columns` option."""
    if not options.columns or (raw.is_table and raw.columns):  # a table has applied the option already
        return raw.columns
    if len(options.columns) != raw.width:
        raise DataError(f"{raw.place}: has {raw.width} columns, but `columns` gives {len(options.columns)} names.")
    return options.columns if raw.columns is None or raw.lines is None else raw.columns


def _record_uses(
    raw: Raw, columns: Sequence[str] | None, roles: Roles, chosen: list[int], objects: Objects, grippers: Grippers
) -> list[Use]:
    """Add the columns to `raw.uses`. Returns the unread columns and arrays that a notice should name."""
    read = {*chosen, raw.time_column, raw.fraction_column, *(channel.column for channel in objects.channels)}
    arrays = {channel.array or channel.name for channel in objects.channels}
    raw.uses = [Use(use.name, Role.OBJECT, True) if use.name in arrays else use for use in raw.uses]
    if grippers.stated:
        read |= grippers.columns.keys()
        arrays = {channel.array or channel.name for channel in grippers.channels.values()}
        raw.uses = [replace(use, read=False) if use.role == Role.GRIPPER else use for use in raw.uses]
        raw.uses = [Use(use.name, Role.GRIPPER, True) if use.name in arrays else use for use in raw.uses]
    else:  # `read_grippers` reads these, or names them
        read |= set(roles.columns(Role.GRIPPER))
    labels = columns or [f"{raw.array or 'column'} {index}" for index in range(raw.width)]
    uses = [
        Use(label, role, index in read or (bool(raw.task) and label.casefold() in TASK_KEYS))
        for index, (label, full_name, role) in enumerate(zip(labels, raw.full_names or labels, roles.of, strict=True))
        if label and full_name
    ]
    is_fixed_layout = raw.default and raw.content != "state"  # whose other columns need no notice
    notable = raw.uses if is_fixed_layout else [*uses, *raw.uses]
    raw.uses = [*uses, *raw.uses]
    return [use for use in notable if not use.read and use.role != Role.OBJECT]


def _without_grippers(
    chosen: list[int], names: list[str], grippers: Grippers, options: ReadOptions
) -> tuple[list[int], list[str]]:
    """Where it is stated which columns are the gripper, no other is one, whatever it is called."""
    is_listed = bool(options.joints) and not options.side
    kept: dict[int, str] = {}
    for column, name in zip(chosen, names, strict=True):
        if column not in grippers.columns and (is_listed or not is_gripper(name)):
            kept[column] = f"joint_{len(kept)}" if is_gripper(name) else name
    return list(kept), list(kept.values())


def choose(raw: Raw, options: ReadOptions, objects: Objects, grippers: Grippers) -> tuple[list[int], list[str]]:
    """The columns to read as joints, and their names. Each column's role is added to `raw.uses`."""
    columns = column_names(raw, options)
    stated = dict.fromkeys(objects.columns, Role.OBJECT) | dict.fromkeys(grippers.columns, Role.GRIPPER)
    if options.time is not None and raw.time_column is not None:
        stated[raw.time_column] = Role.TIME
    roles = _with_stated_roles(raw, columns, stated)
    if raw.time is None and not raw.time_error and options.time is None and columns and not options.rate:
        unknown = [*roles.columns(Role.OTHER), *(it for it in roles.guessed if words_of(columns[it])[:1] == ("t",))]
        time_by_values(raw, columns, [index for index in unknown if columns[index] not in (options.joints or ())])
        if raw.time_column is not None:
            roles = _with_stated_roles(raw, columns, {**stated, raw.time_column: Role.TIME})
    chosen, names = _as_requested(raw, columns, roles, options) if options.joints else _by_default(raw, columns, roles)
    if grippers.stated:
        chosen, names = _without_grippers(chosen, names, grippers, options)
        if not chosen:
            raise DataError(f"{raw.place}: has no joints beside the gripper. Check `gripper` and `joints`.")
    both = [channel for channel in objects.channels if channel.column in chosen]
    if both and objects.named:
        raise DataError(f"{raw.place}: {listing(both, 3)} would be both a joint and an object. Check both options.")
    if raw.time is None and options.time is None and columns is None and roles.of[0] == Role.TIME and 0 not in chosen:
        raw.time, raw.time_column = raw.column(0), 0
        raw.notes.append(("time", "column 0 only rises, so it was read as the time; `time` chooses another, or none."))
    left_out = _record_uses(raw, columns, roles, chosen, objects, grippers)
    if left_out and options.joints is None:
        further = [f"`{role.value}`" for role in (Role.GRIPPER, Role.TIME) if any(it.role == role for it in left_out)]
        choices = " or ".join([raw.option, *further])
        raw.notes.append(("columns", f"left out {described(left_out)}. {choices} chooses others."))
    return chosen, names


def moving_arm(trajectory: Trajectory) -> Trajectory:
    """Keep the arm whose joints cover the widest range, with its gripper."""
    spans = dict(zip(trajectory.joints, np.ptp(trajectory.positions, axis=0), strict=True))
    arm = max(arms_in(trajectory.joints), key=lambda arm: sum(spans[joint] for joint in arm.joints))
    own = [index for index, name in enumerate(trajectory.gripper_names) if side_of(name) in (None, arm.side)]
    return replace(
        trajectory,
        positions=trajectory.positions[:, [trajectory.joints.index(joint) for joint in arm.joints]],
        joints=arm.joints,
        gripper=None if trajectory.gripper is None else trajectory.gripper[:, own],
        gripper_names=[trajectory.gripper_names[index] for index in own],
    )


def on_one_arm(trajectories: Sequence[Trajectory]) -> tuple[list[Trajectory], list[str]]:
    """Mirror the recordings of the rarer arm onto the more common one. Also returns the names of those mirrored.

    They lose their objects, since the robot's plane of symmetry is not known in the objects' frame.
    """
    arm = max(ARMS, key=lambda arm: sum(trajectory.joints == arm.joints for trajectory in trajectories))
    other_arms = [other.joints for other in ARMS if other.robot == arm.robot and other is not arm]
    model = next((trajectory for trajectory in trajectories if trajectory.joints == arm.joints), trajectories[0])
    metadata: dict[str, Any] = {"joints": arm.joints, "gripper_names": model.gripper_names, "layout": model.layout}
    result = [
        replace(trajectory, positions=trajectory.positions * arm.mirror, objects={}, **metadata)
        if trajectory.joints in other_arms
        else trajectory
        for trajectory in trajectories
    ]
    return result, [trajectory.name for trajectory in trajectories if trajectory.joints in other_arms]
