"""The command's output streams: the progress of long steps, and surviving a reader that leaves."""

import io
import os
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")
_LOG_SECONDS = 5.0
_shown = False


def show_progress(shown: bool = True) -> None:
    """Turn progress on for this process; the command line does."""
    global _shown
    _shown = shown


def progress(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """A bar on a terminal, occasional lines in a log, and silence in a library."""
    global _shown
    if not _shown:
        yield from items
        return
    _shown = False  # only the outermost loop reports
    try:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import track

            yield from track(items, escape(label), total, console=Console(stderr=True), transient=True)
            return
        last = time.monotonic()
        for done, item in enumerate(items, 1):
            yield item
            if time.monotonic() - last > _LOG_SECONDS:
                last = time.monotonic()
                print(f"{label}: {done}/{total}", file=sys.stderr, flush=True)
    finally:
        _shown = True


def _discard(descriptor: int) -> None:
    sink = os.open(os.devnull, os.O_WRONLY)
    if sink != descriptor:
        os.dup2(sink, descriptor)
        os.close(sink)
    os.set_inheritable(descriptor, True)


class _Stream(io.FileIO):
    """A standard stream whose reader may leave."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except ConnectionError:  # a broken pipe, or a socket in its place
            _discard(self.fileno())
            return len(data)


def outlast_closed_pipes() -> None:
    """Drop what nobody reads any more, as after `| head`, so that the work still ends and is written whole."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is None:  # closed from the start, so the next file to be opened would take its number
            _discard(descriptor)
        elif stream is not getattr(sys, f"__{name}__") or stream.isatty():
            continue
        buffered = io.BufferedWriter(_Stream(descriptor, "w", closefd=False))
        by_line = bool(stream and (stream.line_buffering or stream.write_through))
        encoding = stream.encoding if stream else "utf-8"
        setattr(sys, name, io.TextIOWrapper(buffered, encoding, "backslashreplace", line_buffering=by_line))
