"""A list of records, one for each sample, as JSON, YAML and ROS messages have them.

Finding the recordings in parsed JSON or YAML: by samples, by columns, or several of either.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.io.columns.names import Evidence, Role, meaning_of
from robofot.io.columns.raw import Entry, NoJoints, Raw, from_messages, numbers
from robofot.io.columns.values import is_number, parse_times
from robofot.io.files import MAX_COLUMNS, check_depth, check_shape, check_width
from robofot.io.formats.arrays import (
    NAME_KEYS,
    Choice,
    Field,
    Keys,
    Store,
    add_company,
    choose_fields,
    entries_of,
    from_choice,
    home_of,
    named_by,
)
from robofot.io.options import ReadOptions

_SURVEYED = 20  # records whose keys are looked at
_ITEM_NAMES = ("name", "joint_name", "joint", "id")


def _label(item: Any, index: int) -> str:
    """An item of a list goes by its name, if it has one."""
    names = (item.get(key) for key in _ITEM_NAMES) if isinstance(item, dict) else ()
    return next((name for name in names if isinstance(name, str)), str(index))


def follow(record: Any, keys: Keys) -> Any:
    for key in keys:
        if isinstance(record, list):
            record = next((item for index, item in enumerate(record) if _label(item, index) == key), None)
        else:
            record = record.get(key) if isinstance(record, dict) else None
    return record


def is_numeric(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, str) and is_number(value))


def is_row(value: Any) -> bool:
    return isinstance(value, list) and any(map(is_numeric, value)) and not isinstance(value[0], list | dict)


def is_names(key: str, value: Any) -> bool:
    words = isinstance(value, list) and value and all(isinstance(it, str) and not is_number(it) for it in value)
    return bool(words and NAME_KEYS.fullmatch(key))


def leaves(value: Any, place: str, keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """Single values and flat lists, with the keys that lead to them."""
    check_depth(place, len(keys))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, place, (*keys, key))
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        for index, item in enumerate(value[:64]):
            yield from leaves(item, place, (*keys, _label(item, index)))
    else:
        yield keys, value


class Samples:
    def __init__(self, place: str, records: Sequence[Any], lines: Sequence[int] | None = None) -> None:
        self.place, self.records, self.lines = place, records, lines
        self.examples: dict[Keys, Any] = {}
        for record in records[:_SURVEYED]:
            for keys, value in leaves(record, place):
                if keys and self.examples.get(keys) in (None, []):
                    self.examples[keys] = value
            check_width(place, len(self.examples))

    def where(self, index: int) -> str:
        return f"{self.place}, " + (f"line {self.lines[index]}" if self.lines else f"record {index}")

    def at(self, keys: Keys) -> list[Any]:
        return [follow(record, keys) for record in self.records]

    def _read(self, keys: Keys, width: int | None) -> Array:
        rows = self.at(keys) if width else [[value] for value in self.at(keys)]
        check_shape(self.place, (len(rows), width or 1))
        for index, row in enumerate(rows):
            if row is None or row == []:
                rows[index] = [None] * (width or 1)
            elif not isinstance(row, list) or len(row) != (width or 1):
                raise DataError(f"{self.where(index)}: {'.'.join(keys)} has another length than before. Mend it.")
        return numbers(Raw(self.place, 0, np.zeros, lines=self.lines), rows, list(range(width or 1)))

    def _times(self, keys: Keys) -> tuple[Array, str | None]:
        cells = ["" if value is None else str(value) for value in self.at(keys)]
        return parse_times(self.place, cells, self.lines or range(len(cells)))

    def names_for(self, keys: Keys) -> Keys | None:
        """The nearest list of names beside or above a list of as many numbers."""
        lists = [
            at
            for at, value in self.examples.items()
            if is_names(at[-1], value) and at[:-1] == keys[: len(at) - 1] and len(value) == len(self.examples[keys])
        ]
        return max(lists, key=len, default=None)

    def fields(self, shared_names: Sequence[str] | None) -> Iterator[Field]:
        for keys, value in self.examples.items():
            if is_row(value) and len(value) <= MAX_COLUMNS:
                field = Field(keys, len(self.records), len(value), partial(self._read, keys, len(value)))
                named = self.names_for(keys)
                yield named_by(field, self.examples[named] if named else shared_names)
            elif is_numeric(value) or (isinstance(value, str) and meaning_of("/".join(keys)).role == Role.TIME):
                read = partial(self._read, keys, None)
                yield Field(keys, len(self.records), None, read, read_time=partial(self._times, keys))

    def _with_names(self, field: Field, names_at: Keys) -> Raw:
        """Each message may name other joints."""
        messages, senders, node = [], [], names_at[:-1]
        for index, (names, row) in enumerate(zip(self.at(names_at), self.at(field.keys), strict=True)):
            if row and not (isinstance(row, list) and isinstance(names, list) and len(row) == len(names)):
                raise DataError(f"{self.where(index)}: {'.'.join(field.keys)} and its names differ in length. Mend it.")
            messages.append(dict(zip(map(str, names), row, strict=True)) if row else {})
            if "..." in messages[-1]:
                raise DataError(f"{self.where(index)}: its lists were shortened. Echo the topic with --full-length.")
            record = self.records[index]
            frame, speeds = (follow(record, (*node, *keys)) for keys in (("header", "frame_id"), ("velocity",)))
            senders.append((tuple(messages[-1]), str(frame), bool(speeds)))
        return from_messages(self.place, messages, lines=self.lines, holds="joints", senders=senders)

    def _by_keys(self, parent: Keys, choice: Choice) -> Raw:
        """Joints that are keys of one object. A record may lack some."""
        clocks = {it.keys[-1] for it, role in choice.roles.items() if role == Role.TIME and it.keys[:-1] == parent}
        nodes = [node if isinstance(node, dict) else {} for node in self.at(parent)]
        messages = [{key: value for key, value in it.items() if key not in clocks} for it in nodes] if clocks else nodes
        raw = from_messages(self.place, messages, lines=self.lines)
        names = raw.columns or ()
        first = {name: next((it[name] for it in messages if it.get(name) is not None), None) for name in names}
        raw.text_columns = frozenset(
            at for at, name in enumerate(names) if isinstance(first[name], bool) or not is_numeric(first[name])
        )
        if parent and meaning_of("/".join(parent)).evidence >= Evidence.JOINT:
            raw.holds = "joints"
        raw.clues = ["/".join((*parent, name)) for name in names]
        return raw

    def raw(self, options: ReadOptions, shared_names: Sequence[str] | None = None) -> Raw:
        fields = list(self.fields(shared_names))
        flat = [field for field in fields if len(field.keys) == 1 and not field.width]
        try:
            choice = choose_fields(self.place, fields, options.topic)
        except NoJoints:
            hopeless = (Role.TIME,) if options.joints else (Role.TIME, Role.OTHER)
            if options.topic or all(meaning_of(field.path).role in hopeless for field in flat):
                raise
            choice = Choice(flat, {it: meaning_of(it.path).role or Role.OTHER for it in fields}, [], Evidence.NONE)
        first, inside = choice.fields[0], home_of(choice)
        if first.width and len(choice.fields) == 1 and (names_at := self.names_for(first.keys)):
            return add_company(self._with_names(first, names_at), choice, inside)
        parents = {field.keys[:-1] for field in choice.fields}
        if not first.width and len(parents) == 1 and not re.search(r"(^|/)\d+$", "/".join(first.keys[:-1])):
            return add_company(self._by_keys(first.keys[:-1], choice), choice, inside)
        return from_choice(self.place, choice, lines=self.lines, sparse=True)


Notes = Sequence[tuple[str, str]]
_NUMBERED_SAMPLE = re.compile(r"(?i)((way|key)?_?(point|frame)|wp|(time_?)?step|sample)[-_ ]?[0-9]{1,9}")


class Series(NamedTuple):
    """A list of samples."""

    keys: Keys
    records: list[Any]
    names: list[str] | None  # of the joints, where they stand above it

    @property
    def path(self) -> str:
        return ".".join(self.keys)


def _listed(value: Any) -> Any:
    """An object whose keys are all numbers, or numbered waypoints, as a list. Keys that do not just count are times."""
    if not isinstance(value, dict) or len(value) < 2:
        return value
    if all(map(_NUMBERED_SAMPLE.fullmatch, value)) and all(isinstance(it, list | dict) for it in value.values()):
        return [value[key] for key in sorted(value, key=lambda key: int(re.sub(r"\D", "", key)))]
    if not all(map(is_number, value)):
        return value
    if all(map(str.isdecimal, value)) and len(next(reversed(value))) < 8 and int(next(reversed(value))) <= len(value):
        return list(value.values())
    return [{"time": key, **(it if isinstance(it, dict) else {"values": it})} for key, it in value.items()]


def _are_samples(value: Any) -> bool:
    """A list of objects, unless those are the joints of one sample."""
    if not isinstance(value, list) or len(value) < 2 or not all(isinstance(item, dict) for item in value[:2]):
        return False
    names = [item.get("name", item.get("joint_name")) for item in value[:2]]
    timed = any(meaning_of(key).role == Role.TIME for key in value[0])
    return timed or not isinstance(names[0], str) or names[0] == names[1] or any(map(is_row, value[0].values()))


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and is_row(value[0])


def _says_joints(place: str, record: Any, keys: Keys = ()) -> bool:
    meanings = (meaning_of("/".join((*keys[-1:], *at))) for at, _ in leaves(record, place))
    return any(meaning.evidence and meaning.role is None for meaning in meanings)


def _with_times(value: Any, clocks: dict[str, list[Any]]) -> Any:
    """Samples may have their times in a list beside them."""
    if not _are_samples(samples := _listed(value)) or not all(isinstance(it, dict) for it in samples):
        return value
    fitting = {key: times for key, times in clocks.items() if len(times) == len(samples)}
    return [{key: times[at] for key, times in fitting.items()} | sample for at, sample in enumerate(samples)]


def _series(value: Any, place: str, keys: Keys = (), names: list[str] | None = None) -> Iterator[Series]:
    """The innermost lists of samples."""
    check_depth(place, len(keys))
    value = _listed(value)
    if isinstance(value, dict):
        names = next((inner for key, inner in value.items() if is_names(key, inner)), names)
        clocks = {key: inner for key, inner in value.items() if is_row(inner) and meaning_of(key).role == Role.TIME}
        for key, inner in value.items():
            if isinstance(inner, list | dict):
                yield from _series(_with_times(inner, clocks) if clocks else inner, place, (*keys, key), names)
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        inner = [it for it in _series(value[0], place, (*keys, "0"), names) if _is_motion(place, it, value)]
        if inner:
            for index, item in enumerate(value):
                yield from _series(item, place, (*keys, str(index)), names)
        elif _are_samples(value):
            yield Series(keys, value, names)


def _is_motion(place: str, series: Series, outer: list[Any]) -> bool:
    """Whether an inner list runs over time, and not over a sample's motors or objects."""
    keys, records, _ = series
    rows = any(is_row(value) for _, value in leaves(records[0], place))
    timed = any(meaning_of("/".join(at)).role == Role.TIME for at, _ in leaves(records[0], place))
    return _says_joints(place, records[0], keys) and (timed or len(outer) == 1 or (rows and len(records) > 4))


