"""One job, as a worker sees it: all data come with it, so workers need no shared disk."""

import copy
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from robofot.curves.batch import Batch
from robofot.errors import RobofotWarning
from robofot.experiments.scoring import example, score
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.settings import ADAPTING
from robofot.robots.models import Rig


@dataclass(frozen=True, eq=False)
class Case:
    train: Batch
    test: Batch
    groups: list[str]
    rig: Rig | None


@dataclass(frozen=True, eq=False)
class Work:
    arguments: dict[str, Any]  # Forecaster's
    source: dict[str, Batch]
    pushed: Batch | None
    cases: dict[str, Case]  # by target; several only where training needs none of them


@dataclass(frozen=True)
class Outcome:
    results: dict[str, dict[str, Any]]
    weights: dict[str, bytes]


def _weights(model: Forecaster) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "weights.safetensors")
        return path.read_bytes()


def run(work: Work) -> Outcome:
    # One thread everywhere: sums then add up in one order, so every worker gives the same numbers.
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # the driver has given them once
        began, trained = time.monotonic(), Forecaster(**work.arguments)
        if trained.transfer == "source":
            trained.fit(None, work.source)
        else:
            (case,) = work.cases.values()
            pushed = work.pushed.curves if work.pushed else None
            trained.fit(case.train.curves, work.source or None, pushed=pushed, groups=case.groups)
        seconds, outcome = time.monotonic() - began, Outcome({}, {})
        for target, case in work.cases.items():
            model, test = trained, case.test
            if trained.transfer == "source" and trained.name in ADAPTING:
                model = trained.adapted(case.train.curves)
            elif set(trained.joints_) != set(test.joints):
                model = copy.copy(trained)  # a source-only model meets other joints column by column
                model.joints_ = test.joints
            outcome.weights[target] = _weights(model)
            outcome.results[target] = {
                "scores": score(model, test, case.rig),
                "example": example(model, test),
                "loss_curve": model.loss_curve_,
                "choice": model.choice_ and model.choice_.to_dict(),
                "training_seconds": round(seconds, 2),
            }
        return outcome
