"""A study's training as independent jobs, each kept under a hash of all that its result depends on."""

import shutil
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robofot._hashing import code_digest, digest
from robofot._parallel import cores, run_locally, run_on_cluster
from robofot._progress import progress
from robofot.data.batch import Batch, Resampler
from robofot.data.folds import GENERATING_TRANSFERS, RAW_TRANSFERS, SOURCELESS_TRANSFERS, Folds
from robofot.data.grippers import arm_columns
from robofot.errors import DataError, RobofotError, RobofotWarning, listing, notify
from robofot.forecast.settings import computed_as
from robofot.generate.folds import make_folds
from robofot.generate.sources import Source
from robofot.io.writing import atomic_folder, read_json, stage_folder, write_json
from robofot.workflow.config import SweepParams
from robofot.workflow.project import VERDICT_TRANSFERS, FoldRun, MapRun, Pair, Plan
from robofot.workflow.store import RUNS_FILE, Result, Run, Store, read_folds

if TYPE_CHECKING:
    from robofot.workflow.worker import Work

_ROUGH_COST = {"auto": 8, "ranp": 8, "anp": 4, "maml": 2, "lstm": 2, "tl": 2}  # the slowest jobs start first


class JobsFailed(RobofotError):
    def __init__(self, failures: list[str], finished: list["Job"]) -> None:
        shown = listing((f"\n  {failure}" for failure in failures), 10).replace(", \n", "\n")
        super().__init__(
            f"{len(failures)} job(s) failed. The others are kept, and the next run tries these again:{shown}"
        )
        self.finished = finished


@lru_cache(maxsize=8)
def _resampled(recordings: Batch, resampler: Resampler, window: int) -> Batch:
    """This makes them small before they are sent to a worker. Those too short for a window are dropped."""
    kept = tuple(recording for recording in resampler.trajectories(recordings) if len(recording.time) >= window)
    if not kept:
        names = listing((recording.name for recording in recordings.trajectories), 3)
        raise DataError(
            f"At {resampler.rate:g} Hz, none of {names} is as long as one window. Raise train.rate (--clock-rate), "
            "or lower past and future."
        )
    return Batch(trajectories=kept)


