"""Telling apart the recordings that share a file of arrays."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from robofot.errors import DataError
from robofot.readers.parsing.fields import Field, Keys
from robofot.readers.parsing.meanings import Evidence
from robofot.readers.parsing.stores import WIDEST, Store, Stored

_EPISODE = re.compile(r"(?i)(demo(nstration)?|ep(isode)?|traj(ectory)?|trial|run|rollout|take|recording|seq|)[-_ ]?\d+")
_MOST_EPISODES = 100_000
_MOST_ARMS = 2
_CHOSEN = len(Evidence)  # more than any name says


def by_keys(arrays: Sequence[Stored]) -> dict[Keys, list[Stored]]:
    """Under data/demo_0, traj_1 and their like; or all under no key."""
    episodes: dict[Keys, list[Stored]] = defaultdict(list)
    for array in arrays:
        keys = array.keys if len(array.shape) > 1 else array.keys[:-1]  # a row under a number may be one joint's
        at = next((at for at, key in enumerate(keys, 1) if len(key) < 40 and _EPISODE.fullmatch(key)), 0)
        if at and keys[at - 1].isdecimal():
            episodes[array.keys[at - 1 : at]].append(replace(array, keys=array.keys[: at - 1] + array.keys[at:]))
        else:
            episodes[array.keys[:at]].append(replace(array, keys=array.keys[at:]))
    loose = episodes.pop((), [])
    if not episodes or any(array.meaning.evidence >= Evidence.JOINT and len(array.shape) > 1 for array in loose):
        return {(): list(arrays)}
    return {keys: [*own, *loose] for keys, own in episodes.items()}


def _ends(store: Store, arrays: Sequence[Stored]) -> np.ndarray | None:
    """Where each episode ends, in arrays that hold them end to end."""
    for array in arrays:
        key = "".join(array.keys[-1:]).casefold() if len(array.shape) == 1 else ""
        if key in ("episode_ends", "episode_lengths", "traj_lengths"):
            ends = np.nan_to_num(array.read()).clip(-1, 2**40).astype(int)
            ends = ends if key == "episode_ends" else ends.cumsum()
            if (np.diff(np.r_[0, ends]) <= 0).any() or ends[-1] not in {it.shape[0] for it in arrays}:
                raise DataError(f"{store.place}: {key} does not rise to the length of any array. Copy it again.")
            return ends
        if key in ("episode_index", "episode_id", "episode", "demo_id"):
            return np.r_[np.flatnonzero(array.read()[1:] != array.read()[:-1]) + 1, array.shape[0]]
    return None


def _worth(topic: str | None, array: Stored) -> int:
    """How likely it is to hold the joints."""
    if topic and Field(array.keys, 0, None, array.read).is_at(topic):
        return _CHOSEN
    return -1 if array.keys and (array.meaning.role or array.meaning.commanded) else array.meaning.evidence


def _check_count(store: Store, count: int) -> None:
    if count > _MOST_EPISODES:
        raise DataError(f"{store.place}: holds {count:,} recordings, past the limit of {_MOST_EPISODES:,}. Split it.")


def _end_to_end(store: Store, arrays: Sequence[Stored], ends: np.ndarray) -> list[list[Stored]]:
    _check_count(store, len(ends))
    long = [array for array in arrays if array.shape[0] == ends[-1]]
    return [
        [array.part(slice(start, end), (end - start, *array.shape[1:])) for array in long]
        for start, end in pairwise([0, *ends.tolist()])
    ]


def _stacked(store: Store, arrays: Sequence[Stored], topic: str | None) -> list[list[Stored]]:
    worth = partial(_worth, topic)
    best = max((it for it in arrays if len(it.shape) == 3 and it.shape[2] <= WIDEST), key=worth, default=None)
    if not best or worth(best) <= max((worth(it) for it in arrays if len(it.shape) == 2), default=-1):
        return []
    count, length, _ = best.shape
    if length <= _MOST_ARMS < count:
        store.notes.append(("stack", f"{best.shape} was read as (samples, arms, joints)."))
        return [[it.side_by_side() if it.shape[:2] == (count, length) and it.shape[2:] else it for it in arrays]]
    _check_count(store, count)
    if count > length:
        store.notes.append(("stack", f"{best.shape} was read as (recordings, samples, joints)."))
    stacked = [array for array in arrays if len(array.shape) > 1 and array.shape[0] == count]
    shared = [array for array in arrays if len(array.shape) == 1]
    return [[*(array.part(index, array.shape[1:]) for array in stacked), *shared] for index in range(count)]


def by_rows(store: Store, arrays: Sequence[Stored], topic: str | None) -> list[list[Stored]]:
    """Episodes that lie end to end, or are stacked along a third axis. With neither, there are none."""
    whole = [replace(array, read=cache(array.read)) for array in arrays]
    ends = _ends(store, whole)
    return _stacked(store, whole, topic) if ends is None else _end_to_end(store, whole, ends)
