"""A list of records, one for each sample, as JSON, YAML and ROS messages have them."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from robofot.curves.trajectory import Array
from robofot.errors import DataError
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.clocks import parse_times
from robofot.readers.parsing.fields import (
    Choice,
    Field,
    Keys,
    add_company,
    choose_fields,
    from_choice,
    home_of,
    named_by,
)
from robofot.readers.parsing.limits import MAX_COLUMNS, check_depth, check_shape, check_width
from robofot.readers.parsing.meanings import Evidence, Role, meaning_of
from robofot.readers.parsing.numerals import is_number
from robofot.readers.parsing.raw import NoJoints, Raw, from_messages, numbers
from robofot.readers.parsing.stores import NAME_KEYS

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
