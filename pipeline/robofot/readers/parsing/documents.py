"""Finding the recordings in parsed JSON or YAML: by samples, by columns, or several of either."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robofot.errors import DataError, listing
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.arrays import entries_of
from robofot.readers.parsing.clocks import parse_times
from robofot.readers.parsing.fields import Keys
from robofot.readers.parsing.limits import check_depth, check_width
from robofot.readers.parsing.meanings import Evidence, Role, meaning_of
from robofot.readers.parsing.numerals import is_number
from robofot.readers.parsing.raw import Entry, NoJoints, Raw
from robofot.readers.parsing.samples import Samples, is_names, is_row, leaves
from robofot.readers.parsing.stores import Store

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
