"""Recordings that keep each quantity under a key of its own, as JSON, NumPy, MATLAB, HDF5 and zarr do.

What a file of arrays holds, before any of it is read.

Telling apart the recordings that share a file of arrays.

From a file's arrays to its recordings, with the samples in rows.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from robofot.data.layout import is_gripper
from robofot.data.trajectory import Array
from robofot.errors import DataError, listing, suggestion
from robofot.io.columns import names as say
from robofot.io.columns.names import Evidence, Meaning, Role, meaning_of
from robofot.io.columns.raw import Entry, NoJoints, Raw, Use
from robofot.io.columns.roles import assign_roles, declared_roles
from robofot.io.columns.selection import described, find_clock
from robofot.io.files import MAX_COLUMNS, check_shape, check_width
from robofot.io.options import ReadOptions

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
    for entry in fields:
        short = entry.keys[-1] if is_gripper(entry.keys[-1]) else ".".join(entry.keys[-2:])
        if meaning_of(entry.path).role == Role.GRIPPER and (entry.width or 1) <= _WIDEST_GRIPPER:
            name = ".".join(entry.keys) if meaning_of(entry.path).commanded or not is_gripper(short) else short
            name = ".".join(entry.keys) if {name, f"{name}_0"} & {*found} else name
            found |= {name + f"_{i}" * bool(entry.width): partial(_channel, entry, i) for i in range(entry.width or 1)}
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
    shared, names = set.intersection(*(set(entry.keys) for entry in fields)), []
    for entry in fields:
        stem = "_".join(key for key in entry.keys if key not in shared)
        names += [f"{stem}_{name}" for name in entry.names or range(entry.width or 0)]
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


NAME_KEYS = re.compile(r"(?i)(joint|dof|motor|column|state|qpos)?[_ ]?(names?|labels|order)|columns|joints|header")
_RATE_KEYS = {"fps", "rate", "hz", "frequency", "freq", "fs", "control_freq", "sample_rate", "sampling_rate"}
_STEP_KEYS = {"dt", "ts", "timestep", "time_step", "sample_time", "control_dt"}
WIDEST = 512  # columns of an array of joints


def is_setting(key: str) -> bool:
    return key.casefold() in _RATE_KEYS | _STEP_KEYS


@dataclass(frozen=True, eq=False)
class Stored:
    """An array of numbers that has not been read yet."""

    keys: Keys
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]

    @property
    def meaning(self) -> Meaning:
        return meaning_of("/".join(self.keys))

    def part(self, rows: Any, shape: tuple[int, ...]) -> "Stored":
        return Stored(self.keys, shape, lambda: self.read()[rows])

    def side_by_side(self) -> "Stored":
        shape = self.shape[0], prod(self.shape[1:])
        return Stored(self.keys, shape, lambda: self.read().reshape(shape))

    def turned(self) -> "Stored":
        return Stored(self.keys, self.shape[::-1], lambda: self.read().T)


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
                self.facts.update({(*keys, key): value})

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


_MOST_IN_A_POSE = 32  # joints


def _is_sideways(array: Stored, counts: set[int], widths: set[int]) -> bool:
    """Whether its samples are in columns, as in much MATLAB. A clock or names tell, or else which way it is smooth."""
    rows, columns = array.shape
    if rows in counts or columns in widths or rows >= columns or rows > WIDEST:
        return False
    if columns in counts or rows in widths or columns > WIDEST:
        return True
    with np.errstate(all="ignore"):
        down, across = (np.nan_to_num(np.abs(np.diff(array.read().astype(float), axis=axis))).mean() for axis in (0, 1))
    return bool(across < down / 2)


def _fields(store: Store, arrays: Sequence[Stored], prefix: Keys) -> tuple[list[Field], set[Field]]:
    """Also, those that were turned."""
    clocks = {it.shape[0] for it in arrays if len(it.shape) == 1 and it.meaning.role == Role.TIME}
    lengths = Counter(it.shape[0] for it in arrays if len(it.shape) == 2 and it.shape[0] > it.shape[1])
    fields, turned = [], set()
    for array in arrays:
        lists = [names for _, names in store.near(store.names, (*prefix, *array.keys))]
        if len(array.shape) == 1:
            fields.append(Field(array.keys, array.shape[0], None, array.read))
        elif len(array.shape) == 2:
            sideways = _is_sideways(array, clocks | {*lengths}, set(map(len, lists)))
            upright = array.turned() if sideways else array
            own = Field(array.keys, upright.shape[0], upright.shape[1], upright.read)
            fields.append(named_by(own, next((names for names in lists if len(names) == own.width), None)))
            turned |= {fields[-1]} if sideways else set()
    longest = max((it.length for it in fields), default=0)
    settings = [it for it in fields if not it.width and it.length < longest / 2]
    return [it for it in fields if (it.width or 0) <= WIDEST and it not in settings], turned


def _are_poses(fields: Sequence[Field]) -> bool:
    """Short lists like home/angles and pick/angles, whose keys name no joints."""
    unnamed = all(not (it := meaning_of("/".join(field.keys[:-1]))).evidence and not it.identity for field in fields)
    return unnamed and len({field.keys[-1:] for field in fields}) == 1 and fields[0].length <= _MOST_IN_A_POSE


def _raw(store: Store, arrays: Sequence[Stored], prefix: Keys, label: str, options: ReadOptions) -> Raw:
    place = f"{store.place}: {label}" if label else store.place
    fields, turned = _fields(store, arrays, prefix)
    choice = choose_fields(place, fields, options.topic)
    raw = from_choice(place, choice, notes=list(store.notes))
    if raw.time is None and not choice.fields[0].width and not options.topic:
        if len(choice.fields) == 1:
            raise NoJoints(f"{place}: has one row of numbers, and no motion. Give several samples, a row for each.")
        if _are_poses(choice.fields):
            raise NoJoints(f"{place}: holds single poses under names, and no motion. Give a list of samples.")
    if choice.fields[0] in turned:
        raw.notes.append(("sideways", "its samples lie in columns, so the array was turned."))
    if raw.time is None and not options.rate and (rate := store.rate((*prefix, *choice.fields[0].keys))):
        raw.time, raw.time_unit = np.arange(choice.fields[0].length) / rate, "s"
    return raw


def entries_of(store: Store, name: str, options: ReadOptions) -> list[Entry]:
    """A file with one recording gives it `name`."""
    found: list[tuple[str, Keys, Sequence[Stored]]] = []
    groups = by_keys(store.arrays)
    short = len({keys[-1:] for keys in groups}) == len(groups)
    for keys, arrays in groups.items():
        label, parts = "/".join(keys[-1:] if short else keys), by_rows(store, arrays, options.topic)
        labels = (f"{label}/episode_{index:0{len(str(len(parts)))}d}".lstrip("/") for index in range(len(parts)))
        found += [(own, keys, part) for own, part in zip(labels, parts, strict=True)] or [(label, keys, arrays)]
    return [
        Entry(
            f"{name}/{label}".strip("/") if len(found) > 1 else name, partial(_raw, store, arrays, keys, label, options)
        )
        for label, keys, arrays in found
    ]
