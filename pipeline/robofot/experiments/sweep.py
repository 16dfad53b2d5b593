"""A study's training: run the jobs that have no kept result, then gather all results."""

import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from robofot._files import atomic_folder, digest, read_json, write_json
from robofot._progress import progress
from robofot.errors import RobofotError, listing
from robofot.experiments import worker
from robofot.experiments.executors import run_locally, run_on_cluster
from robofot.experiments.jobs import Job, plan_jobs
from robofot.experiments.plan import Plan


class JobsFailed(RobofotError):
    def __init__(self, failures: list[str]) -> None:
        shown = listing((f"\n  {failure}" for failure in failures), 10).replace(", \n", "\n")
        super().__init__(
            f"{len(failures)} job(s) failed. The others are kept, and the next run tries these again:{shown}"
        )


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
    if due and params.scheduler:
        outcomes = run_on_cluster(worker.run, due, Job.work, params.scheduler)
    elif due:
        outcomes = run_locally(worker.run, due, Job.work, params.workers)
    failures = []
    for job, outcome in progress(outcomes, f"Training ({len(jobs) - len(due)} jobs kept from before)", len(due)):
        if isinstance(outcome, BaseException):
            failures.append(f"{job}: {outcome if isinstance(outcome, RobofotError) else repr(outcome)}")
            continue
        with atomic_folder(_kept(plan, job)) as folder:
            write_json(folder / "results.json", outcome.results)
            for target, weights in outcome.weights.items():
                (folder / f"{target}.safetensors").write_bytes(weights)
    return [job for job in jobs if _kept(plan, job).is_dir()], failures


def _rows(plan: Plan, job: Job, folder: Path) -> Iterator[dict[str, Any]]:
    results = read_json(_kept(plan, job) / "results.json")
    for pair in job.pairs:
        weights = Path(
            pair.target if job.transfer == "target" else pair.folder,
            f"{job.card}-{job.transfer}-seed{job.seed}.safetensors",
        )
        (folder / weights).parent.mkdir(exist_ok=True)
        shutil.copyfile(_kept(plan, job) / f"{pair.target}.safetensors", folder / weights)
        hashes = {side: job.store.facts(name)["hash"] for side, name in pair._asdict().items()}
        pushing = {"map": plan.params.map.method, "push": "augment" if plan.params.augments else "map"}
        yield {
            "key": digest(job.key, job.card, pair, hashes),
            **pair._asdict(),
            "predictor": job.card,
            "transfer": job.transfer,
            "seed": job.seed,
            "simulated": job.store.simulated(pair),
            "arguments": job.arguments | (pushing if job.takes_pushed else {}),
            "demonstrations": {role: len(job.store.split(pair.target, job.seed)[role]) for role in ("train", "test")},
            "data_hashes": hashes,
            "weights": weights.as_posix(),
            **results[pair.target],
        }


def gather(plan: Plan, jobs: list[Job]) -> None:
    """Write one row for each pair, predictor, transfer and seed, beside its weights."""
    with atomic_folder(plan.trained) as folder:
        write_json(folder / "runs.json", [row for job in jobs for row in _rows(plan, job, folder)])
