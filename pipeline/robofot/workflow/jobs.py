"""A study's grid as independent jobs, each named by a hash of all that its result depends on.

A study's training: run the jobs that have no kept result, then gather all results.
"""

import shutil
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robofot._hashing import code_digest, digest
from robofot._parallel import cores
from robofot._progress import progress
from robofot.data.batch import Batch, Resampler
from robofot.data.layout import arm_columns
from robofot.errors import DataError, RobofotError, listing, notify
from robofot.forecast.settings import ADAPTING, PROCESSES, RAW_TRANSFERS, LSTMSettings, computed_as
from robofot.generate.augmentation import SOURCELESS
from robofot.io.writing import atomic_folder, read_json, stage_folder, write_json
from robofot.workflow.config import SweepParams
from robofot.workflow.executors import run_locally, run_on_cluster
from robofot.workflow.project import VERDICT_TRANSFERS, Pair, Plan
from robofot.workflow.records import RUNS_FILE, Result, Run
from robofot.workflow.store import Store, map_file, varied_file

if TYPE_CHECKING:
    from robofot.workflow.worker import Work


@dataclass(frozen=True, eq=False)
class Job:
    """Jobs that are the same computation have the same key, and run once."""

    store: Store
    card: str
    transfer: str
    seed: int
    pairs: tuple[Pair, ...]  # the rows of the table that it fills

    def __str__(self) -> str:
        sides = [listing(dict.fromkeys(side), 3) for side in zip(*self.pairs, strict=True)]
        return f"{self.card}/{self.transfer} on {sides[0]} → {sides[1]}, seed {self.seed}"

    @property
    def paper(self) -> bool:
        return self.store.plan.predictors[self.card].paper

    @property
    def computed(self) -> str:
        return computed_as(self.store.plan.predictors[self.card].predictor, self.transfer)

    @property
    def map_method(self) -> str | None:
        return self.store.plan.map_of(self.paper).method if self.computed == "fot" else None

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Forecaster's. The paper's maml and tl always start from the raw source."""
        plan = self.store.plan
        card, train = plan.predictors[self.card], plan.params.train
        name, settings = card.predictor, card.resolved(plan.profile.effort, train.output)
        if (name, self.transfer) == ("tl", "target"):  # with nothing to pretrain on, it is an LSTM
            name, settings = "lstm", {key: settings[key] for key in LSTMSettings.model_fields}
        clock = {"length": train.length} if train.clock == "stretched" else {"rate": train.rate}
        transfer = "source" if self.paper and name in ADAPTING else self.computed
        window = {"past": train.past, "future": train.future, "seed": self.seed, "transfer": transfer}
        return {"name": name, **window, **clock, **settings}

    @property
    def targets(self) -> list[str]:
        return list(dict.fromkeys(pair.target for pair in self.pairs))

    @property
    def family(self) -> Hashable:
        """Equal for jobs that can share work: a pretraining, the curves for their folds, or the networks that `auto`
        trains without a source."""
        pair, name = self.pairs[0], self.arguments["name"]
        if self.arguments["transfer"] == "source":
            return self.card, pair.source, self.seed
        if name == "auto" and self.computed in ("noise", "augment"):
            return self.card, "generated", pair.target, self.seed
        if self.computed == "fot" or (name in PROCESSES and self.computed in ("noise", "augment")):
            return self.computed, self.paper, pair, self.seed
        return self.key

    @property
    def judges(self) -> bool:
        """Whether a verdict rests on it."""
        return self.card == self.store.plan.judge and self.transfer in VERDICT_TRANSFERS

    @property
    def needs_only_splits(self) -> bool:
        return self._made_earlier(self.pairs[0]) is None

    def _made_earlier(self, pair: Pair) -> Path | None:
        """The curves that `push` or `vary` made for this job. `auto` draws varied curves for each of its folds."""
        plan = self.store.plan
        if self.computed == "fot":
            return plan.pushed / map_file(pair, self.seed, self.paper)
        if self.computed in ("noise", "augment") and self.arguments["name"] != "auto":
            return plan.varied / varied_file(pair, self.seed, self.computed)
        return None

    @cached_property
    def key(self) -> str:
        store, pair = self.store, self.pairs[0]
        source = None if self.computed in SOURCELESS else (pair.source, store.facts(pair.source).hash)
        made = [store.digest(path) for path in dict.fromkeys(map(self._made_earlier, self.pairs)) if path]
        mapped = self.map_method and store.plan.map_of(self.paper).model_dump()
        targets = [
            (name, store.facts(name).hash, store.split(name, self.seed).to_json(), rig and rig.robot.content_hash)
            for name, rig in zip(self.targets, map(store.rig, self.targets), strict=True)
        ]
        robot = self.computed in ("fot", "augment") and (named := store.robots(pair)[0]) and named.content_hash
        return digest(self.arguments, source, robot, made, mapped, targets, _code())

    def _on_clock(self, curves: Batch) -> Batch:
        clock = Resampler(self.arguments.get("length"), self.arguments.get("rate"))
        return _windowed(curves, clock, self.arguments["past"] + self.arguments["future"])

    def work(self) -> "Work":
        from robofot.workflow.worker import Case, Work  # which brings torch, so not before a job is due

        store, first = self.store, self.pairs[0]
        adapts = self.arguments["name"] in ADAPTING

        def made_earlier(pair: Pair) -> Batch | None:
            path = self._made_earlier(pair)
            return self._on_clock(store.batch(path)) if path else None

        cases = {}
        for pair in {pair.target: pair for pair in self.pairs}.values():
            train, test = (self._on_clock(store.part(pair.target, self.seed, role)) for role in ("train", "test"))
            split = store.split(pair.target, self.seed)
            groups = dict(zip(split.train + split.test, split.groups + split.test_groups, strict=True))
            adapt_to = made_earlier(pair) if self.paper and adapts else None
            cases[pair.target] = Case(train, test, groups, store.rig(pair.target), adapt_to)
        source = {} if self.computed in SOURCELESS else {first.source: self._on_clock(store.curves(first.source))}
        unfitted = store.unfitted_map(first, self.seed, self.paper)
        return Work(self.arguments, source, cases, unfitted, made_earlier(first), self.paper, store.robots(first))


@lru_cache(maxsize=8)
def _windowed(curves: Batch, clock: Resampler, span: int) -> Batch:
    """Resampled before they travel, which makes them small. Those too short for a window stay behind."""
    if not (kept := tuple(curve for curve in clock.trajectories(curves) if len(curve.time) >= span)):
        raise DataError(
            f"At {clock.rate:g} Hz, none of {listing((curve.name for curve in curves.trajectories), 3)} is as long "
            "as one window. Raise train.rate (--clock-rate), or lower past and future."
        )
    return Batch(trajectories=kept)


@cache
def _code() -> str:
    return code_digest("curves", "kinematics", "transport", "generate", "forecast", "sweep")


def _report_short(store: Store) -> None:
    train = store.plan.params.train
    for name in store.plan.datasets if train.clock == "seconds" else ():
        needed = (train.past + train.future - 1) / train.rate
        if short := [curve.name for curve in store.curves(name).trajectories if curve.duration < needed]:
            notify(f"{name}: {listing(short, 3)} last less than one window ({needed:g} s), and are not used.")


def plan_jobs(plan: Plan) -> list[Job]:
    """Training that needs only the source is shared by all targets, and the reverse."""
    store = Store(plan)
    _report_short(store)
    widths = {name: len(arm_columns(store.facts(name).joints)) for name in plan.datasets}
    unlike = [pair for pair in plan.pairs if widths[pair.source] != widths[pair.target]]
    if unlike:
        notify(f"{listing(unlike, 3)}: the sides differ in their number of joints, so the raw source is not tried.")
    shared: dict[tuple[str, str, int, Any], list[Pair]] = {}
    for pair in plan.pairs:
        for name, card in plan.predictors.items():
            for transfer in card.transfers:
                computed = computed_as(card.predictor, transfer)
                source_only = computed == "source" or (card.paper and card.predictor in ADAPTING)
                if pair in unlike and (source_only or computed in RAW_TRANSFERS):
                    continue
                owner = pair.source if source_only else pair.target if computed in SOURCELESS else pair
                for seed in plan.seeds_of(name, transfer):
                    shared.setdefault((name, transfer, seed, owner), []).append(pair)
    return [Job(store, name, transfer, seed, tuple(pairs)) for (name, transfer, seed, _), pairs in shared.items()]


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
    from robofot.workflow.worker import run_together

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
