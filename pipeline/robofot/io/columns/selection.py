"""Which of a recording's columns is its clock.

The columns that are read when the user names none, and the notice of what was left out.

Choosing a recording's columns: by name, by number, by arm, or by what looks like a joint.

Finding the gripper beside the chosen joints.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from typing import Any

import numpy as np

from robofot.data.layout import gripper_columns, is_gripper, side_of, words_of
from robofot.data.trajectory import Array, Trajectory, numbered_joints
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns import names as say
from robofot.io.columns.names import Role, meaning_of
from robofot.io.columns.raw import NoJoints, Raw, Use
from robofot.io.columns.roles import Roles, assign_roles, declared_roles, unnamed_roles
from robofot.io.columns.values import UNIT_NAMES, time_key
from robofot.io.options import ReadOptions
from robofot.kinematics.robots import ARMS, Arm, joint_key

_UNRANKED = 99
_MOST_CLOCKS = 20


@lru_cache(maxsize=64)
def _candidates(names: tuple[str, ...]) -> list[tuple[int, int, int | None]]:
    """Each time column's rank and place, and the column with its fractions of a second."""
    times = {at: meaning.words for at, name in enumerate(names) if (meaning := meaning_of(name)).role == Role.TIME}
    fractions = {words[:-1]: at for at, words in times.items() if words and words[-1] in say.FRACTIONS}
    found = []
    for at, words in times.items():
        stem = words[:-1] if words and words[-1] in (*say.SECONDS, "s") else words
        partner = fractions.get(stem) if stem != words or not stem else None
        key = time_key(names[at])
        found.append((key[0] if key else _UNRANKED, at, partner))
    alone = [item for item in found if item[1] not in {partner for *_, partner in found[:_MOST_CLOCKS]}]
    return sorted(alone, key=lambda item: item[:2])[:_MOST_CLOCKS]


def whole_and_fraction(whole: Array, fraction: Array, per_second: float = 1e9) -> Array | None:
    """Seconds from the first whole one, or None if the two columns are no such pair."""
    known = np.isfinite(whole) & np.isfinite(fraction)
    if not known.any() or (whole[known] % 1).any() or not (np.abs(fraction[known]) < per_second).all():
        return None
    return whole - whole[known][0] + fraction / per_second


@dataclass(frozen=True)
class _Clock:
    time: Array
    unit: str | None
    column: int
    fraction_column: int | None = None

    @property
    def advances(self) -> bool:
        known = self.time[np.isfinite(self.time)]
        return bool(np.count_nonzero(known[1:] > known[:-1]) > 0.7 * max(len(known) - 1, 0))


def _read_clock(raw: Raw, names: Sequence[str], column: int, partner: int | None) -> _Clock:
    read = raw.read_time or (lambda column: (raw.take([column])[:, 0], None))
    time, unit = read(column)
    if partner is not None and not unit:
        per_second = say.FRACTIONS[meaning_of(names[partner]).words[-1]]
        if (joined := whole_and_fraction(time, read(partner)[0], per_second)) is not None:
            return _Clock(joined, "s", column, partner)
    return _Clock(time, unit or UNIT_NAMES.get("".join(meaning_of(names[column]).words[-1:])), column)


def _best_clock(raw: Raw, names: Sequence[str]) -> _Clock | DataError | None:
    """The most plainly named one that advances. If none does, a plainly named one stays, to be reported."""
    fallbacks: list[_Clock | DataError] = []
    for rank, column, partner in _candidates(tuple(names)):
        try:
            clock = _read_clock(raw, names, column, partner)
        except DataError as error:
            fallbacks += [error] if rank < _UNRANKED else []
            continue
        if clock.advances:
            return clock
        if rank < _UNRANKED or clock.time[-1] > clock.time[0]:
            fallbacks.append(clock)
    return fallbacks[0] if fallbacks else None


def find_clock(raw: Raw, names: Sequence[str]) -> None:
    """Give `raw` its times, if one of its columns has them."""
    if isinstance(clock := _best_clock(raw, names), DataError):
        raise clock
    if clock:
        raw.time, raw.time_unit = clock.time, clock.unit
        raw.time_column, raw.fraction_column = clock.column, clock.fraction_column


