"""Files of named arrays (NumPy, MATLAB, HDF5, zarr, and JSON by columns): list the arrays, and separate the recordings.

Each format's module fills a `Store` without reading any values. Recordings may lie under numbered keys, end to end,
or along a third axis. Within each recording, `fields` then chooses the array with the joints.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from robofot.data.layout import Layout
from robofot.errors import DataError
from robofot.io.columns.names import Evidence, Meaning, Role, meaning_of
from robofot.io.columns.objects import unclaimed
from robofot.io.columns.raw import TASK_KEYS, Entry, Field, Keys, NoJoints, Raw
from robofot.io.files import MAX_COLUMNS, Notes, check_shape
from robofot.io.formats.fields import choose_fields, from_choice, is_at, named_by
from robofot.io.options import ReadOptions

NAME_KEYS = re.compile(r"(?i)(joint|dof|motor|column|state|qpos)?[_ ]?(names?|labels|order)|columns|joints|header")
_RATE_KEYS = {"fps", "rate", "hz", "frequency", "freq", "fs", "control_freq", "sample_rate", "sampling_rate"}
_STEP_KEYS = {"dt", "ts", "timestep", "time_step", "sample_time", "control_dt"}
_EPISODE_KEY = re.compile(
    r"(?i)(demo(nstration)?|ep(isode)?|traj(ectory)?|trial|run|rollout|take|recording|seq|)[-_ ]?\d+"
)

_MAX_JOINTS = 512  # columns of an array of joints
_MAX_EPISODES = 100_000
_MAX_ARMS = 2  # a middle axis this short counts arms, and not samples
_MAX_POSE_LENGTH = 32  # a list this short may be one pose, and not one joint over time
_MAX_LOOSE_ITEMS = 20  # in a file with fewer names or rates than this, they apply to arrays in any group


def text_of(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def is_setting(key: str) -> bool:
    """Whether the key names a sample rate or a time step."""
    return key.casefold() in _RATE_KEYS | _STEP_KEYS


@dataclass(frozen=True, eq=False)
class _Stored:
    """An array of numbers that has not been read yet."""

    keys: Keys
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]

    @property
    def meaning(self) -> Meaning:
        return meaning_of("/".join(self.keys))

    def part(self, rows: Any, shape: tuple[int, ...]) -> "_Stored":
        return _Stored(self.keys, shape, lambda: self.read()[rows])

    def flattened(self) -> "_Stored":
        shape = self.shape[0], prod(self.shape[1:])
        return _Stored(self.keys, shape, lambda: self.read().reshape(shape))

    def transposed(self) -> "_Stored":
        return _Stored(self.keys, self.shape[::-1], lambda: self.read().T)


@dataclass(eq=False)
class Store:
    """What a file holds, by keys: arrays of numbers, lists of names, rates or time steps, and tasks."""

    place: str
    arrays: list[_Stored] = field(default_factory=list)
    names: dict[Keys, list[str]] = field(default_factory=dict)
    settings: dict[Keys, float] = field(default_factory=dict)
    tasks: dict[Keys, str] = field(default_factory=dict)
    robot: str | None = None
    notes: Notes = field(default_factory=list)

    def add(self, keys: Keys, shape: Sequence[int], read: Callable[[], np.ndarray]) -> None:
        """Add an array, without its axes of length 1. Arrays with more than three axes, such as videos, are ignored."""
        kept = tuple(size for size in shape if size != 1)

        def checked() -> np.ndarray:
            check_shape(f"{self.place}: {'/'.join(keys)}", kept)
            return np.reshape(read(), kept)

        if not kept and keys and is_setting(keys[-1]):
            self.settings[keys] = float(checked())
        elif 0 < len(kept) <= 3 and all(kept):
            self.arrays.append(_Stored(keys, kept, checked))

    def add_typed(self, keys: Keys, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> None:
        """Add an array of numbers, of names, or of records whose fields are either."""
        for part in dtype.names or ():
            inner = dtype[part]
            self.add_typed((*keys, part), (*shape, *inner.shape), inner.base, partial(lambda key: read()[key], part))
        if dtype.kind in "fiub":
            self.add(keys, shape, read)
        elif dtype.kind in "SUO" and keys and NAME_KEYS.fullmatch(keys[-1]) and 0 < prod(shape) <= MAX_COLUMNS:
            self.add_names(keys, read().ravel().tolist())
        elif dtype.kind in "SUO" and keys and keys[-1] in TASK_KEYS and prod(shape) == 1:
            self.add_task(keys, read().item())

    def add_task(self, keys: Keys, text: Any) -> None:
        if keys and keys[-1] in TASK_KEYS and isinstance(text, str | bytes) and text.strip():
            self.tasks[keys] = text_of(text).strip()

    def add_attributes(self, keys: Keys, attributes: Any) -> None:
        if not isinstance(attributes, dict):
            return
        for key, value in attributes.items():
            self.add_task((*keys, key), value)
            if isinstance(value, list):
                self.add_names((*keys, key), value)
            elif isinstance(value, int | float) and is_setting(key) and abs(value) < 1e9:
                self.settings[(*keys, key)] = value

    def add_names(self, keys: Keys, names: Sequence[Any]) -> None:
        if keys and NAME_KEYS.fullmatch(keys[-1]):
            self.names[keys] = list(map(text_of, names))

    def near(self, items: Mapping[Keys, Any], keys: Keys) -> Iterator[tuple[Keys, Any]]:
        """The items that may describe the array at `keys`, nearest first: in its group, above it, and elsewhere."""
        above = [(path, value) for path, value in items.items() if path[:-1] == keys[: len(path) - 1]]
        yield from sorted(above, key=lambda item: -len(item[0]))
        if len(items) < _MAX_LOOSE_ITEMS:
            yield from items.items()

    def task(self, keys: Keys) -> str | None:
        """The task that is stated nearest above the array at `keys`."""
        above = [path for path in self.tasks if path[:-1] == keys[: len(path) - 1]]
        return self.tasks[max(above, key=len)] if above else None

    def rate(self, keys: Keys) -> float | None:
        """The sample rate in Hz that the file states for the array at `keys`."""
        for path, value in self.near(self.settings, keys):
            if 1e-6 < value < 1e6:
                return float(value if path[-1].casefold() in _RATE_KEYS else 1 / value)
        return None


def _split_by_keys(arrays: Sequence[_Stored]) -> dict[Keys, list[_Stored]]:
    """The arrays of each episode under keys such as data/demo_0. Without such keys, all are under the empty key."""
    episodes: dict[Keys, list[_Stored]] = defaultdict(list)
    for array in arrays:
        keys = array.keys if len(array.shape) > 1 else array.keys[:-1]  # a numbered vector may be one joint
        depth = next((depth for depth, key in enumerate(keys, 1) if len(key) < 40 and _EPISODE_KEY.fullmatch(key)), 0)
        episode, inner = array.keys[:depth], array.keys[depth:]
        if episode and episode[-1].isdecimal():  # q/0 and t/0 are one episode's q and t
            episode, inner = episode[-1:], episode[:-1] + inner
        episodes[episode].append(replace(array, keys=inner))
    shared = episodes.pop((), [])
    if not episodes or any(array.meaning.evidence >= Evidence.JOINT and len(array.shape) > 1 for array in shared):
        return {(): list(arrays)}
    return {keys: [*own, *shared] for keys, own in episodes.items()}


def _ends(store: Store, arrays: Sequence[_Stored]) -> np.ndarray | None:
    """Where each episode ends, if the arrays hold the episodes end to end."""
    for array in arrays:
        key = "".join(array.keys[-1:]).casefold() if len(array.shape) == 1 else ""
        if key in ("episode_ends", "episode_lengths", "traj_lengths"):
            ends = np.nan_to_num(array.read()).clip(-1, 2**40).astype(int)
            ends = ends if key == "episode_ends" else ends.cumsum()
            lengths = {other.shape[0] for other in arrays}
            if key == "episode_ends" and ends[-1] not in lengths and ends[-1] + 1 in lengths:
                store.notes.append(("ends", "episode_ends was taken for each episode's last sample, not the next."))
                ends = ends + 1
            if (np.diff(np.r_[0, ends]) <= 0).any() or ends[-1] not in lengths:
                raise DataError(f"{store.place}: {key} does not rise to the length of any array. Copy it again.")
            return ends
        if key in ("episode_index", "episode_id", "episode", "demo_id"):
            return np.r_[np.flatnonzero(array.read()[1:] != array.read()[:-1]) + 1, array.shape[0]]
    return None


def _joint_score(topic: str | None, array: _Stored) -> int:
    """Higher for an array that is more likely to hold the joints."""
    if topic and is_at("/".join(array.keys), topic):
        return max(Evidence) + 1
    return -1 if array.keys and (array.meaning.role or array.meaning.commanded) else array.meaning.evidence


def _check_count(store: Store, count: int) -> None:
    if count > _MAX_EPISODES:
        raise DataError(f"{store.place}: holds {count:,} recordings, past the limit of {_MAX_EPISODES:,}. Split it.")


def _end_to_end(store: Store, arrays: Sequence[_Stored], ends: np.ndarray) -> list[list[_Stored]]:
    _check_count(store, len(ends))
    long = [array for array in arrays if array.shape[0] == ends[-1]]
    return [
        [array.part(slice(start, end), (end - start, *array.shape[1:])) for array in long]
        for start, end in pairwise([0, *ends.tolist()])
    ]


def _stacked(store: Store, arrays: Sequence[_Stored], topic: str | None) -> list[list[_Stored]]:
    """The episodes, if the likeliest array of joints has three axes."""
    score = partial(_joint_score, topic)
    stacks = [array for array in arrays if len(array.shape) == 3 and array.shape[2] <= _MAX_JOINTS]
    best = max(stacks, key=score, default=None)
    if not best or score(best) <= max((score(array) for array in arrays if len(array.shape) == 2), default=-1):
        return []
    count, length, _ = best.shape
    if length <= _MAX_ARMS < count:
        store.notes.append(("stack", f"{best.shape} was read as (samples, arms, joints)."))
        return [[array.flattened() if array.shape[:-1] == (count, length) else array for array in arrays]]
    timed = {array.shape[0] for array in arrays if len(array.shape) == 1 and array.meaning.role == Role.TIME}
    if count in timed and length not in timed:  # a matrix for each sample
        return []
    _check_count(store, count)
    if count > length:
        store.notes.append(("stack", f"{best.shape} was read as (recordings, samples, joints)."))
    stacked = [array for array in arrays if len(array.shape) > 1 and array.shape[0] == count]
    shared = [array for array in arrays if len(array.shape) == 1]
    return [[*(array.part(index, array.shape[1:]) for array in stacked), *shared] for index in range(count)]


def _split_by_rows(store: Store, arrays: Sequence[_Stored], topic: str | None) -> list[list[_Stored]]:
    """The episodes that lie end to end or along a third axis. Empty if the arrays hold neither."""
    whole = [replace(array, read=cache(array.read)) for array in arrays]
    ends = _ends(store, whole)
    return _stacked(store, whole, topic) if ends is None else _end_to_end(store, whole, ends)


def _is_transposed(array: _Stored, lengths: set[int], widths: set[int]) -> bool:
    """Whether the samples are in columns, as is common in MATLAB.

    The `lengths` of other arrays and the `widths` of lists of names decide, or else the axis along which it is smooth.
    """
    rows, columns = array.shape
    if rows in lengths or columns in widths or rows >= columns or rows > _MAX_JOINTS:
        return False
    if columns in lengths or rows in widths or columns > _MAX_JOINTS:
        return True
    with np.errstate(all="ignore"):
        values = array.read().astype(float)
        down, across = (np.nan_to_num(np.abs(np.diff(values, axis=axis))).mean() for axis in (0, 1))
    return bool(across < down / 2)


def _fields(store: Store, arrays: Sequence[_Stored], prefix: Keys) -> tuple[list[Field], set[Field]]:
    """The arrays that may run over time, with their samples in rows; and those among them that were transposed."""
    lengths = {array.shape[0] for array in arrays if len(array.shape) == 1 and array.meaning.role == Role.TIME}
    lengths |= {array.shape[0] for array in arrays if len(array.shape) == 2 and array.shape[0] > array.shape[1]}
    fields, transposed = [], set()
    for array in arrays:
        if len(array.shape) == 1:
            fields.append(Field(array.keys, array.shape[0], None, array.read))
        elif len(array.shape) == 2:
            name_lists = [names for _, names in store.near(store.names, (*prefix, *array.keys))]
            is_transposed = _is_transposed(array, lengths, set(map(len, name_lists)))
            upright = array.transposed() if is_transposed else array
            length, width = upright.shape
            names = next((names for names in name_lists if len(names) == width), None)
            fields.append(named_by(Field(array.keys, length, width, upright.read), names))
            if is_transposed:
                transposed.add(fields[-1])
    longest = max((item.length for item in fields), default=0)
    # A short vector is a setting, such as the joint limits.
    kept = [item for item in fields if (item.width <= _MAX_JOINTS if item.width else item.length >= longest / 2)]
    if not kept and (wide := [item for item in fields if item.width]):
        raise NoJoints(
            f"{store.place}: has {wide[0].width:,} columns, past the limit of {_MAX_JOINTS} for an array of joints. "
            "Save the joints alone."
        )
    return kept, transposed


def _are_poses(fields: Sequence[Field]) -> bool:
    """Whether these are single poses such as home/angles and pick/angles: short, and under keys that name no joint."""
    parents = [meaning_of("/".join(item.keys[:-1])) for item in fields]
    if any(parent.evidence or parent.identity for parent in parents):
        return False
    return len({item.keys[-1:] for item in fields}) == 1 and fields[0].length <= _MAX_POSE_LENGTH


def _raw(store: Store, arrays: Sequence[_Stored], prefix: Keys, label: str, options: ReadOptions) -> Raw:
    place = f"{store.place}: {label}" if label else store.place
    fields, transposed = _fields(store, arrays, prefix)
    choice = choose_fields(place, unclaimed(fields, options), options.topic)
    raw = from_choice(place, choice, notes=list(store.notes), task=store.task((*prefix, *choice.fields[0].keys)))
    raw.layout = Layout(robot=store.robot)
    stacks = [array.flattened() for array in arrays if len(array.shape) == 3 and prod(array.shape[1:]) <= _MAX_JOINTS]
    raw.fields = [*fields, *(Field(array.keys, array.shape[0], array.shape[1], array.read) for array in stacks)]
    if raw.time is None and not choice.fields[0].width and not options.topic:
        if len(choice.fields) == 1:
            raise NoJoints(f"{place}: has one row of numbers, and no motion. Give several samples, a row for each.")
        if _are_poses(choice.fields):
            raise NoJoints(f"{place}: holds single poses under names, and no motion. Give a list of samples.")
    if choice.fields[0] in transposed:
        raw.notes.append(("sideways", "its samples lie in columns, so the array was transposed."))
    rate = store.rate((*prefix, *choice.fields[0].keys))
    if raw.time is None and not options.rate and rate:
        raw.time, raw.time_unit = np.arange(choice.fields[0].length) / rate, "s"
    return raw


def entries_of(store: Store, name: str, options: ReadOptions) -> list[Entry]:
    """An entry for each recording in the store. A single one is called `name`, and several are named below that."""
    found: list[tuple[str, Keys, Sequence[_Stored]]] = []
    groups = _split_by_keys(store.arrays)
    last_key_is_unique = len({keys[-1:] for keys in groups}) == len(groups)
    for keys, arrays in groups.items():
        label = "/".join(keys[-1:] if last_key_is_unique else keys)
        episodes = _split_by_rows(store, arrays, options.topic)
        digits = len(str(len(episodes)))
        for index, episode in enumerate(episodes):
            found.append((f"{label}/episode_{index:0{digits}d}".lstrip("/"), keys, episode))
        if not episodes:
            found.append((label, keys, arrays))
    entries = []
    for label, keys, members in found:
        full_name = f"{name}/{label}".strip("/") if len(found) > 1 else name
        entries.append(Entry(full_name, partial(_raw, store, members, keys, label, options)))
    return entries
