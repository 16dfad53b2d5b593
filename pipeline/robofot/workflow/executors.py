"""Running independent pieces of work on local processes or on a Dask cluster, with the same interface.

Both yield each job with its result, or with the error that ended it. Work is made only as places come free.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from robofot import _parallel
from robofot.errors import RobofotError, SettingError, import_extra, notify

Item = TypeVar("Item")
_CONNECT_SECONDS = 10


def run_locally(
    function: Callable[[Any], Any], jobs: Sequence[Item], make: Callable[[Item], Any], workers: int | None
) -> Iterator[tuple[Item, Any]]:
    waiting, places = deque(jobs), min(workers or _parallel.cores(), len(jobs))
    while waiting:
        running: dict[Future[Any], Item] = {}
        suspects: list[Item] = []
        with _parallel.workers(places) as pool:
            while running or (waiting and not suspects):
                while waiting and not suspects and len(running) < places + (places > 1):
                    job = waiting.popleft()
                    try:
                        running[pool.submit(function, make(job))] = job
                    except BrokenProcessPool:
                        suspects.append(job)
                    except RobofotError as error:
                        yield job, error
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    job = running.pop(future)
                    if isinstance(future.exception(), BrokenProcessPool):
                        suspects.append(job)
                    else:
                        yield job, future.exception() or future.result()
        # A process that dies takes its neighbours' work with it, so each is tried again alone.
        for job in suspects:
            if places > 1:
                yield from run_locally(function, [job], make, 1)
            else:
                yield job, RuntimeError("its process was killed, perhaps for lack of memory")


def run_on_cluster(
    function: Callable[[Any], Any], jobs: Sequence[Item], make: Callable[[Item], Any], scheduler: str
) -> Iterator[tuple[Item, Any]]:
    distributed = import_extra("distributed", "cluster", "Running on a Dask cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one, or clear the address."
        ) from error
    with client:
        if not client.nthreads():
            notify(f"The scheduler at {scheduler} has no workers yet; the sweep waits for some.")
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
                    future = client.submit(function, make(job), pure=False)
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
