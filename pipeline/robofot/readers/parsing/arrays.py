"""From a file's arrays by their keys to its recordings: episodes are told apart, and samples put in rows."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from robofot.errors import DataError
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.fields import Field, Keys, choose_fields, from_choice, named_by
from robofot.readers.parsing.limits import MAX_COLUMNS, check_shape
from robofot.readers.parsing.meanings import Evidence, Role, meaning_of
from robofot.readers.parsing.raw import Entry, NoJoints, Raw

NAME_KEYS = re.compile(r"(?i)(joint|dof|motor|column|state|qpos)?[_ ]?(names?|labels|order)|columns|joints|header")
_EPISODE = re.compile(r"(?i)(demo(nstration)?|ep(isode)?|traj(ectory)?|trial|run|rollout|take|recording|seq|)[-_ ]?\d+")
_RATE_KEYS = {
    "fps",
    "rate",
    "hz",
    "frequency",
    "freq",
    "fs",
    "control_freq",
    "sample_rate",
    "sampling_rate",
    "frame_rate",
}
_STEP_KEYS = {"dt", "ts", "timestep", "time_step", "sample_time", "control_dt"}
_WIDEST = 512  # columns of an array of joints


def is_setting(key: str) -> bool:
    return key.casefold() in _RATE_KEYS | _STEP_KEYS


@dataclass(frozen=True, eq=False)
class Stored:
    """An array of numbers that has not been read yet."""

    keys: Keys
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]

    def part(self, rows: Any, shape: tuple[int, ...]) -> "Stored":
        return Stored(self.keys, shape, lambda: self.read()[rows])


@dataclass(eq=False)
class Store:
    """What a file holds: arrays of numbers, lists of names, and single numbers, each by its keys."""

    place: str
    arrays: list[Stored] = field(default_factory=list)
    names: dict[Keys, list[str]] = field(default_factory=dict)
    facts: dict[Keys, float] = field(default_factory=dict)
    notes: list[tuple[str, str]] = field(default_factory=list)

    def add(self, keys: Keys, shape: Sequence[int], read: Callable[[], np.ndarray]) -> None:
        """Dimensions of 1 are dropped. Pictures and their like are passed over."""
        kept = tuple(size for size in shape if size != 1)

        def checked() -> np.ndarray:
            check_shape(f"{self.place}: {'/'.join(keys)}", kept)
            return np.reshape(read(), kept)

        if not kept and keys and is_setting(keys[-1]):
            self.facts[keys] = float(checked())
        elif 0 < len(kept) <= 3 and all(kept):
            self.arrays.append(Stored(keys, kept, checked))

    def add_typed(self, keys: Keys, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> None:
        """Numbers, names, or records whose parts are either."""
        for part in dtype.names or ():
            inner = dtype[part]
            self.add_typed((*keys, part), (*shape, *inner.shape), inner.base, partial(lambda key: read()[key], part))
        if dtype.kind in "fiub":
            self.add(keys, shape, read)
        elif dtype.kind in "SUO" and keys and NAME_KEYS.fullmatch(keys[-1]) and 0 < prod(shape) <= MAX_COLUMNS:
            self.add_names(keys, read().ravel().tolist())

    def add_attributes(self, keys: Keys, attributes: Any) -> None:
        for key, value in attributes.items() if isinstance(attributes, dict) else ():
            if isinstance(value, list):
                self.add_names((*keys, key), value)
            elif isinstance(value, int | float) and is_setting(key) and abs(value) < 1e9:
                self.facts[(*keys, key)] = value

    def add_names(self, keys: Keys, names: Sequence[Any]) -> None:
        if keys and NAME_KEYS.fullmatch(keys[-1]):
            self.names[keys] = [it.decode("utf-8", "replace") if isinstance(it, bytes) else str(it) for it in names]

    def near(self, known: Mapping[Keys, Any], keys: Keys) -> Iterator[tuple[Keys, Any]]:
        """Those that lie with `keys` or above first."""
        above = [item for item in known.items() if item[0][:-1] == keys[: len(item[0]) - 1]]
        yield from sorted(above, key=lambda item: -len(item[0]))
        yield from known.items() if len(known) < 20 else ()

    def rate(self, keys: Keys) -> float | None:
        for at, value in self.near(self.facts, keys):
            if 1e-6 < value < 1e6:
                return float(value if at[-1].casefold() in _RATE_KEYS else 1 / value)
        return None


def _is_sideways(array: Stored, counts: set[int], widths: set[int]) -> bool:
    """Whether its samples are in columns, as in much MATLAB. A clock or names tell, or else which way it is smooth."""
    rows, columns = array.shape
    if rows in counts or columns in widths or rows >= columns or rows > _WIDEST:
        return False
    if columns in counts or rows in widths or columns > _WIDEST:
        return True
    with np.errstate(all="ignore"):
        down, across = (np.nan_to_num(np.abs(np.diff(array.read().astype(float), axis=axis))).mean() for axis in (0, 1))
    return bool(across < down / 2)


def _fields(store: Store, arrays: Sequence[Stored], prefix: Keys) -> tuple[list[Field], set[Field]]:
    """Also, those that were turned."""
    clocks = {it.shape[0] for it in arrays if len(it.shape) == 1 and meaning_of("/".join(it.keys)).role == Role.TIME}
    lengths = Counter(it.shape[0] for it in arrays if len(it.shape) == 2 and it.shape[0] > it.shape[1])
    fields, turned = [], set()
    for array in arrays:
        lists = [names for _, names in store.near(store.names, (*prefix, *array.keys))]
        if len(array.shape) == 1:
            fields.append(Field(array.keys, array.shape[0], None, array.read))
        elif len(array.shape) == 2:
            sideways = _is_sideways(array, clocks | {*lengths}, set(map(len, lists)))
            length, width = array.shape[::-1] if sideways else array.shape
            own = Field(array.keys, length, width, (lambda it=array: it.read().T) if sideways else array.read)  # type: ignore[misc]
            fields.append(named_by(own, next((names for names in lists if len(names) == width), None)))
            turned |= {fields[-1]} if sideways else set()
    longest = max((it.length for it in fields), default=0)
    settings = [it for it in fields if not it.width and it.length < longest / 2]
    return [it for it in fields if (it.width or 0) <= _WIDEST and it not in settings], turned


def _raw(store: Store, arrays: Sequence[Stored], prefix: Keys, label: str, options: ReadOptions) -> Raw:
    place = f"{store.place}: {label}" if label else store.place
    fields, turned = _fields(store, arrays, prefix)
    choice = choose_fields(place, fields, options.topic)
    raw = from_choice(place, choice, notes=list(store.notes))
    if raw.time is None and len(choice.fields) == 1 and not choice.fields[0].width and not options.topic:
        raise NoJoints(f"{place}: has one row of numbers, and no times. Give an array (samples, joints).")
    if choice.fields[0] in turned:
        raw.notes.append(("sideways", "its samples lie in columns, so the array was turned."))
    if raw.time is None and not options.rate and (rate := store.rate((*prefix, *choice.fields[0].keys))):
        raw.time, raw.time_unit = np.arange(choice.fields[0].length) / rate, "s"
    return raw


def _by_keys(arrays: Sequence[Stored]) -> dict[Keys, list[Stored]]:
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
    if not episodes or any(
        meaning_of("/".join(it.keys)).evidence >= Evidence.JOINT and len(it.shape) > 1 for it in loose
    ):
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


def _by_rows(store: Store, arrays: Sequence[Stored], topic: str | None) -> list[list[Stored]]:
    """Episodes that lie end to end, or are stacked along a third axis. With neither, there are none."""
    whole = [replace(array, read=cache(array.read)) for array in arrays]
    if (ends := _ends(store, whole)) is not None:
        long = [array for array in whole if array.shape[0] == ends[-1]]
        spans = pairwise([0, *ends.tolist()])
        return [[it.part(slice(start, end), (end - start, *it.shape[1:])) for it in long] for start, end in spans]

    def worth(array: Stored) -> int:
        meaning = meaning_of("/".join(array.keys))
        chosen = topic and Field(array.keys, 0, None, array.read).is_at(topic)
        return 9 if chosen else -1 if meaning.role or meaning.commanded else meaning.evidence

    stacks = [array for array in whole if len(array.shape) == 3 and array.shape[2] <= _WIDEST]
    if not stacks or worth(best := max(stacks, key=worth)) <= max(
        (worth(it) for it in whole if len(it.shape) == 2), default=-1
    ):
        return []
    count = best.shape[0]
    if count > 100_000:
        raise DataError(f"{store.place}: stacks {count:,} recordings, past the limit of 100,000. Split the file.")
    if count > best.shape[1]:
        store.notes.append(("stack", f"{best.shape} was read as (recordings, samples, joints)."))
    stacked = [it for it in whole if len(it.shape) > 1 and it.shape[0] == count]
    shared = [it for it in whole if len(it.shape) == 1]
    return [[*(it.part(index, it.shape[1:]) for it in stacked), *shared] for index in range(count)]


def entries_of(store: Store, name: str, options: ReadOptions) -> list[Entry]:
    """A file with one recording gives it `name`."""
    found: list[tuple[str, Keys, Sequence[Stored]]] = []
    groups = _by_keys(store.arrays)
    short = len({keys[-1:] for keys in groups}) == len(groups)
    for keys, arrays in groups.items():
        label, parts = "/".join(keys[-1:] if short else keys), _by_rows(store, arrays, options.topic)
        labels = (f"{label}/episode_{index:0{len(str(len(parts)))}d}".lstrip("/") for index in range(len(parts)))
        found += [(own, keys, part) for own, part in zip(labels, parts, strict=True)] or [(label, keys, arrays)]
    return [
        Entry(
            f"{name}/{label}".strip("/") if len(found) > 1 else name, partial(_raw, store, arrays, keys, label, options)
        )
        for label, keys, arrays in found
    ]
