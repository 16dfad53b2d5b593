"""Find the recordings in a parsed document: JSON, YAML, a printout, or ROS messages.

A recording is either a list of records, one for each sample, or a set of columns, which `arrays` then handles.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.io.columns.names import Evidence, Role, meaning_of
from robofot.io.columns.objects import unclaimed
from robofot.io.columns.raw import TASK_KEYS, Entry, Field, Keys, NoJoints, Raw, from_messages, numbers
from robofot.io.columns.timestamps import parse_times
from robofot.io.columns.values import is_number
from robofot.io.files import MAX_COLUMNS, Notes, check_depth, check_shape, check_width
from robofot.io.formats.arrays import NAME_KEYS, Store, entries_of
from robofot.io.formats.fields import (
    Choice,
    add_other_fields,
    choose_fields,
    column_fields,
    from_choice,
    named_by,
)
from robofot.io.options import ReadOptions

_SURVEYED_RECORDS = 20  # whose keys are collected
_SURVEYED_ITEMS = 64  # of a list within a record
_NAME_FIELDS = ("name", "joint_name", "joint", "id")  # by which an item of a list is known
_NUMBERED_SAMPLE = re.compile(r"(?i)((way|key)?_?(point|frame)|wp|(time_?)?step|sample)[-_ ]?[0-9]{1,9}")
_MIN_MOTION_LENGTH = 5  # without timestamps, a shorter inner list may be one sample's arms or objects
_MAX_TRANSPOSED_ROWS = 600  # a matrix with no more rows may have its samples in columns, and so may be very wide


def _label(item: Any, index: int) -> str:
    """The key of a list's item: its name if it has one, and otherwise its index."""
    names = (item.get(key) for key in _NAME_FIELDS) if isinstance(item, dict) else ()
    return next((name for name in names if isinstance(name, str)), str(index))


def _value_at(record: Any, keys: Keys) -> Any:
    """The value at `keys`, or None."""
    for key in keys:
        if isinstance(record, list):
            record = next((item for index, item in enumerate(record) if _label(item, index) == key), None)
        else:
            record = record.get(key) if isinstance(record, dict) else None
    return record


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, str) and is_number(value))


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and any(map(_is_numeric, value)) and not isinstance(value[0], list | dict)


def _is_names(key: str, value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(item, str) and not is_number(item) for item in value) and bool(NAME_KEYS.fullmatch(key))


def leaves(value: Any, place: str, keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """Single values and flat lists, with the keys that lead to them."""
    check_depth(place, len(keys))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, place, (*keys, key))
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        for index, item in enumerate(value[:_SURVEYED_ITEMS]):
            yield from leaves(item, place, (*keys, _label(item, index)))
    else:
        yield keys, value


def _task_in(record: Any) -> str | None:
    texts = (record.get(key) for key in TASK_KEYS) if isinstance(record, dict) else ()
    return next((text.strip() for text in texts if isinstance(text, str) and text.strip()), None)