@dataclass(frozen=True, eq=False)
class Job:
    """Jobs that are the same computation have the same key, and run once."""

    store: Store
    card: str
    transfer: str
    seed: int
    pairs: tuple[Pair, ...]  # whose results it gives

    def __str__(self) -> str:
        sources, targets = (listing(dict.fromkeys(side), 3) for side in zip(*self.pairs, strict=True))
        return f"{self.card}/{self.transfer} on {sources} → {targets}, seed {self.seed}"

    @property
    def paper(self) -> bool:
        return self.store.plan.predictors[self.card].paper

    @property
    def computed(self) -> str:
        return computed_as(self.store.plan.predictors[self.card].predictor, self.transfer)

    @cached_property
    def arguments(self) -> dict[str, Any]:
        return self.store.plan.arguments(self.card, self.transfer, self.seed)

    @cached_property
    def _fold_run(self) -> FoldRun:
        return self.store.plan.fold_run(self.pairs[0], self.card, self.transfer, self.seed)

    @property
    def _folder(self) -> Path:
        return self.store.plan.work / "jobs" / self.key

    @property
    def family(self) -> Hashable:
        """Equal for jobs that share training: on the source alone, or of `auto`'s networks without a source."""
        pair = self.pairs[0]
        if self.arguments["transfer"] == "source":
            return self.card, pair.source, self.seed
        if self.arguments["name"] == "auto" and self.computed in ("noise", "augment"):
            return self.card, "augmented", pair.target, self.seed
        return self.key

    @property
    def judges(self) -> bool:
        """Whether a verdict rests on it."""
        return self.card == self.store.plan.judge and self.transfer in VERDICT_TRANSFERS

    def _generated_file(self, pair: Pair) -> Path | None:
        """Its folds from `vary`, or for the paper's maml and tl the mapped source, which they adapt to."""
        plan = self.store.plan
        if self._fold_run.transfer in GENERATING_TRANSFERS:
            return plan.varied / self._fold_run.file
        return plan.pushed / MapRun(pair, self.seed, self.paper).file if self.computed == "fot" else None

    @cached_property
    def key(self) -> str:
        store, source = self.store, self.pairs[0].source
        files = dict.fromkeys(map(self._generated_file, self.pairs))
        targets = []
        for name in dict.fromkeys(pair.target for pair in self.pairs):
            rig = store.rig(name)
            robot = rig.robot.content_hash if rig else None
            targets.append((name, store.facts(name).hash, store.split(name, self.seed).to_json(), robot))
        return digest(
            self.arguments,
            None if self.computed in SOURCELESS_TRANSFERS else (source, store.facts(source).hash),
            [store.digest(path) for path in files if path],
            targets,
            code_digest("workflow.jobs"),
        )

    def _folds(self) -> Folds:
        store, run = self.store, self._fold_run
        if run.transfer in GENERATING_TRANSFERS:
            return replace(read_folds(store.plan.varied / run.file, run.settings.validated), mapped_only=self.paper)
        source, target = run.pair
        sources = {source: Source(store.recordings(source))} if run.transfer in RAW_TRANSFERS else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobofotWarning)  # `plan_jobs` names the short recordings once
            if run.transfer == "source":
                return make_folds(None, sources, "source", run.settings)
            groups = store.split(target, self.seed).groups
            return make_folds(store.part(target, self.seed, "train"), sources, run.transfer, run.settings, groups)

    def work(self) -> "Work":
        from robofot.workflow.worker import Target, Work  # which imports torch, so not before a job is due

        store, train = self.store, self.store.plan.params.train
        targets = {}
        for pair in self.pairs:
            split = store.split(pair.target, self.seed)
            group_of = dict(zip(split.test, split.test_groups, strict=True))
            test = _resampled(store.part(pair.target, self.seed, "test"), train.resampler, train.window)
            adapt_to = None
            if self.arguments["transfer"] == "source":
                mapped = self._generated_file(pair)
                recordings = store.batch(mapped) if mapped else store.part(pair.target, self.seed, "train")
                adapt_to = _resampled(recordings, train.resampler, train.window)
            groups = [group_of[recording.name] for recording in test.trajectories]
            targets[pair.target] = Target(test, groups, store.rig(pair.target), adapt_to)
        return Work(self.arguments, self._folds(), targets)

    def runs(self, original: "Job") -> Iterator[Run]:
        """`original` is the first job that is the same computation."""
        store, path = self.store, self._folder / "results.json"
        results = read_json(path)
        for pair in self.pairs:
            folder = pair.target if self.computed in SOURCELESS_TRANSFERS else pair.folder
            hashes = {side: store.facts(name).hash for side, name in pair._asdict().items()}
            split = store.split(pair.target, self.seed)
            yield Run(
                key=digest(self.key, self.card, self.transfer, pair, hashes),
                source=pair.source,
                target=pair.target,
                predictor=self.card,
                transfer=self.transfer,
                seed=self.seed,
                simulated=store.simulated(pair),
                arguments=self.arguments,
                demonstrations={"train": len(split.train), "test": len(split.test)},
                train_groups=split.groups,
                data_hashes=hashes,
                weights=f"{folder}/{self.card}-{self.transfer}-seed{self.seed}.safetensors",
                map=store.plan.map_of(self.paper).method if self.computed == "fot" else None,
                paper=self.paper,
                same_as=None if original is self else f"{original.card}/{original.transfer}",
                **dict(Result.of_file(results[pair.target], path)),
            )


def _report_short_recordings(store: Store) -> None:
    train = store.plan.params.train
    if train.clock != "seconds":
        return
    needed = (train.window - 1) / train.rate
    for name in store.plan.datasets:
        short = [recording.name for recording in store.recordings(name).trajectories if recording.duration < needed]
        if short:
            notify(f"{name}: {listing(short, 3)} last less than one window ({needed:g} s), and are not used.")


