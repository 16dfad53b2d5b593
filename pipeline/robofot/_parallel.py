"""Worker processes: loops on all cores, and independent jobs on local processes or a Dask cluster.

joblib does not serve here. Its loky workers import everything anew, which takes 2.7 s in each stage against 0.05 s for
a fork, and one killed worker ends all the jobs. Its forking backend cannot yield results as they come.
"""

import atexit
import ctypes
import gc
import io
import math
import multiprocessing
import os
import platform
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from itertools import chain
from typing import Any, TypeVar

from robofot._interrupts import HeldInterrupts
from robofot._progress import outlast_closed_pipes, progress, show_progress
from robofot.errors import RobofotError, SettingError, import_extra, notify

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_FRESH_START = "spawn"
_MIN_TURNS, _MAX_AT_ONCE = 256, 32  # a worker takes several items in a turn only if there are many
_MIN_BLOCKS = 16  # so that a small set is still shared evenly among the workers
_CONNECT_SECONDS = 10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in malloc.h
_KEPT_BYTES = 2**25  # the most that the second allows

_may_fork = False
_max_workers: int | None = None
_loop: tuple[Callable[[Any], Any], Sequence[Any]]  # in a worker of `in_parallel`: the function and all the items


def tune_memory() -> None:
    """For a process that is robofot's own."""
    # The imports make some 450,000 lasting objects. Searching them for garbage costs a short process seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # glibc hands each large temporary array back to the system, and faulting it in again takes 5% of the training.
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, _KEPT_BYTES)


def allow_forks() -> None:
    """A fork inherits imports and data, and so starts at once.

    It is safe only on Linux, and in a process whose threads and devices we know, so only the command allows it.
    """
    global _may_fork
    _may_fork = sys.platform == "linux"


def limit_workers(most: int | None) -> None:
    global _max_workers
    _max_workers = most


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start_worker(loop: Any) -> None:
    """A worker ends with its parent, even a killed one, and leaves Ctrl-C and the other cores to it."""
    global _may_fork, _loop
    if not _may_fork:  # a fork has these settings already
        outlast_closed_pipes()
        tune_memory()
    _may_fork, _loop = False, loop
    show_progress(False)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if loop:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


@contextmanager
def _pool(count: int, loop: Any = None) -> Iterator[ProcessPoolExecutor]:
    """No worker outlives the block, so none writes into a folder that is being cleared."""
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork" if _may_fork else _FRESH_START)
    pool = ProcessPoolExecutor(count, context, _start_worker, (loop,))
    try:
        if _may_fork:
            with HeldInterrupts():  # Ctrl-C would be lost in a fork's hooks, or reach a worker that is not set up
                pool.submit(int)
        yield pool
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        pool.shutdown(cancel_futures=True)


def _run_item(index: int) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    function, items = _loop
    # The parent's progress bar may have held a stream's lock at the moment of the fork.
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        outcome = function(items[index])
    return outcome, [(str(warning.message), warning.category) for warning in caught]


