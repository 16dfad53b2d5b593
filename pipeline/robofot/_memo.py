"""Reusing results within one piece of work, such as the fits of one source to several folds.

Trajectories are told apart by identity, and a user may change their arrays between two calls. So nothing is kept
outside a `remembering` block.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MAX_RESULTS = 512  # of one function: a fit's 200 motions, twice over

_results: ContextVar[dict[object, OrderedDict[Hashable, Any]] | None] = ContextVar("results", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Within another such block, it shares that one's results. It serves as a decorator too."""
    outer = _results.get()
    token = _results.set({} if outer is None else outer)
    try:
        yield
    finally:
        _results.reset(token)


def remembered(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a pure function, whose results nobody changes. An argument's `_identity`, if it has one, stands for it."""

    @wraps(function)
    def recall(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        results = _results.get()
        if results is None:
            return function(*arguments, **keywords)
        known = results.setdefault(function, OrderedDict())
        key = (*keywords, *(getattr(it, "_identity", it) for it in (*arguments, *keywords.values())))
        if key not in known:
            known[key] = function(*arguments, **keywords)
            if len(known) > _MAX_RESULTS:
                known.popitem(last=False)
        known.move_to_end(key)
        return known[key]

    return recall
