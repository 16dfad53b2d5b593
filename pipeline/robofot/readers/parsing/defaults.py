"""The columns that are read when the user names none, and the notice of what was left out."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from robofot.curves.trajectory import numbered_joints
from robofot.errors import DataError, listing
from robofot.readers.parsing.meanings import Role, meaning_of
from robofot.readers.parsing.raw import NoJoints, Raw, Use
from robofot.readers.parsing.roles import Roles, assign_roles, declared_roles
from robofot.readers.parsing.signals import unnamed_roles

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
        runs[_starred(name)].append(name)
    return [name for run in runs.values() for name in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]


def _starred(name: str) -> str:
    return re.sub(r"\d+", "*", name)


def by_role(uses: Iterable[Use], most: int = _MOST_NAMED) -> dict[Role, str]:
    uses = list(uses)
    names = {role: [use.name for use in uses if use.role == role] for role in Role}
    return {role: listing(in_short(names[role]), most) for role in Role if names[role]}


def described(uses: Iterable[Use]) -> str:
    return "; ".join(f"{names} ({role.value})" for role, names in by_role(uses).items())


def _pattern(names: Sequence[str]) -> str:
    shapes = set(map(_starred, names))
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
