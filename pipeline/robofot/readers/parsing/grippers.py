"""Finding the gripper beside the chosen joints."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from robofot.curves.grippers import gripper_columns, is_gripper, side_of, words_of
from robofot.curves.trajectory import Array
from robofot.errors import DataError, listing
from robofot.readers.parsing.columns import short_name
from robofot.readers.parsing.meanings import Role, meaning_of
from robofot.readers.parsing.raw import Raw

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
