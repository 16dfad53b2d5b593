"""Running a benchmark's jobs on all cores, and keeping their results for as long as the code stays the same."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from robofot._hashing import code_digest, digest
from robofot._parallel import run_locally
from robofot._progress import progress
from robofot.io.writing import read_json, write_json


def results(measure: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    code = code_digest("forecast.forecaster", "retarget.registry"), inspect.getsource(measure)
    files = {job: Path(".robofot/benchmarks", f"{digest(job, code)}.json") for job in jobs}
    due = [job for job, file in files.items() if not file.exists()]
    for job, outcome in progress(run_locally(measure, due, lambda job: job, None), measure.__name__, len(due)):
        if isinstance(outcome, BaseException):
            raise outcome
        write_json(files[job], outcome)
    return [read_json(files[job]) for job in jobs]
