"""Settings for the processes that robofot owns: the command and its workers.

Worker processes, and loops that use all cores where the process is robofot's own.
"""

import atexit
import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TypeVar

from robofot._progress import progress, show_progress
from robofot.errors import RobofotError


def collect_garbage_rarely() -> None:
    """The imports make some 450,000 lasting objects. Searching them for garbage costs a short process seconds."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _discard(descriptor: int) -> None:
    sink = os.open(os.devnull, os.O_WRONLY)
    if sink != descriptor:
        os.dup2(sink, descriptor)
        os.close(sink)
    os.set_inheritable(descriptor, True)


class _Outlet(io.FileIO):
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
        outlet = io.BufferedWriter(_Outlet(descriptor, "w", closefd=False))
        by_line = bool(stream and (stream.line_buffering or stream.write_through))
        encoding = stream.encoding if stream else "utf-8"
        setattr(sys, name, io.TextIOWrapper(outlet, encoding, "backslashreplace", line_buffering=by_line))


Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_FRESH_START = "spawn"
_may_fork = False
_most: int | None = None
_loop: tuple[Callable[[Any], Any], Sequence[Any]]


def allow_forks() -> None:
    """A fork inherits imports and data, and so starts at once. It is safe only on Linux, and in a process whose
    threads and devices we know, so only the command allows it."""
    global _may_fork
    _may_fork = sys.platform == "linux"


def limit_workers(most: int | None) -> None:
    global _most
    _most = most


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve_parent(loop: Any) -> None:
    """End with the driver, even a killed one, and leave Ctrl-C and the cores to it."""
    global _may_fork, _loop

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    if not _may_fork:  # a fork has these settings already
        outlast_closed_pipes()
        collect_garbage_rarely()
    _may_fork, _loop = False, loop
    show_progress(False)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    if loop:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


@contextmanager
def workers(count: int, loop: Any = None) -> Iterator[ProcessPoolExecutor]:
    """None of them outlives the block, so none writes into a folder that is being cleared."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("fork" if _may_fork else _FRESH_START), _serve_parent, (loop,)
    )
    try:
        yield pool
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        pool.shutdown(cancel_futures=True)


def _turn_of_loop(index: int) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    # The driver's progress bar may have held a stream's lock at the moment of the fork.
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return _loop[0](_loop[1][index]), [(str(item.message), item.category) for item in caught]


def in_parallel(
    function: Callable[[Item], Outcome], items: Sequence[Item], label: str
) -> Generator[Outcome, None, None]:
    """`map` with progress, on all cores where forks are allowed. Outcomes, notices and errors keep their order.

    A lone item runs here, so that a loop within it may have the cores and show its progress.
    """
    places = min(_most or cores(), len(items)) if _may_fork else 1
    if places < 2:
        yield from map(function, progress(items, label, len(items)) if len(items) > 1 else items)
        return
    with workers(places, (function, items)) as pool:
        try:
            for outcome, notices in progress(pool.map(_turn_of_loop, range(len(items))), label, len(items)):
                for text, category in notices:
                    warnings.warn(text, category, stacklevel=1)
                yield outcome
        except BrokenProcessPool as error:
            raise RobofotError(
                f"{label}: a worker process was killed, perhaps for lack of memory. Run it on fewer cores, with "
                "sweep.workers or taskset."
            ) from error


def for_each(function: Callable[[Item], object], items: Sequence[Item], label: str) -> None:
    """The same for work that writes files, whose outcomes need not travel."""

    def act(item: Item) -> None:
        function(item)

    list(in_parallel(act, items, label))
