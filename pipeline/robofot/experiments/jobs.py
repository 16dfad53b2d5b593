"""A study's grid as independent jobs, each named by a hash of all that its result depends on."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from robofot._files import code_digest, digest
from robofot.curves.batch import Batch
from robofot.errors import DataError, listing, notify
from robofot.experiments.plan import Pair, Plan
from robofot.experiments.store import Store, read_batch
from robofot.experiments.worker import Case, Work
from robofot.forecast.windows import Clock


@dataclass(frozen=True, eq=False)
class Job:
    store: Store
    card: str
    transfer: str
    seed: int
    pairs: tuple[Pair, ...]  # the rows of the table that it fills

    def __str__(self) -> str:
        sides = [listing(dict.fromkeys(side), 3) for side in zip(*self.pairs, strict=True)]
        return f"{self.card}/{self.transfer} on {sides[0]} → {sides[1]}, seed {self.seed}"

    @cached_property
    def arguments(self) -> dict[str, Any]:
        plan = self.store.plan
        card, train = plan.predictors[self.card], plan.params.train
        clock = {"length": train.length} if train.clock == "stretched" else {"rate": train.rate}
        window = {"past": train.past, "future": train.future, "seed": self.seed, "transfer": self.transfer}
        return {"name": card.predictor, **window, **clock, **card.resolved(plan.profile.effort, train.output)}

    @property
    def targets(self) -> list[str]:
        return list(dict.fromkeys(pair.target for pair in self.pairs))

    @property
    def takes_pushed(self) -> bool:
        return self.transfer == "fot" and self.arguments["name"] != "auto"

    @cached_property
    def key(self) -> str:
        store, pair = self.store, self.pairs[0]
        source = None if self.transfer == "target" else (pair.source, store.facts(pair.source)["hash"])
        pushed = store.pushed_path(pair, self.seed).read_bytes() if self.takes_pushed else None
        targets = [
            (name, store.facts(name)["hash"], store.split(name, self.seed), store.plan.datasets[name].robot)
            for name in self.targets
        ]
        return digest(self.arguments, source, pushed, targets, _code())

    def work(self) -> Work:
        store, pair = self.store, self.pairs[0]
        cases = {}
        for name in self.targets:
            train, test = (_on_clock(store, store.part(name, self.seed, role)) for role in ("train", "test"))
            groups = dict(zip(*(store.split(name, self.seed)[key] for key in ("train", "groups")), strict=True))
            cases[name] = Case(train, test, [groups[curve.name] for curve in train.trajectories], store.rig(name))
        if self.takes_pushed:
            return Work(self.arguments, {}, _on_clock(store, read_batch(store.pushed_path(pair, self.seed))), cases)
        source = {} if self.transfer == "target" else {pair.source: _on_clock(store, store.curves(pair.source))}
        return Work(self.arguments, source, None, cases)


@cache
def _code() -> str:
    return code_digest("curves", "transport", "forecast", "experiments/scoring.py", "experiments/worker.py")


def _clock(plan: Plan) -> Clock:
    train = plan.params.train
    return Clock(length=train.length) if train.clock == "stretched" else Clock(rate=train.rate)


def _on_clock(store: Store, curves: Batch) -> Batch:
    """Resampled before they travel, which makes them small. Those too short for a window stay behind."""
    clock, train = _clock(store.plan), store.plan.params.train
    kept = []
    for curve, values in zip(curves.trajectories, clock.series(curves), strict=True):
        if len(values) >= train.past + train.future:
            step = 1 / clock.rate if clock.rate else curve.duration / (len(values) - 1)
            kept.append(replace(curve, time=np.arange(len(values)) * step, positions=values))
    if not kept:
        raise DataError(
            f"At {train.rate:g} Hz, none of {listing((curve.name for curve in curves.trajectories), 3)} is as long as "
            "one window. Raise train.rate (--clock-rate), or lower past and future."
        )
    return Batch(trajectories=tuple(kept))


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
    widths = {name: len(store.facts(name)["joints"]) for name in plan.datasets}
    unlike = [pair for pair in plan.pairs if widths[pair.source] != widths[pair.target]]
    if unlike:
        notify(f"{listing(unlike, 3)}: the sides differ in their number of joints, so the raw source is not tried.")
    shared: dict[tuple[str, str, int, Any], list[Pair]] = {}
    for seed in plan.seeds:
        for pair in plan.pairs:
            for name, card in plan.predictors.items():
                for transfer in card.transfers:
                    if transfer in ("target", "fot") or pair not in unlike:
                        owner = {"source": pair.source, "target": pair.target}.get(transfer, pair)
                        shared.setdefault((name, transfer, seed, owner), []).append(pair)
    return [Job(store, name, transfer, seed, tuple(pairs)) for (name, transfer, seed, _), pairs in shared.items()]