_KEPT_APART = re.compile(r"(^|[\W_])(gripper|cmd|command)([\W_\d]|$)", re.IGNORECASE)
_MOST_NAMED = 12
_EXPORTED = {Role.TIME, Role.JOINT, Role.GRIPPER}  # all that our own tables hold, whatever the names


def roles_of(raw: Raw, names: Sequence[str] | None) -> Roles:
    if raw.default and raw.holds != "a state":
        inner = set(raw.default)
        own = (meaning_of(name).role for name in names or [""] * raw.width)
        found = [
            Role.JOINT if at in inner and role != Role.GRIPPER else role or Role.OTHER for at, role in enumerate(own)
        ]
    elif names is None:
        found = [Role.JOINT] * raw.width
        with suppress(DataError):  # reading the chosen columns reports it
            found = unnamed_roles(raw.take(list(range(raw.width)))) if raw.holds == "anything" else found
    elif raw.holds == "joints":
        found = list(declared_roles(names).of)
    else:
        roles = assign_roles(
            raw.clues if raw.clues and names is raw.columns else names,
            raw.take,
            raw.text_columns,
            raw.holds == "a state",
        )
        if (roles.doubt or roles.guessed or {*roles.of} - _EXPORTED) and raw.is_our_export and raw.is_our_export():
            roles = Roles(tuple(Role.GRIPPER if role == Role.GRIPPER else Role.JOINT for role in roles.of))
        if raw.time_column is None or roles.of[raw.time_column] == Role.TIME:
            return roles
        found = list(roles.of)
    return Roles(tuple(Role.TIME if at == raw.time_column else role for at, role in enumerate(found)))


def in_short(names: Iterable[str]) -> list[str]:
    """Runs of numbered names as `actual_q_0 to actual_q_5`."""
    runs: dict[str, list[str]] = defaultdict(list)
    for name in names:
        runs[_name_pattern(name)].append(name)
    return [name for run in runs.values() for name in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]


def _name_pattern(name: str) -> str:
    return re.sub(r"\d+", "*", name)


def by_role(uses: Iterable[Use], most: int = _MOST_NAMED) -> dict[Role, str]:
    uses = list(uses)
    names = {role: [use.name for use in uses if use.role == role] for role in Role}
    return {role: listing(in_short(names[role]), most) for role in Role if names[role]}


def described(uses: Iterable[Use]) -> str:
    return "; ".join(f"{names} ({role.value})" for role, names in by_role(uses).items())


def _pattern(names: Sequence[str]) -> str:
    shapes = set(map(_name_pattern, names))
    return repr(shapes.pop()) if len(shapes) == 1 else ",".join(names)


def _grippers(raw: Raw, roles: Roles) -> list[int]:
    return [at for at in roles.columns(Role.GRIPPER) if at not in raw.text_columns]


def _stand_in(raw: Raw, names: Sequence[str], roles: Roles) -> list[int]:
    """With no measured joints: the commanded ones, or else the pose, since curves need not be a robot's."""
    commanded = [at for at in roles.columns(Role.COMMANDED) if meaning_of(names[at]).evidence]
    poses = roles.columns(Role.POSE) if roles.of.count(Role.POSE) > 1 else []
    if chosen := commanded or ([] if poses else roles.columns(Role.COMMANDED)):
        text = "are commanded, and no measured joints were found, so they were read in their place"
    elif chosen := [at for at in poses if not meaning_of(names[at]).commanded] or poses:
        text = "are a tool's pose, not joint angles. They were read as plain curves, which no robot can check or play"
    else:
        return _grippers(raw, roles)  # a hand with no arm
    raw.notes.append(("no joints", f"{listing(in_short(names[at] for at in chosen), 8)} {text}."))
    raw.doubtful = True
    return chosen


