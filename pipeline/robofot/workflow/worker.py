"""One job, as a worker sees it: all data come with it, so workers need no shared disk."""

import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from robofot._hashing import digest
from robofot.data.batch import Batch
from robofot.errors import RobofotWarning
from robofot.forecast.forecaster import Forecaster
from robofot.fot.base import CurveMap
from robofot.generate.folds import supply_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import Robot
from robofot.workflow.records import Result
from robofot.workflow.scoring import example, score


@dataclass(frozen=True, eq=False)
class Case:
    """A target. `adapt_to` takes the training demonstrations' place when a source-only model meets it."""

    train: Batch
    test: Batch
    groups: dict[str, str]  # by recording
    rig: Rig | None
    adapt_to: Batch | None = None

    def labels(self, curves: Batch) -> list[str]:
        return [self.groups[curve.name] for curve in curves.trajectories]


@dataclass(frozen=True, eq=False)
class Work:
    arguments: dict[str, Any]  # Forecaster's
    source: dict[str, Batch]
    cases: dict[str, Case]  # by target; several only where training needs none of them
    unfitted_map: CurveMap | None = None
    ready: Batch | None = None  # what `push` or `vary` made
    alone: bool = False  # whether to train on those curves alone
    robots: tuple[Robot | None, Robot | None] = (None, None)  # the source's and the target's


@dataclass(frozen=True)
class Outcome:
    results: dict[str, Result]
    weights: dict[str, bytes]


def _weights(model: Forecaster) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "weights.safetensors")
        return path.read_bytes()


def _trained(work: Work, shared: dict[Any, Any]) -> Forecaster:
    model = Forecaster(**work.arguments)
    if model.transfer == "source":
        if (key := digest(work.arguments)) not in shared:
            shared[key] = model.fit(None, work.source)
        return shared[key]
    (case,) = work.cases.values()
    supply = supply_for(model.transfer, work.source, work.unfitted_map, work.ready, *work.robots)
    return model.fit(
        case.train.curves, replace(supply, alone=work.alone, shared=shared), groups=case.labels(case.train)
    )


def run_together(works: Sequence[Work]) -> list[Outcome | Exception]:
    """Jobs of one `Job.family`. Each gives what it would alone, but what they have in common is done once."""
    outcomes: list[Outcome | Exception] = []
    shared: dict[Any, Any] = {}
    for work in works:
        try:
            outcomes.append(run(work, shared))
        except Exception as error:
            outcomes.append(error)
    return outcomes


def run(work: Work, shared: dict[Any, Any]) -> Outcome:
    # One thread everywhere: sums then add up in one order, so every worker gives the same numbers.
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the driver has given them once
        started, began = time.time(), time.monotonic()
        trained = _trained(work, shared)
        shared_seconds, outcome = time.monotonic() - began, Outcome({}, {})
        for target, case in work.cases.items():
            began = time.monotonic()
            model = trained._for_target(case.adapt_to or case.train) if trained.transfer == "source" else trained
            seconds = shared_seconds + time.monotonic() - began
            outcome.weights[target] = _weights(model)
            outcome.results[target] = Result(
                scores=score(model, case.test, case.labels(case.test), case.rig),
                example=example(model, case.test),
                loss_curve=model.loss_curve_,
                steps=model.steps_,
                choice=model.choice_,
                started=started,
                training_seconds=round(seconds, 3),
            )
        return outcome
