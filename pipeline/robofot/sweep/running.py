"""A study's training: run the jobs that have no kept result, then gather all results."""

import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from robofot._files import atomic_folder, digest, read_json, stage_folder, write_json
from robofot._progress import progress
from robofot.errors import RobofotError, listing
from robofot.generate.sources import SOURCELESS
from robofot.project.plan import Plan
from robofot.sweep.executors import run_locally, run_on_cluster
from robofot.sweep.jobs import Job, plan_jobs
from robofot.sweep.records import RUNS_FILE, Result, Run


class JobsFailed(RobofotError):
    def __init__(self, failures: list[str], finished: list[Job]) -> None:
        shown = listing((f"\n  {failure}" for failure in failures), 10).replace(", \n", "\n")
        super().__init__(
            f"{len(failures)} job(s) failed. The others are kept, and the next run tries these again:{shown}"
        )
        self.finished = finished


def _kept(plan: Plan, job: Job) -> Path:
    return plan.work / "jobs" / job.key


def run_jobs(plan: Plan) -> tuple[list[Job], list[str]]:
    """The finished jobs, and a line on each failed one."""
    jobs, params = plan_jobs(plan), plan.params.sweep
    # The slowest go first, so that no worker is left alone with one at the end.
    due = sorted(
        (job for job in jobs if not _kept(plan, job).is_dir()), key=lambda job: job.arguments["name"] != "auto"
    )
    due = list({job.key: job for job in due}.values())
    outcomes: Iterable[tuple[Job, Any]] = ()
    if due:
        from robofot.sweep.worker import run

        if params.scheduler:
            outcomes = run_on_cluster(run, due, Job.work, params.scheduler)
        else:
            outcomes = run_locally(run, due, Job.work, params.workers)
    failures = []
    for job, outcome in progress(
        outcomes, f"Training ({len({job.key for job in jobs}) - len(due)} jobs kept from before)", len(due)
    ):
        if isinstance(outcome, BaseException):
            failures.append(f"{job}: {outcome if isinstance(outcome, RobofotError) else repr(outcome)}")
            continue
        with atomic_folder(_kept(plan, job)) as folder:
            write_json(folder / "results.json", {name: result.to_json() for name, result in outcome.results.items()})
            for target, weights in outcome.weights.items():
                (folder / f"{target}.safetensors").write_bytes(weights)
    return [job for job in jobs if _kept(plan, job).is_dir()], failures


def _runs(plan: Plan, job: Job, original: Job, folder: Path) -> Iterator[Run]:
    """`original` is the first job that is the same computation."""
    kept = _kept(plan, job)
    results = read_json(kept / "results.json")
    for pair in job.pairs:
        home = pair.target if job.computed in SOURCELESS else pair.folder
        weights = Path(home, f"{job.card}-{job.transfer}-seed{job.seed}.safetensors")
        (folder / weights).parent.mkdir(exist_ok=True)
        shutil.copyfile(kept / f"{pair.target}.safetensors", folder / weights)
        hashes = {side: job.store.facts(name).hash for side, name in pair._asdict().items()}
        split = job.store.split(pair.target, job.seed)
        yield Run(
            key=digest(job.key, job.card, job.transfer, pair, hashes),
            source=pair.source,
            target=pair.target,
            predictor=job.card,
            transfer=job.transfer,
            seed=job.seed,
            simulated=job.store.simulated(pair),
            arguments=job.arguments,
            demonstrations={"train": len(split.train), "test": len(split.test)},
            train_groups=split.groups,
            data_hashes=hashes,
            weights=weights.as_posix(),
            map=job.map_method,
            paper=job.paper,
            same_as=None if original is job else f"{original.card}/{original.transfer}",
            **dict(Result.of_file(results[pair.target], kept / "results.json")),
        )


def gather(plan: Plan, jobs: list[Job]) -> None:
    """Write one run for each pair, predictor, transfer and seed, beside its weights."""
    originals: dict[str, Job] = {}
    for job in sorted(jobs, key=lambda job: job.computed != job.transfer):
        originals.setdefault(job.key, job)
    with stage_folder(plan.trained) as folder:
        runs = (run for job in jobs for run in _runs(plan, job, originals[job.key], folder))
        write_json(folder / RUNS_FILE, [run.to_json() for run in runs])
