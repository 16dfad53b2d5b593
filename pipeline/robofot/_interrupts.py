"""Ctrl-C at moments when Python would lose it or a library would crash on it."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


class HeldInterrupts:
    """Within this context, Ctrl-C waits for the context's end, or for `allowed`."""

    def __init__(self) -> None:
        self._previous: Any = signal.getsignal(signal.SIGINT)
        self._applies = threading.current_thread() is threading.main_thread() and callable(self._previous)
        self._pending, self._holding = False, True

    def __enter__(self) -> "HeldInterrupts":
        if self._applies:
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        if self._applies:
            signal.signal(signal.SIGINT, self._previous)
        self._deliver()

    @contextmanager
    def allowed(self) -> Iterator[None]:
        self._holding = False
        try:
            self._deliver()
            yield
        finally:
            self._holding = True

    def _receive(self, *_: object) -> None:
        self._pending = True
        if not self._holding:
            self._deliver()

    def _deliver(self) -> None:
        if self._pending:
            self._pending = False
            self._previous(signal.SIGINT, None)


def repeat_lost_interrupts() -> None:
    """Python ignores a Ctrl-C that arrives in a destructor or a callback. For a process that is robofot's own."""

    def report(lost: Any) -> None:
        if issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = report


def is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused this error. Libraries turn it into others, such as an ImportError."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