def in_parallel(
    function: Callable[[Item], Outcome], items: Sequence[Item], label: str, even: bool = False
) -> Generator[Outcome, None, None]:
    """`map` with progress, on all cores where forks are allowed. Outcomes, notices and errors keep their order.

    A single item runs in this process, so that a loop within it may have the cores and show its progress. `even` is
    for a few items that take equally long: they may share the cores, so that none is idle in the last round.
    """
    count = min(_max_workers or cores(), len(items)) if _may_fork else 1
    if even and count > 1 and not _max_workers:
        count = math.ceil(len(items) / (len(items) // count))
    if count < 2:
        yield from map(function, progress(items, label, len(items)) if len(items) > 1 else items)
        return
    with _pool(count, (function, items)) as pool:
        try:
            outcomes = pool.map(_run_item, range(len(items)), chunksize=min(len(items) // _MIN_TURNS + 1, _MAX_AT_ONCE))
            for outcome, notices in progress(outcomes, label, len(items)):
                for text, category in notices:
                    warnings.warn(text, category, stacklevel=1)
                yield outcome
        except BrokenProcessPool as error:
            raise RobofotError(
                f"{label}: a worker process was killed, perhaps for lack of memory. Run it on fewer cores, with "
                "sweep.workers or taskset."
            ) from error


def in_blocks(
    function: Callable[[list[Item]], Sequence[Outcome]], items: Sequence[Item], label: str
) -> Iterator[Outcome]:
    """The same for a function that is quicker on several items at once, and has an outcome for each."""
    size = min(len(items) // _MIN_BLOCKS + 1, _MAX_AT_ONCE)

    def run(first: int) -> Sequence[Outcome]:
        return function(list(items[first : first + size]))

    # Only the outermost loop shows its progress, so this counts items and not blocks.
    with closing(in_parallel(run, range(0, len(items), size), label)) as blocks:
        yield from progress(chain.from_iterable(blocks), label, len(items))


def for_each(function: Callable[[Item], object], items: Sequence[Item], label: str) -> None:
    """The same for work that writes files, whose outcomes need not be sent back."""

    def run(item: Item) -> None:
        function(item)

    list(in_parallel(run, items, label))


def run_locally(
    function: Callable[[Any], Any], jobs: Sequence[Item], prepare: Callable[[Item], Any], workers: int | None
) -> Iterator[tuple[Item, Any]]:
    """Yield each job with `function(prepare(job))`, or with the error that ended it, as it finishes.

    A job is prepared only when a worker is about to be free, so that few are in memory at once.
    """
    waiting, count = deque(jobs), min(workers or cores(), len(jobs))
    most_running = count + 1 if count > 1 else 1
    while waiting:
        running: dict[Future[Any], Item] = {}
        interrupted: list[Item] = []
        with _pool(count) as pool:
            while running or (waiting and not interrupted):
                while waiting and not interrupted and len(running) < most_running:
                    job = waiting.popleft()
                    try:
                        running[pool.submit(function, prepare(job))] = job
                    except BrokenProcessPool:
                        interrupted.append(job)
                    except RobofotError as error:
                        yield job, error
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    job = running.pop(future)
                    if isinstance(future.exception(), BrokenProcessPool):
                        interrupted.append(job)
                    else:
                        yield job, future.exception() or future.result()
        # A process that dies breaks the whole pool, so each of its jobs is tried again alone.
        for job in interrupted:
            if count > 1:
                yield from run_locally(function, [job], prepare, 1)
            else:
                yield job, RuntimeError("its process was killed, perhaps for lack of memory")


def run_on_cluster(
    function: Callable[[Any], Any], jobs: Sequence[Item], prepare: Callable[[Item], Any], scheduler: str
) -> Iterator[tuple[Item, Any]]:
    """As `run_locally`, on the workers of a Dask scheduler."""
    distributed = import_extra("distributed", "cluster", "Running on a Dask cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or clear the address."
        ) from error
    with client:
        if not client.nthreads():
            notify(f"The scheduler at {scheduler} has no workers yet; training waits for some.")
        running: dict[Any, Item] = {}
        waiting, finished = deque(jobs), distributed.as_completed(loop=client.loop)
        while waiting or running:
            if client.status != "running":
                raise SettingError(
                    f"The scheduler at {scheduler} went away. Restart it and run again; finished jobs are kept."
                )
            while waiting and len(running) < 2 * max(sum(client.nthreads().values()), 1):
                job = waiting.popleft()
                try:
                    future = client.submit(function, prepare(job), pure=False)
                except RobofotError as error:
                    yield job, error
                    continue
                running[future] = job
                finished.add(future)
            if running:
                future = next(finished)
                try:
                    outcome = future.result()  # the scheduler itself reruns what a lost worker held
                except (Exception, distributed.client.FutureCancelledError) as error:
                    outcome = error
                yield running.pop(future), outcome
