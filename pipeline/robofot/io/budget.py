"""The memory that one load may take, counted before it is allocated. A small file can declare any amount."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import psutil

from robofot.errors import DataError

_MAX_COMPRESSION = 100  # recorded numbers shrink far less, and zeros far more
_MAX_UNEXPLAINED = 100 * 2**20  # bytes in one load beyond that ratio, which leaves room for constant columns
_MAX_MEMORY_SHARE = 0.8


@dataclass
class _Budget:
    counted: set[str] = field(default_factory=set)  # an array may be read twice
    total: int = 0
    unexplained: int = 0
    memory: float = field(default_factory=lambda: _MAX_MEMORY_SHARE * psutil.virtual_memory().total)


_current: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextmanager
def one_load() -> Iterator[None]:
    """All that is read within the block shares one budget."""
    token = _current.set(_current.get() or _Budget())
    try:
        yield
    finally:
        _current.reset(token)


def reserve(place: str, size: int, stored: int) -> None:
    """Count an array that takes `size` bytes in memory, and `stored` in its file."""
    budget = _current.get() or _Budget()
    if place in budget.counted:
        return
    unexplained = budget.unexplained + max(size - _MAX_COMPRESSION * stored, 0)
    if unexplained > _MAX_UNEXPLAINED:
        raise DataError(
            f"{place}: declares {size / 2**20:,.0f} MiB of numbers, but holds only {stored:,} bytes, which passes the "
            "limit for one load. If it was never filled, record it again; otherwise save it without compression."
        )
    if budget.total + size > budget.memory:
        raise DataError(
            f"{place}: with this, the recordings pass the limit of {budget.memory / 2**30:.1f} GiB, which is most of "
            "the memory. Read a part of them, with `pattern`, `task` or `mask`."
        )
    budget.counted.add(place)
    budget.total, budget.unexplained = budget.total + size, unexplained