class _Samples:
    """A list of records, one for each sample, seen as fields over time."""

    def __init__(self, place: str, records: Sequence[Any], lines: Sequence[int] | None = None) -> None:
        self.place, self.records, self.lines = place, records, lines
        self.examples: dict[Keys, Any] = {}
        for record in records[:_SURVEYED_RECORDS]:
            for keys, value in leaves(record, place):
                if keys and self.examples.get(keys) in (None, []):
                    self.examples[keys] = value
            check_width(place, len(self.examples))

    def where(self, index: int) -> str:
        return f"{self.place}, " + (f"line {self.lines[index]}" if self.lines else f"record {index}")

    def at(self, keys: Keys) -> list[Any]:
        return [_value_at(record, keys) for record in self.records]

    def _read(self, keys: Keys, width: int | None) -> Array:
        rows = self.at(keys) if width else [[value] for value in self.at(keys)]
        check_shape(self.place, (len(rows), width or 1))
        for index, row in enumerate(rows):
            if row is None or row == []:
                rows[index] = [None] * (width or 1)
            elif not isinstance(row, list) or len(row) != (width or 1):
                raise DataError(f"{self.where(index)}: {'.'.join(keys)} changes its length. Fix it.")
        return numbers(self.place, self.lines, rows, list(range(width or 1)))

    def _times(self, keys: Keys) -> tuple[Array, str | None]:
        cells = ["" if value is None else str(value) for value in self.at(keys)]
        return parse_times(self.place, cells, self.lines or range(len(cells)))

    def names_for(self, keys: Keys) -> Keys | None:
        """The nearest list of names that is as long as the list at `keys`, in the same object or above it."""
        lists = [
            path
            for path, value in self.examples.items()
            if _is_names(path[-1], value)
            and path[:-1] == keys[: len(path) - 1]
            and len(value) == len(self.examples[keys])
        ]
        return max(lists, key=len, default=None)

    def fields(self, shared_names: Sequence[str] | None) -> Iterator[Field]:
        for keys, value in self.examples.items():
            if _is_row(value) and len(value) <= MAX_COLUMNS:
                field = Field(keys, len(self.records), len(value), partial(self._read, keys, len(value)))
                named = self.names_for(keys)
                yield named_by(field, self.examples[named] if named else shared_names)
            elif _is_numeric(value) or (isinstance(value, str) and meaning_of("/".join(keys)).role == Role.TIME):
                read = partial(self._read, keys, None)
                yield Field(keys, len(self.records), None, read, read_time=partial(self._times, keys))

    def _with_names(self, field: Field, names_at: Keys) -> Raw:
        """Read a list of positions with its list of names. Each message may name other joints."""
        messages, senders, node = [], [], names_at[:-1]
        for index, (names, row) in enumerate(zip(self.at(names_at), self.at(field.keys), strict=True)):
            if row and not (isinstance(row, list) and isinstance(names, list) and len(row) == len(names)):
                raise DataError(f"{self.where(index)}: {'.'.join(field.keys)} and its names differ in length. Fix it.")
            messages.append(dict(zip(map(str, names), row, strict=True)) if row else {})
            if "..." in messages[-1]:
                raise DataError(f"{self.where(index)}: its lists were shortened. Echo the topic with --full-length.")
            record = self.records[index]
            frame, speeds = _value_at(record, (*node, "header", "frame_id")), _value_at(record, (*node, "velocity"))
            senders.append((tuple(messages[-1]), str(frame), bool(speeds)))
        return from_messages(self.place, messages, lines=self.lines, content="joints", senders=senders)

    def _by_keys(self, parent: Keys, choice: Choice, fields: Sequence[Field]) -> Raw:
        """Read joints that are the keys of one object. A record may lack some."""
        times = [field.keys for field, role in choice.roles.items() if role == Role.TIME]
        time_keys = {keys[-1] for keys in times if keys[:-1] == parent}
        messages = [node if isinstance(node, dict) else {} for node in self.at(parent)]
        if time_keys:
            messages = [{key: value for key, value in node.items() if key not in time_keys} for node in messages]
        raw = from_messages(self.place, messages, lines=self.lines)
        names = raw.columns or ()
        for index, name in enumerate(names):
            first = next((message[name] for message in messages if message.get(name) is not None), None)
            if isinstance(first, bool) or not _is_numeric(first):
                raw.text_columns |= {index}
        if parent and meaning_of("/".join(parent)).evidence >= Evidence.JOINT:
            raw.content = "joints"
        raw.full_names = ["/".join((*parent, name)) for name in names]
        columns = {(*parent, name): column for column, name in enumerate(names)}
        raw.field_columns = {item: columns[item.keys] for item in fields if not item.width and item.keys in columns}
        return raw

    def raw(self, options: ReadOptions, shared_names: Sequence[str] | None = None) -> Raw:
        fields = list(self.fields(shared_names))
        raw = self._joints(fields, options)
        raw.fields, raw.task = fields, _task_in(self.records[0])
        return raw

    def _joints(self, every_field: Sequence[Field], options: ReadOptions) -> Raw:
        fields = unclaimed(every_field, options)
        flat = [field for field in fields if len(field.keys) == 1 and not field.width]
        try:
            choice = choose_fields(self.place, fields, options.topic)
        except NoJoints:
            never_joints = (Role.TIME,) if options.joints else (Role.TIME, Role.OTHER)
            if options.topic or all(meaning_of(field.path).role in never_joints for field in flat):
                raise
            roles = {field: meaning_of(field.path).role or Role.OTHER for field in fields}
            choice = Choice(flat, roles, [], Evidence.NONE)  # treat the top-level numbers like a table's columns
        first, inside = choice.fields[0], column_fields(choice)
        names_at = self.names_for(first.keys) if first.width and len(choice.fields) == 1 else None
        if names_at:
            return add_other_fields(self._with_names(first, names_at), choice, inside)
        parents = {field.keys[:-1] for field in choice.fields}
        is_list_item = re.search(r"(^|/)\d+$", "/".join(first.keys[:-1]))
        if not first.width and len(parents) == 1 and not is_list_item:
            return add_other_fields(self._by_keys(first.keys[:-1], choice, every_field), choice, inside)
        return from_choice(self.place, choice, lines=self.lines, sparse=True)