def _matrix(place: str, keys: Keys, rows: Any) -> np.ndarray:
    try:
        return np.array(rows, dtype=float)
    except (TypeError, ValueError, OverflowError):
        what = ".".join(keys) or "it"
        raise DataError(f"{place}: {what} is not all numbers in rows of one length. Mend it.") from None


def _gather(store: Store, value: Any, keys: Keys = ()) -> None:
    check_depth(store.place, len(keys))
    value = _listed(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            _gather(store, inner, (*keys, key))
    elif isinstance(value, int | float):
        store.add(keys, (), partial(_matrix, store.place, keys, value))
    elif keys and is_names(keys[-1], value):
        store.add_names(keys, value)
    elif is_row(value) or _is_matrix(value):
        check_width(store.place, len(value[0]) * (len(value) > 600) if _is_matrix(value) else 0)
        shape = (len(value), len(value[0])) if _is_matrix(value) else (len(value),)
        store.add(keys, shape, partial(_matrix, store.place, keys, value))
    elif isinstance(value, list) and value and all(_is_matrix(item) and len(item) == 2 for item in value):
        store.add(keys, (len(value), 2, len(value[0][0])), partial(_matrix, store.place, keys, value))  # two arms?
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        for index, item in enumerate(value):
            _gather(store, item, (*keys, str(index)))
    elif isinstance(value, list) and value and meaning_of("/".join(keys)).role == Role.TIME:
        store.add(keys, (len(value),), lambda: parse_times(store.place, list(map(str, value)), range(len(value)))[0])


def _holds_columns(place: str, record: Any) -> bool:
    """Whether it is a whole recording, with a list of times or a matrix of joints."""
    for key, value in record.items() if isinstance(record, dict) else ():
        meaning = meaning_of(key)
        if meaning.role == Role.TIME and is_row(value) and len(value) > 2:
            return True
        if meaning.role is None and meaning.evidence >= Evidence.JOINT and _is_matrix(value) and len(value) > 4:
            return True
    return False


def _by_samples(place: str, series: Series, lines: Sequence[int] | None, notes: Notes, options: ReadOptions) -> Raw:
    records, lines = series.records, None if series.keys else lines
    if odd := [index for index, record in enumerate(records) if not isinstance(record, dict)]:
        where = f"line {lines[odd[0]]}" if lines else f"record {odd[0]}"
        raise DataError(f"{place}, {where}: is not an object like the others. Mend it.")
    topic = options.topic and options.topic.replace("/", ".").removeprefix(series.path).strip(".")
    raw = Samples(place, records, lines).raw(options.model_copy(update={"topic": topic or None}), series.names)
    raw.notes += notes
    return raw


def _as_found(read: Callable[[], Raw]) -> Raw:
    """Settings and statistics have this form too, so it gives way to other recordings."""
    try:
        raw = read()
    except DataError as error:
        raise NoJoints(str(error)) from error
    raw.doubtful = True
    return raw


def _lists_of_samples(place: str, document: Any, topic: str | None) -> list[Series]:
    """None where the document goes by columns."""
    every = list(_series(document, place))
    found = [it for it in every if _says_joints(place, it.records[0], it.keys)]
    found = found or [it for it in every if len(it.keys) < 2]
    if topic:
        found = [it for it in found if f"{topic.replace('/', '.')}.".startswith(f"{it.path}.")] or found
    if not found and isinstance(document, list) and len(document) == 1 and isinstance(document[0], dict):
        found = [Series((), document, None)]
    if any(_holds_columns(place, it.records[0]) for it in found):
        return []
    if len({tuple(key.rstrip("0123456789") for key in it.keys) for it in found}) > 1:
        raise DataError(f"{place}: the samples may be any of {listing(it.path for it in found)}. Set `topic` to one.")
    return found


def _labels(found: Sequence[Series]) -> list[str]:
    """The keys in which they differ."""
    differing = [keys for keys in zip(*(it.keys for it in found), strict=True) if len(set(keys)) > 1]
    return ["/".join(keys[index] for keys in differing) for index in range(len(found))]


def entries_in(
    place: str, name: str, document: Any, options: ReadOptions, lines: Sequence[int] | None = None, notes: Notes = ()
) -> list[Entry]:
    """`lines` number the items of a `document` that had one on each line."""
    if found := _lists_of_samples(place, document, options.topic):
        return [
            Entry(f"{name}/{label}".rstrip("/"), partial(_by_samples, place, series, lines, notes, options))
            for label, series in zip(_labels(found), found, strict=True)
        ]
    store = Store(place, notes=list(notes))
    _gather(store, document)
    if not store.arrays:
        raise NoJoints(f'{place}: is not a list of samples. Write it as [{{"time": 0.0, "joints": [...]}}, ...].')
    return [Entry(entry.name, partial(_as_found, entry.read)) for entry in entries_of(store, name, options)]