def plan_jobs(plan: Plan) -> list[Job]:
    """Training that needs only the source is shared by all targets, and the reverse."""
    store = Store(plan)
    _report_short_recordings(store)
    joints = {name: len(arm_columns(store.facts(name).joints)) for name in plan.datasets}
    unlike = [pair for pair in plan.pairs if joints[pair.source] != joints[pair.target]]
    if unlike:
        notify(f"{listing(unlike, 3)}: the sides differ in their number of joints, so the raw source is not tried.")
    pairs_of: dict[tuple[str, str, int, Hashable], list[Pair]] = {}
    for row in plan.rows:
        trained_on = plan.arguments(*row)["transfer"]
        for pair in plan.pairs:
            if pair in unlike and trained_on in RAW_TRANSFERS:
                continue
            needs: Hashable = pair
            if trained_on == "source":
                needs = pair.source
            elif trained_on in SOURCELESS_TRANSFERS:
                needs = pair.target
            pairs_of.setdefault((*row, needs), []).append(pair)
    return [Job(store, card, transfer, seed, tuple(pairs)) for (card, transfer, seed, _), pairs in pairs_of.items()]


def _bundles(due: Sequence[Job], params: SweepParams) -> list[tuple[Job, ...]]:
    """Each family runs in one process, unless that would leave workers idle."""
    families: dict[Hashable, list[Job]] = {}
    for job in due:
        families.setdefault(job.family, []).append(job)
    together = not params.scheduler and len(families) >= (params.workers or cores())
    bundles = list(map(tuple, families.values())) if together else [(job,) for job in due]
    return sorted(bundles, key=lambda jobs: -sum(_ROUGH_COST.get(job.arguments["name"], 0) for job in jobs))


def _outcomes(bundles: Sequence[tuple[Job, ...]], params: SweepParams) -> Iterator[tuple[Job, Any]]:
    if not bundles:
        return
    from robofot.workflow.worker import run_together

    def prepare(jobs: tuple[Job, ...]) -> list["Work"]:
        return [job.work() for job in jobs]

    if params.scheduler:
        finished = run_on_cluster(run_together, bundles, prepare, params.scheduler)
    else:
        finished = run_locally(run_together, bundles, prepare, params.workers)
    to_try_alone: list[tuple[Job, ...]] = []
    for jobs, outcomes in finished:
        if isinstance(outcomes, list):
            yield from zip(jobs, outcomes, strict=True)
        elif len(jobs) == 1:
            yield jobs[0], outcomes
        else:  # one of them may have taken the others with it
            to_try_alone += [(job,) for job in jobs]
    yield from _outcomes(to_try_alone, params)


def run_jobs(plan: Plan, jobs: Sequence[Job], label: str = "Training") -> tuple[list[Job], list[str]]:
    """Run those that have no kept result. Returns the finished jobs, and a line on each failed one."""
    distinct, failures = {job.key: job for job in jobs}, []
    due = [job for job in distinct.values() if not job._folder.is_dir()]
    if len(due) < len(distinct):
        label += f" ({len(distinct) - len(due)} jobs kept from before)"
    for job, outcome in progress(_outcomes(_bundles(due, plan.params.sweep), plan.params.sweep), label, len(due)):
        if isinstance(outcome, BaseException):
            failures.append(f"{job}: {outcome if isinstance(outcome, RobofotError) else repr(outcome)}")
            continue
        with atomic_folder(job._folder) as folder:
            write_json(folder / "results.json", {name: result.to_json() for name, result in outcome.results.items()})
            for target, weights in outcome.weights.items():
                (folder / f"{target}.safetensors").write_bytes(weights)
    return [job for job in jobs if job._folder.is_dir()], failures


def runs_of(jobs: Sequence[Job]) -> list[tuple[Job, Run]]:
    """One run for each pair, predictor, transfer and seed of finished jobs."""
    originals: dict[str, Job] = {}
    for job in sorted(jobs, key=lambda job: job.computed != job.transfer):
        originals.setdefault(job.key, job)
    return [(job, run) for job in jobs for run in job.runs(originals[job.key])]


def write_runs(plan: Plan, jobs: Sequence[Job]) -> None:
    """Into models/trained, beside their weights."""
    runs = runs_of(jobs)
    with stage_folder(plan.trained) as folder:
        for job, run in runs:
            (folder / run.weights).parent.mkdir(exist_ok=True)
            shutil.copyfile(job._folder / f"{run.target}.safetensors", folder / run.weights)
        write_json(folder / RUNS_FILE, [run.to_json() for _, run in runs])