class _Series(NamedTuple):
    """A list of samples within a document."""

    keys: Keys
    records: list[Any]
    names: list[str] | None  # the joint names, if they are given once above the list
    task: str | None = None  # likewise

    @property
    def path(self) -> str:
        return ".".join(self.keys)


def _as_list(value: Any) -> Any:
    """Convert an object whose keys are numbered waypoints, indices or times to a list. Other values are unchanged."""
    if not isinstance(value, dict) or len(value) < 2:
        return value
    if all(map(_NUMBERED_SAMPLE.fullmatch, value)) and all(isinstance(item, list | dict) for item in value.values()):
        return [value[key] for key in sorted(value, key=lambda key: int(re.sub(r"\D", "", key)))]
    if not all(map(is_number, value)):
        return value
    last_key = next(reversed(value))
    if all(map(str.isdecimal, value)) and len(last_key) < 8 and int(last_key) <= len(value):
        return list(value.values())
    return [{"time": key, **(item if isinstance(item, dict) else {"values": item})} for key, item in value.items()]


def _are_samples(value: Any) -> bool:
    """Whether the value is a list of objects over time, and not the joints of one sample."""
    if not isinstance(value, list) or len(value) < 2 or not all(isinstance(item, dict) for item in value[:2]):
        return False
    names = [item.get("name", item.get("joint_name")) for item in value[:2]]
    timed = any(meaning_of(key).role == Role.TIME for key in value[0])
    return timed or not isinstance(names[0], str) or names[0] == names[1] or any(map(_is_row, value[0].values()))


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and _is_row(value[0])


def _names_joints(place: str, record: Any, keys: Keys = ()) -> bool:
    meanings = (meaning_of("/".join((*keys[-1:], *path))) for path, _ in leaves(record, place))
    return any(meaning.evidence and meaning.role is None for meaning in meanings)


def _with_times(value: Any, time_lists: dict[str, list[Any]]) -> Any:
    """If `value` is a list of samples, add to each its time from the lists beside it that are as long."""
    samples = _as_list(value)
    if not _are_samples(samples) or not all(isinstance(sample, dict) for sample in samples):
        return value
    fitting = {key: times for key, times in time_lists.items() if len(times) == len(samples)}
    return [{key: times[index] for key, times in fitting.items()} | sample for index, sample in enumerate(samples)]


def _find_series(value: Any, place: str, keys: Keys = (), names: list[str] | None = None) -> Iterator[_Series]:
    """The innermost lists of samples."""
    check_depth(place, len(keys))
    value = _as_list(value)
    if isinstance(value, dict):
        names = next((inner for key, inner in value.items() if _is_names(key, inner)), names)
        time_lists = {
            key: inner for key, inner in value.items() if _is_row(inner) and meaning_of(key).role == Role.TIME
        }
        for key, inner in value.items():
            if isinstance(inner, list | dict):
                timed = _with_times(inner, time_lists) if time_lists else inner
                for series in _find_series(timed, place, (*keys, key), names):
                    yield series._replace(task=series.task or _task_in(value))
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        in_first = list(_find_series(value[0], place, (*keys, "0"), names))
        if any(_is_motion(place, series, value) for series in in_first):
            for index, item in enumerate(value):
                yield from _find_series(item, place, (*keys, str(index)), names)
        elif _are_samples(value):
            yield _Series(keys, value, names)


def _is_motion(place: str, series: _Series, outer: list[Any]) -> bool:
    """Whether an inner list runs over time, and not over a sample's motors or objects."""
    keys, records = series.keys, series.records
    rows = any(_is_row(value) for _, value in leaves(records[0], place))
    timed = any(meaning_of("/".join(path)).role == Role.TIME for path, _ in leaves(records[0], place))
    return _names_joints(place, records[0], keys) and (
        timed or len(outer) == 1 or (rows and len(records) >= _MIN_MOTION_LENGTH)
    )


def _matrix(place: str, keys: Keys, rows: Any) -> np.ndarray:
    try:
        return np.array(rows, dtype=float)
    except (TypeError, ValueError, OverflowError):
        what = ".".join(keys) or "it"
        raise DataError(f"{place}: {what} is not all numbers in rows of one length. Fix it.") from None


