"""What every reader returns: a recording's raw columns, before the joints are chosen and the samples are checked."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from robofot.data.layout import Layout
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns.names import Role
from robofot.io.files import MAX_COLUMNS, MAX_FILE_BYTES, Notes, check_width
from robofot.io.robosuite.environment import Environment

SKIP_ADVICE = "Check how it was recorded, or leave it out with `pattern` or `skip_bad`."
TASK_KEYS = ("task", "language_instruction", "instruction", "task_description", "task_name")  # that hold a task's text

_OPENINGS = {"open": 1.0, "opened": 1.0, "close": 0.0, "closed": 0.0, "": np.nan}

Keys = tuple[str, ...]  # the path to a value in nested groups
Terms = Sequence[str | int]  # where an object's pose or a gripper is, as in the options `objects` and `gripper`


class NoJoints(DataError):
    """The file is valid, but is not a recording of joints."""


@dataclass(frozen=True)
class Use:
    """The role that a column or an array was given, and whether it was read."""

    name: str
    role: Role
    read: bool = False


@dataclass(frozen=True, eq=False)
class Field:
    """One number for each sample or, with a `width`, a row of numbers. `read` returns (T,) or (T, width)."""

    keys: Keys
    length: int
    width: int | None
    read: Callable[[], np.ndarray]
    names: Sequence[str] | None = None  # of its columns
    read_time: Callable[[], tuple[Array, str | None]] | None = None  # where times may be dates
    hint: str = ""  # a word that is put before the path when its role is detected

    @cached_property
    def path(self) -> str:
        return "/".join(self.keys)

    @property
    def full_name(self) -> str:
        return f"{self.hint}/{self.path}".lstrip("/")

    @cached_property
    def values(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.read(), dtype=float).reshape(self.length, self.width or 1)

    def channel(self, index: int) -> Array:
        return self.values[:, index]


@dataclass(eq=False)
class Raw:
    """One recording as a table of T samples, whose values are parsed on demand. A reader fills in what it knows."""

    place: str  # the file, and the part of it, with which error messages begin
    width: int
    take: Callable[[list[int]], Array]  # reads some columns, as (T, len(columns))

    # The columns
    columns: Sequence[str] | None = None  # their names
    labels: Sequence[str] | None = None  # their names as written, with any unit
    full_names: Sequence[str] | None = None  # with group and unit, to detect roles by; empty for a column of lists
    units: dict[int, str] = field(default_factory=dict)  # by column, where the file states them
    text_columns: frozenset[int] = frozenset()  # those without numbers
    cells: Callable[[int], Sequence[str]] | None = None  # reads a table's column as text
    default: Sequence[int] | None = None  # the joints, if the format defines them
    content: Literal["unknown", "state", "joints"] = "unknown"  # what the format says that they hold
    is_table: bool = False  # whether they come from delimited text, where the `columns` option replaces the header
    array: str = ""  # the key of the array that they come from
    option: str = "`joints`"  # the reading option that chooses other ones

    # The timestamps
    time: np.ndarray | None = None  # (T,)
    time_unit: str | None = None  # if the file states it
    time_column: int | None = None
    time_error: DataError | None = None  # in the column that is named for time, unless `time` chooses another
    fraction_column: int | None = None  # such as `nanosec` beside `sec`
    read_time: Callable[[int], tuple[Array, str | None]] | None = None  # reads a column that may hold dates
    rate: float | None = None  # Hz; the format's usual rate, for a file without timestamps

    # The rows
    lines: Sequence[int] | None = None  # each one's line in the file
    present: np.ndarray | None = None  # (T, width), if messages may lack some joints
    sparse: bool = False  # whether other topics may have rows of their own, in which the joints are empty
    senders: Sequence[Hashable] | None = None  # what identifies each message's publisher
    arrivals: np.ndarray | None = None  # (T,) times at which the messages were received, in `time_unit`

    # The objects
    fields: list[Field] = field(default_factory=list)  # the recording's arrays, in which objects may be
    field_columns: dict[Field, int] = field(default_factory=dict)  # the first column of those that the columns are
    objects: dict[str, Terms] = field(default_factory=dict)  # those that the format defines
    objects_note: str = ""  # for a user who names no objects: what was assumed of them, or not read

    # The recording
    grippers: dict[str, Callable[[], Array]] = field(default_factory=dict)  # outside the columns; each reads (T,)
    declared_gripper: Mapping[str, str | int] | None = None  # where the file says that each channel is, as a term
    signals: dict[str, Callable[[], Array]] = field(default_factory=dict)  # as in a trajectory; each reads (T, k)
    episode: tuple[str, int] | None = None  # likewise
    task: str | None = None
    gripper_open: str | None = None  # if the file states it
    closing: Callable[[], Array] | None = None  # reads a command that is known to be higher for a closed gripper
    by_robofot: bool = False  # its objects were computed, and are not checked as a tracker's are
    layout: Layout = field(default_factory=Layout)
    environment: Environment | None = None  # of a robosuite set
    uses: list[Use] = field(default_factory=list)  # a reader lists the other arrays; `choose` adds the columns
    is_own_export: Callable[[], bool] | None = None  # a function, since it has to hash the file
    uncertain: bool = False  # it may not be a recording, so other recordings in its folder take precedence
    simulated: bool = False
    notes: Notes = field(default_factory=list)

    @classmethod
    def of(cls, place: str, values: np.ndarray, **facts: Any) -> "Raw":
        """Wrap a (T, width) array."""
        if values.ndim != 2 or not values.size:
            problem = "is empty" if not values.size else f"has the shape {values.shape}, not (samples, joints)"
            raise DataError(f"{place}: {problem}. {SKIP_ADVICE}")
        return cls(place, values.shape[1], lambda columns: values[:, columns].astype(float), **facts)

    def add_object(self, name: str, count: int, read: Callable[[], Array]) -> None:
        """Add an object whose (count, 7) poses are already as a trajectory holds them."""
        self.fields.append(Field((f"poses of {name}",), count, 7, read))
        self.objects[name] = self.fields[-1].path, "xyzw", "m"

    def column(self, index: int) -> Array:
        """One column's numbers. A gripper's words are 1 for open and 0 for closed."""
        if self.cells and index in self.text_columns:
            words = [cell.casefold() for cell in self.cells(index)]
            if any(words) and _OPENINGS.keys() >= set(words):
                return np.array([_OPENINGS[word] for word in words])
        return self.take([index])[:, 0]

    def where(self, row: int) -> str:
        return _where(self.lines, row)


@dataclass(frozen=True)
class Entry:
    """A recording that was found but not read yet, so that an error in it need not stop the others."""

    name: str
    read: Callable[[], Raw]


def _where(lines: Sequence[int] | None, row: int) -> str:
    return f"sample {row}" if lines is None else f"line {lines[row]}"


def from_messages(place: str, messages: Sequence[dict[str, Any]], **facts: Any) -> Raw:
    """Columns from messages that each map joint names to positions. Messages may differ in their joints."""
    if not messages:
        raise DataError(f"{place}: holds no joint positions. {SKIP_ADVICE}")
    names = list(dict.fromkeys(messages[0]))
    check_width(place, len(names))
    present, rows = None, []
    if len(names) > 1 and len(set(map(len, messages))) == 1:  # the fast path: all messages have the same joints
        with suppress(KeyError):
            rows = list(map(itemgetter(*names), messages))
    if not rows:
        layouts = dict.fromkeys(map(tuple, messages))
        names = list(dict.fromkeys(chain.from_iterable(layouts)))
        if len(names) > MAX_COLUMNS or len(names) * len(messages) * 8 > MAX_FILE_BYTES:
            raise DataError(f"{place}: names {len(names):,} joints, past the limit. Check the file.")
        masks = {layout: list(map(set(layout).__contains__, names)) for layout in layouts}
        present = np.array([masks[tuple(message)] for message in messages])
        rows = [tuple(map(message.get, names)) for message in messages]
    take = partial(numbers, place, facts.get("lines"), rows)
    return Raw(place, len(names), take, names, present=present, **facts)


def numbers(place: str, lines: Sequence[int] | None, rows: Sequence[Sequence[Any]], columns: list[int]) -> Array:
    """Some columns of rows that were parsed from JSON or messages, as floats. Null becomes NaN."""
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
                    problem = f"{repr(value)[:40]} is not a number"
                    raise DataError(f"{place}, {_where(lines, row)}: {problem}. Fix it.") from None
        raise
