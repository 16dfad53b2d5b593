"""A recording's numbers over time, one channel each, and the terms by which the reading options name them.

A term is a column's name or number, an array, a slice such as `obs/object[0:7]`, or a pattern with `*`.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from robofot.data.layout import PER_METRE
from robofot.data.trajectory import Array
from robofot.errors import DataError, suggestion
from robofot.io.columns.raw import Field, Raw, Terms

_SLICE = re.compile(r"(?P<array>.+?)[\[:](?P<first>\d{0,6})(?:(?P<mark>[:-])(?P<last>\d{0,6}))?\]?")


@lru_cache(maxsize=2**12)
def split_name(name: str) -> tuple[str, ...]:
    return tuple(word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_A-Za-z]+", name))


def name_words(name: str) -> tuple[str, ...]:
    """A name's lower-case words and numbers, without a trailing unit."""
    words = split_name(name)
    return words[:-1] if len(words) > 1 and words[-1] in PER_METRE else words


@dataclass(frozen=True)
class Channel:
    """One number for each sample: a column of the recording's table, of one of its arrays, or of both."""

    name: str  # empty if the file gives none
    array: str
    index: int  # in the array, or else in the table
    column: int | None  # among the columns that the joints are chosen from
    read: Callable[[], Array] = field(compare=False)
    unit: str = ""  # where the file states it apart from the name

    @property
    def path(self) -> str:
        return f"{self.array}/{self.name}".strip("/")

    def __str__(self) -> str:
        return self.name or (f"{self.array}[{self.index}]" if self.array else f"column {self.index}")


def field_channels(item: Field, first_column: int | None = None) -> Iterator[Channel]:
    for index in range(item.width or 1):
        column = None if first_column is None else first_column + index
        name = item.names[index] if item.names else "" if item.width else item.path
        yield Channel(name, item.path if item.width else "", index, column, partial(item.channel, index))


def channels_of(raw: Raw, names: Sequence[str] | None) -> list[Channel]:
    """All numbers over time that the recording offers. `names` are those of its table's columns."""
    in_fields = [channel for item in raw.fields for channel in field_channels(item, raw.field_columns.get(item))]
    in_table = {channel.column: channel for channel in in_fields if channel.column is not None}
    for column, name in enumerate(names or [""] * raw.width):
        # A table's text stays, so that reading it shows the bad cell. Lists are offered by their items.
        is_list = not raw.full_names[column] if raw.is_table and raw.full_names else column in raw.text_columns
        if column in in_table:
            in_table[column] = replace(in_table[column], name=in_table[column].name or name)
        elif not is_list:
            read = partial(raw.column, column)
            in_table[column] = Channel(name, "", column, column, read, raw.units.get(column, ""))
    return [*(in_table[column] for column in sorted(in_table)), *(it for it in in_fields if it.column is None)]


def _ends_with(path: str, term: str) -> bool:
    return f"/{path}".replace(".", "/").endswith("/" + term.replace(".", "/").strip("/"))


def _array(channels: Sequence[Channel], term: str) -> list[Channel]:
    exact = [channel for channel in channels if channel.array == term]
    return exact or [channel for channel in channels if channel.array and _ends_with(channel.array, term)]


def exactly(channels: Sequence[Channel], term: str | int) -> list[Channel]:
    """The column, the array or the slice of an array that the term names."""
    if isinstance(term, int):
        return [channel for channel in channels if channel.column == term]
    found = _array(channels, term) or [channel for channel in channels if channel.name == term]
    sliced = _SLICE.fullmatch(term)
    if not found and sliced and (array := _array(channels, sliced["array"])):
        first = int(sliced["first"] or 0)
        # 0:7 is as in Python, and 0-6 includes its end as in `joints`.
        end = int(sliced["last"] or len(array)) if sliced["mark"] == ":" else int(sliced["last"] or first) + 1
        if end > len(array):
            raise ValueError(f"asks for {term}, but that array has {len(array)} columns. They are counted from 0.")
        return array[first:end]
    return found or [
        it for it in channels if it.name and name_words(term) in (name_words(it.name), name_words(it.path))
    ]


def by_pattern(channels: Sequence[Channel], term: str) -> list[Channel]:
    pattern = re.compile(".*".join(map(re.escape, term.split("*", 8))), re.IGNORECASE)
    return [it for it in channels if any(map(pattern.fullmatch, filter(None, (it.name, it.path))))]


def named_by_option(option: str, terms: Terms, channels: Sequence[Channel], place: str) -> list[Channel]:
    """The channels that an option's terms name. A key may be given without the groups above it."""
    chosen = []
    for term in terms:
        try:
            found = exactly(channels, term)
        except ValueError as error:
            raise DataError(f"{place}: `{option}` {error}") from error
        if not found and isinstance(term, str):
            found = by_pattern(channels, term) or [it for it in channels if _ends_with(it.path, term)]
        if not found:
            offered = dict.fromkeys(filter(None, (it.name or it.array for it in channels)))
            choices = suggestion(term, offered) if offered else ""
            if unnamed := [it.column for it in channels if it.column is not None and not it.name]:
                choices = f"{choices} Its columns {unnamed[0]} to {unnamed[-1]} go by those numbers.".lstrip()
            raise DataError(f"{place}: `{option}` names {term!r}, which it does not have. {choices}")
        chosen += found
    return list(dict.fromkeys(chosen))