def _gather(store: Store, value: Any, keys: Keys = ()) -> None:
    """Add the document's columns and matrices to the store."""
    check_depth(store.place, len(keys))
    value = _as_list(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            _gather(store, inner, (*keys, key))
    elif isinstance(value, int | float):
        store.add(keys, (), partial(_matrix, store.place, keys, value))
    elif isinstance(value, str):
        store.add_task(keys, value)
    elif keys and _is_names(keys[-1], value):
        store.add_names(keys, value)
    elif _is_row(value) or _is_matrix(value):
        if _is_matrix(value) and len(value) > _MAX_TRANSPOSED_ROWS:
            check_width(store.place, len(value[0]))
        shape = (len(value), len(value[0])) if _is_matrix(value) else (len(value),)
        store.add(keys, shape, partial(_matrix, store.place, keys, value))
    elif isinstance(value, list) and value and all(_is_matrix(item) and len(item) == 2 for item in value):
        store.add(keys, (len(value), 2, len(value[0][0])), partial(_matrix, store.place, keys, value))  # two arms
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        for index, item in enumerate(value):
            _gather(store, item, (*keys, str(index)))
    elif isinstance(value, list) and value and meaning_of("/".join(keys)).role == Role.TIME:
        store.add(keys, (len(value),), lambda: parse_times(store.place, list(map(str, value)), range(len(value)))[0])


def _holds_columns(record: Any) -> bool:
    """Whether the record is a whole recording, with a list of times or a matrix of joints."""
    for key, value in record.items() if isinstance(record, dict) else ():
        meaning = meaning_of(key)
        if meaning.role == Role.TIME and _is_row(value) and len(value) > 2:
            return True
        if (
            meaning.role is None
            and meaning.evidence >= Evidence.JOINT
            and _is_matrix(value)
            and len(value) >= _MIN_MOTION_LENGTH
        ):
            return True
    return False


def _read_samples(place: str, series: _Series, lines: Sequence[int] | None, notes: Notes, options: ReadOptions) -> Raw:
    records, lines = series.records, None if series.keys else lines
    for index, record in enumerate(records):
        if not isinstance(record, dict):
            where = f"line {lines[index]}" if lines else f"record {index}"
            raise DataError(f"{place}, {where}: is not an object like the others. Fix it.")
    topic = (options.topic or "").replace("/", ".").removeprefix(series.path).strip(".")
    raw = _Samples(place, records, lines).raw(options.model_copy(update={"topic": topic or None}), series.names)
    raw.notes += notes
    raw.task = raw.task or series.task
    return raw


def _read_columns(read: Callable[[], Raw]) -> Raw:
    """Read columns, and mark them as uncertain: settings and statistics are stored in the same form."""
    try:
        raw = read()
    except DataError as error:
        raise NoJoints(str(error)) from error
    raw.uncertain = True
    return raw


def _lists_of_samples(place: str, document: Any, topic: str | None) -> list[_Series]:
    """The list of samples of each recording. Empty if the document holds columns instead."""
    candidates = list(_find_series(document, place))
    found = [series for series in candidates if _names_joints(place, series.records[0], series.keys)]
    found = found or [series for series in candidates if len(series.keys) < 2]
    if topic:
        wanted = topic.replace("/", ".") + "."
        found = [series for series in found if wanted.startswith(f"{series.path}.")] or found
    if not found and isinstance(document, list) and len(document) == 1 and isinstance(document[0], dict):
        found = [_Series((), document, None)]
    if any(_holds_columns(series.records[0]) for series in found):
        return []
    unnumbered_paths = {tuple(key.rstrip("0123456789") for key in series.keys) for series in found}
    if len(unnumbered_paths) > 1:
        paths = listing(series.path for series in found)
        raise DataError(f"{place}: the samples may be any of {paths}. Set `topic` to one.")
    return found


def _labels(found: Sequence[_Series]) -> list[str]:
    """A name for each series, from the keys in which their paths differ."""
    differing = [keys for keys in zip(*(series.keys for series in found), strict=True) if len(set(keys)) > 1]
    return ["/".join(keys[index] for keys in differing) for index in range(len(found))]


def entries_in(
    place: str,
    name: str,
    document: Any,
    options: ReadOptions,
    lines: Sequence[int] | None = None,
    notes: Notes | None = None,
) -> list[Entry]:
    """An entry for each recording in the document. `lines` are its items' line numbers, if each had a line."""
    notes = notes or []
    found = _lists_of_samples(place, document, options.topic)
    if found:
        return [
            Entry(f"{name}/{label}".rstrip("/"), partial(_read_samples, place, series, lines, notes, options))
            for label, series in zip(_labels(found), found, strict=True)
        ]
    store = Store(place, notes=list(notes))
    _gather(store, document)
    if not store.arrays:
        raise NoJoints(f'{place}: is not a list of samples. Write it as [{{"time": 0.0, "joints": [...]}}, ...].')
    return [Entry(entry.name, partial(_read_columns, entry.read)) for entry in entries_of(store, name, options)]
