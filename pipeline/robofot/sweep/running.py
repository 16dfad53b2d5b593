"""A study's training: run the jobs that have no kept result, then gather all results."""

import shutil
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

from robofot._files import atomic_folder, digest, read_json, stage_folder, write_json
from robofot._processes import cores
from robofot._progress import progress
from robofot.errors import RobofotError, listing
from robofot.generate.sources import SOURCELESS
from robofot.project.params import SweepParams
from robofot.project.plan import Plan
from robofot.sweep.executors import run_locally, run_on_cluster
from robofot.sweep.jobs import Job, plan_jobs
from robofot.sweep.records import RUNS_FILE, Result, Run

_WEIGHTS = {"auto": 8, "ranp": 8, "anp": 4, "maml": 2, "lstm": 2, "tl": 2}  # a job's rough cost


class JobsFailed(RobofotError):
    def __init__(self, failures: list[str], finished: list[Job]) -> None:
        shown = listing((f"\n  {failure}" for failure in failures), 10).replace(", \n", "\n")
        super().__init__(
            f"{len(failures)} job(s) failed. The others are kept, and the next run tries these again:{shown}"
        )
        self.finished = finished


def _kept(plan: Plan, job: Job) -> Path:
    return plan.work / "jobs" / job.key


def _bundles(due: Sequence[Job], params: SweepParams) -> list[tuple[Job, ...]]:
    """Each family runs in one process, unless that would leave workers idle. For that, the slowest go first."""
    families: dict[Hashable, list[Job]] = {}
    for job in due:
        families.setdefault(job.family, []).append(job)
    together = not params.scheduler and len(families) >= (params.workers or cores())
    bundles = list(map(tuple, families.values())) if together else [(job,) for job in due]
    return sorted(bundles, key=lambda jobs: -sum(_WEIGHTS.get(job.arguments["name"], 0) for job in jobs))


def _outcomes(bundles: Sequence[tuple[Job, ...]], params: SweepParams) -> Iterator[tuple[Job, Any]]:
    from robofot.sweep.worker import run_together

    def works(jobs: tuple[Job, ...]) -> list[Any]:
        return [job.work() for job in jobs]

    if params.scheduler:
        finished = run_on_cluster(run_together, bundles, works, params.scheduler)
    else:
        finished = run_locally(run_together, bundles, works, params.workers)
    suspects: list[tuple[Job, ...]] = []
    for jobs, outcomes in finished:
        if isinstance(outcomes, list):
            yield from zip(jobs, outcomes, strict=True)
        elif len(jobs) == 1:
            yield jobs[0], outcomes
        else:
            suspects += zip(jobs)  # one of them may have taken the others with it
    if suspects:
        yield from _outcomes(suspects, params)


def run_jobs(plan: Plan, jobs: Sequence[Job] | None = None, label: str = "Training") -> tuple[list[Job], list[str]]:
    """The finished jobs, and a line on each failed one. By default, of all the plan's."""
    jobs, params = plan_jobs(plan) if jobs is None else jobs, plan.params.sweep
    due = list({job.key: job for job in jobs if not _kept(plan, job).is_dir()}.values())
    outcomes, failures = _outcomes(_bundles(due, params), params) if due else iter(()), []
    earlier = len({job.key for job in jobs}) - len(due)
    for job, outcome in progress(outcomes, f"{label} ({earlier} jobs kept from before)", len(due)):
        if isinstance(outcome, BaseException):
            failures.append(f"{job}: {outcome if isinstance(outcome, RobofotError) else repr(outcome)}")
            continue
        with atomic_folder(_kept(plan, job)) as folder:
            write_json(folder / "results.json", {name: result.to_json() for name, result in outcome.results.items()})
            for target, weights in outcome.weights.items():
                (folder / f"{target}.safetensors").write_bytes(weights)
    return [job for job in jobs if _kept(plan, job).is_dir()], failures


def _runs(plan: Plan, job: Job, original: Job) -> Iterator[Run]:
    """`original` is the first job that is the same computation."""
    kept = _kept(plan, job)
    results = read_json(kept / "results.json")
    for pair in job.pairs:
        home = pair.target if job.computed in SOURCELESS else pair.folder
        weights = Path(home, f"{job.card}-{job.transfer}-seed{job.seed}.safetensors")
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


def runs_of(plan: Plan, jobs: Sequence[Job]) -> list[tuple[Job, Run]]:
    """One run for each pair, predictor, transfer and seed of finished jobs."""
    originals: dict[str, Job] = {}
    for job in sorted(jobs, key=lambda job: job.computed != job.transfer):
        originals.setdefault(job.key, job)
    return [(job, run) for job in jobs for run in _runs(plan, job, originals[job.key])]


def gather(plan: Plan, jobs: list[Job]) -> None:
    """Write the runs beside their weights."""
    with stage_folder(plan.trained) as folder:
        for job, run in (runs := runs_of(plan, jobs)):
            (folder / run.weights).parent.mkdir(exist_ok=True)
            shutil.copyfile(_kept(plan, job) / f"{run.target}.safetensors", folder / run.weights)
        write_json(folder / RUNS_FILE, [run.to_json() for _, run in runs])
