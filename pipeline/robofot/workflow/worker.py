"""Training and scoring, as a worker process sees it. All data come with the work, so workers need no shared disk."""

import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from robofot._hashing import digest
from robofot.data.batch import Batch
from robofot.data.folds import Folds
from robofot.errors import RobofotWarning
from robofot.evaluate.metrics import example, score
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.settings import PROCESSES
from robofot.kinematics.rigs import Rig
from robofot.workflow.store import Result


@dataclass(frozen=True, eq=False)
class Target:
    test: Batch
    groups: list[str]  # of each test recording
    rig: Rig | None
    adapt_to: Batch | None = None  # for a predictor that was trained on the source alone


@dataclass(frozen=True, eq=False)
class Work:
    arguments: dict[str, Any]  # Forecaster's
    folds: Folds
    targets: dict[str, Target]  # several only where training needs none of them


@dataclass(frozen=True)
class Outcome:
    """Both are by target."""

    results: dict[str, Result]
    weights: dict[str, bytes]


def _weights(model: Forecaster) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "weights.safetensors"
        model.save(path)
        return path.read_bytes()


def _run(work: Work, trained_before: dict[Any, Any]) -> Outcome:
    started, began = time.time(), time.monotonic()
    trained = Forecaster(**work.arguments)
    if trained.transfer == "source":
        key = digest(work.arguments)
        if key not in trained_before:
            trained_before[key] = trained._fit_folds(work.folds)
        trained = trained_before[key]
    else:
        trained._fit_folds(work.folds, trained_before)
    common_seconds, outcome = time.monotonic() - began, Outcome({}, {})

    for name, target in work.targets.items():
        began = time.monotonic()
        model = trained._for_target(target.adapt_to) if target.adapt_to else trained
        seconds = common_seconds + time.monotonic() - began
        outcome.weights[name] = _weights(model)
        outcome.results[name] = Result(
            scores=score(model, target.test, target.groups, target.rig, with_std=model.name in PROCESSES),
            example=example(model, target.test),
            loss_curve=model.loss_curve_,
            steps=model.steps_,
            choice=model.choice_,
            started=started,
            training_seconds=round(seconds, 3),
        )
    return outcome


def run_together(works: Sequence[Work]) -> list[Outcome | Exception]:
    """The jobs of one `Job.family`. Each gives what it would alone, but the training that they share is done once."""
    outcomes: list[Outcome | Exception] = []
    trained_before: dict[Any, Any] = {}
    torch.set_num_threads(1)  # sums then add up in one order, so every worker gives the same numbers
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the earlier stages have given them
        for work in works:
            try:
                outcomes.append(_run(work, trained_before))
            except Exception as error:
                outcomes.append(error)
    return outcomes
