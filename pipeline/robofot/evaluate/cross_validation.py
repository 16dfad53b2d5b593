"""Training one model on all demonstrations, and estimating its error from others that each saw only some."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from robofot._parallel import in_parallel
from robofot.data.batch import Batch
from robofot.data.trajectory import Array
from robofot.errors import RobofotError, RobofotWarning, listing, notify
from robofot.evaluate.splits import Split

Outcome = TypeVar("Outcome")


class Learner(Protocol):
    """All the steps from demonstrations to a model: any map, generation and training."""

    def fit(self, demonstrations: Batch, groups: Sequence[str]) -> Any:
        """It keeps nothing from one call to the next."""

    def errors(self, model: Any, training: Batch, test: Batch) -> list[dict[str, float]]:
        """For each test recording that can be scored, the mean squared error of the model and then its baselines'."""


@dataclass(frozen=True)
class CrossValidation:
    folds: int
    errors: dict[str, Array]  # in rad² on each demonstration while it was held out: the model's, then the baselines'


def _fold_errors(
    learner: Learner, demonstrations: Batch, groups: Sequence[str], fold: Split
) -> list[dict[str, float]] | None:
    training, test = demonstrations.take(fold.train), demonstrations.take(fold.test)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RobofotWarning)  # the final model's training gives these notices
            return learner.errors(learner.fit(training, [groups[index] for index in fold.train]), training, test)
    except RobofotError as error:  # which must not cost the user the final model
        notify(f"Cross-validation failed with {listing((it.name for it in test.trajectories), 3)} held out: {error}")
        return None


def train_and_cross_validate(
    learner: Learner,
    demonstrations: Batch,
    groups: Sequence[str],
    folds: Sequence[Split],
    deliver: Callable[[Any], Outcome],
) -> tuple[Outcome, CrossValidation | None]:
    """Train the final model and each fold's, on all cores. There is no estimate without folds, or if one fails.

    The final model comes first, and is given to `deliver` at once, in the process that trained it.
    """
    tasks: list[Callable[[], Any]] = [lambda: deliver(learner.fit(demonstrations, groups))]
    tasks += [partial(_fold_errors, learner, demonstrations, groups, fold) for fold in folds]
    delivered, *by_fold = in_parallel(lambda task: task(), tasks, "Training")
    if None in by_fold or not any(by_fold):
        return delivered, None
    rows = [row for fold_rows in by_fold for row in fold_rows]
    return delivered, CrossValidation(len(folds), {name: np.array([row[name] for row in rows]) for name in rows[0]})