def _in_the_usual_messages(present: np.ndarray, chosen: list[int], published: bool) -> list[int]:
    """Joints in small messages of their own are a gripper's or a head's. A second publisher may add passive ones."""
    company = present[present.argmax(axis=0)][:, chosen].sum(axis=1)
    chosen = [at for at in chosen if company[at] > company[chosen].max() / 2]
    counts = present.sum(axis=0)
    typical = sorted(chosen, key=counts.__getitem__)[len(chosen) // 2]
    added = (counts < 0.8 * counts[typical]) & ~present[~present[:, typical]].any(axis=0)
    return [at for at in chosen if not (published and added[at])]


def default_columns(raw: Raw, given_names: Sequence[str] | None, roles: Roles) -> list[int]:
    names = given_names or numbered_joints(raw.width)
    if roles.doubt:
        sets = [[names[at] for at in columns] for columns in roles.doubt]
        raise DataError(
            f"{raw.place}: the measured joints may be {' or '.join(listing(in_short(it), 4) for it in sets[:6])}. "
            f"Choose with `joints`, like --joints {_pattern(sets[0])}."
        )
    if not (chosen := roles.columns(Role.JOINT) or _stand_in(raw, names, roles)):
        found = described(Use(name, role) for name, role in zip(names, roles.of, strict=True) if name)
        raise NoJoints(f"{raw.place}: none of {found} looks like a joint. If some are, name them with `joints`.")
    if roles.guessed:
        guessed = listing(in_short(names[at] for at in roles.guessed), 8)
        raw.notes.append(("guess", f"{guessed}: taken for joints, which their names do not say; `joints` chooses."))
        raw.doubtful |= len(roles.guessed) == len(chosen)
    if roles.second:
        second = listing(in_short(names[at] for at in roles.second), 8)
        raw.notes.append(("guess", f"{second}: taken for a second robot's joints; `joints` chooses."))
    grippers = _grippers(raw, roles)
    if raw.default:
        return sorted({*chosen, *grippers} & {*raw.default})
    chosen = sorted({*chosen, *(at for at in grippers if not _KEPT_APART.search(names[at]))})
    return chosen if raw.present is None else _in_the_usual_messages(raw.present, chosen, raw.senders is not None)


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


_COMMANDED = {"cmd", "command", "target", "desired", "goal", "action"}


def _held(values: Array, known: np.ndarray) -> Array:
    """Where a gripper says nothing, it stays as it last was."""
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def _column(raw: Raw, column: int) -> Array:
    return raw.take([column])[:, 0]


def _is_position(name: str) -> bool:
    return meaning_of(name).role == Role.GRIPPER or "/" not in name


def on_arm(gripper: str, joints: Sequence[str]) -> bool:
    sides = {word for joint in joints for word in words_of(joint)} & {"left", "right"}
    return not sides or side_of(gripper) in (None, *sides)


def find_grippers(raw: Raw, columns: Sequence[str], chosen: Sequence[int], joints: Sequence[str]) -> dict[str, Array]:
    """Each channel, with a value for every row. Measured ones come before commanded ones."""
    if all(map(is_gripper, joints)):
        return {}
    taken = set(chosen)
    found_at = {name: at for at, name in enumerate(columns) if at not in taken and is_gripper(name)}
    found_at = {name: at for name, at in found_at.items() if (not raw.clues or raw.clues[at]) and _is_position(name)}
    short = {short_name(name): at for name, at in found_at.items()}
    others = {
        name: partial(_column, raw, at) for name, at in (short if len(short) == len(found_at) else found_at).items()
    }
    inline = gripper_columns(joints)
    readers = {
        name: read for name, read in (raw.grippers or others).items() if name not in joints and on_arm(name, joints)
    }
    measured = {name: read for name, read in readers.items() if not _COMMANDED & set(words_of(name))}
    found, unread = {}, []
    for name, read in (measured if measured or inline else readers).items():
        try:
            values = read()
        except DataError:
            values = np.zeros(0)
        if np.isfinite(values).any():
            found[name] = _held(values, np.isfinite(values))
        else:
            unread.append(name)
    if unread:
        raw.notes.append(("gripper", f"{listing(unread, 3)} is not all numbers, so that gripper was left out."))
    return found
