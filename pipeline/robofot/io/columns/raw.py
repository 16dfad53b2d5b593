"""What every reader hands over: named columns, before joints are chosen and samples are checked."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from robofot.data.layout import Layout
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns.names import Role
from robofot.io.files import MAX_COLUMNS, MAX_FILE_BYTES, check_width

LEAVE_OUT = "Check how it was recorded, or leave it out with `pattern` or `skip_bad`."


class NoJoints(DataError):
    """A sound file that is something else than a recording of joints."""


@dataclass(frozen=True)
class Use:
    """What a column or an array was taken for."""

    name: str
    role: Role
    read: bool = False


@dataclass(eq=False)
class Raw:
    place: str
    width: int
    take: Callable[[list[int]], Array]  # the values of some columns, (T, len(columns))
    columns: Sequence[str] | None = None
    default: Sequence[int] | None = None  # the joints, where the format says which they are
    time: np.ndarray | None = None
    time_unit: str | None = None  # where the format says
    time_column: int | None = None
    fraction_column: int | None = None  # the clock's nanoseconds, where they stand apart
    rate: float | None = None  # what the format suggests, where it has no times
    lines: Sequence[int] | None = None
    present: np.ndarray | None = None  # (T, width), where messages may lack some joints
    units: dict[int, str] = field(default_factory=dict)  # by column, where the file says
    labels: Sequence[str] | None = None  # the columns' names as written, where `columns` differ from them
    grippers: dict[str, Callable[[], Array]] = field(default_factory=dict)  # apart from the columns; each is (T,)
    layout: Layout = field(default_factory=Layout)  # what the format knows beside the columns
    text_columns: frozenset[int] = frozenset()
    clues: Sequence[str] | None = None  # all that the file says of each column, where that is more than its name
    holds: Literal["anything", "a state", "joints"] = "anything"  # as far as the format tells
    is_our_export: Callable[[], bool] | None = None  # asked only where it matters, since it takes time
    read_time: Callable[[int], tuple[Array, str | None]] | None = None  # a column that may hold dates, and its unit
    uses: list[Use] = field(default_factory=list)  # at first, of what lies beside the columns
    own_width: int | None = None  # where further columns were made from lists
    array: str = ""  # the key that the columns lie under
    choosing: str = "`joints`"  # the option that chooses among them
    sparse: bool = False  # whether other topics have rows of their own, in which the joints are empty
    senders: Sequence[Hashable] | None = None  # of each message
    arrivals: np.ndarray | None = None  # a second clock, in the same unit
    doubtful: bool = False  # whether it may be no recording, and so gives way to others in its folder
    simulated: bool = False
    notes: list[tuple[str, str]] = field(default_factory=list)  # a kind and a sentence

    @classmethod
    def of(cls, place: str, values: np.ndarray, **facts: Any) -> "Raw":
        if values.ndim != 2 or not values.size:
            problem = "is empty" if not values.size else f"has the shape {values.shape}, not (samples, joints)"
            raise DataError(f"{place}: {problem}. {LEAVE_OUT}")
        return cls(place, values.shape[1], lambda columns: values[:, columns].astype(float), **facts)

    def where(self, row: int) -> str:
        return f"sample {row}" if self.lines is None else f"line {self.lines[row]}"


@dataclass(frozen=True)
class Entry:
    """A recording that has been found but not read, so that one bad one need not stop the rest."""

    name: str
    read: Callable[[], Raw]


def from_messages(place: str, messages: Sequence[dict[str, Any]], **facts: Any) -> Raw:
    """Columns from messages that each map some joints' names to positions."""
    if not messages:
        raise DataError(f"{place}: holds no joint positions. {LEAVE_OUT}")
    names = list(dict.fromkeys(messages[0]))
    check_width(place, len(names))
    present = None
    try:
        if len(set(map(len, messages))) > 1 or len(names) < 2:
            raise KeyError
        rows = list(map(itemgetter(*names), messages))
    except KeyError:
        shapes = dict.fromkeys(map(tuple, messages))
        names = list(dict.fromkeys(name for layout in shapes for name in layout))
        if len(names) > MAX_COLUMNS or len(names) * len(messages) * 8 > MAX_FILE_BYTES:
            raise DataError(f"{place}: names {len(names):,} joints, past the limit. Check the file.") from None
        masks = {layout: list(map(set(layout).__contains__, names)) for layout in shapes}
        present = np.array([masks[tuple(message)] for message in messages])
        rows = [tuple(map(message.get, names)) for message in messages]
    raw = Raw(place, len(names), lambda _: np.zeros(0), names, present=present, **facts)
    raw.take = lambda columns: numbers(raw, rows, columns)
    return raw


def numbers(raw: Raw, rows: Sequence[Sequence[Any]], columns: list[int]) -> Array:
    """Some columns of rows parsed from JSON or messages; null becomes NaN."""
    picked = map(itemgetter(*columns), rows)
    try:
        flat = list(chain.from_iterable(picked) if len(columns) > 1 else picked)
        return np.fromiter(flat, float, len(flat)).reshape(len(rows), len(columns))
    except (TypeError, ValueError, OverflowError):
        for row, values in enumerate(rows):
            for value in (values[column] for column in columns):
                try:
                    float("nan" if value is None else value)
                except (TypeError, ValueError, OverflowError):
                    raise DataError(
                        f"{raw.place}, {raw.where(row)}: {repr(value)[:40]} is not a number. Mend it."
                    ) from None
        raise
