"""Progress of long steps: a bar on a terminal, occasional lines in a log, silence in a library."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_LOG_SECONDS = 5.0
_shown = False


def show_progress(shown: bool = True) -> None:
    """Turn progress on for this process; the command line does."""
    global _shown
    _shown = shown


def progress(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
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
