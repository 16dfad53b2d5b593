"""By how much one error lies below another, with an interval that allows for shared recordings."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import stdtrit

_TINY = 1e-300
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Trial:
    """Two predictors that learnt from the same demonstrations, and each one's summed squared error on every
    recording that they were tested on."""

    train: Collection[Hashable]
    errors: Mapping[Any, float]
    rival_errors: Mapping[Any, float]
    windows: float = 1.0  # that the errors are summed over


@dataclass(frozen=True)
class Gain:
    """By what share one error lies below another, with a 95% interval; None where the trials allow none."""

    share: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Gain":
        """The gain of the mean error over trials that are splits of one set of recordings.

        Its logarithm varies with the demonstrations that were learnt from, and with the recordings that were tested
        on. docs/verdicts.md derives both parts.
        """
        names = list(dict.fromkeys(name for trial in trials for name in trial.errors))
        sides = np.array(
            [
                [
                    [errors.get(name, 0.0) / trial.windows for name in names]
                    for errors in (trial.errors, trial.rival_errors)
                ]
                for trial in trials
            ]
        )
        totals = sides.sum(axis=(0, 2)) + _TINY
        log_ratio = float(np.log(totals[0]) - np.log(totals[1]))
        shared = _shared_training(trials)
        if len(trials) < 2 or len(names) < 2 or shared > 1 - 1e-9:
            return cls(_share(log_ratio), None, None)
        # What each split and recording adds to the log ratio, to first order.
        parts = sides[:, 0] / totals[0] - sides[:, 1] / totals[1]
        splits, recordings = len(trials), len(names)
        by_split = np.var(splits * parts.sum(axis=1), ddof=1) * (1 / splits + shared / (1 - shared))
        by_recording = np.var(recordings * parts.sum(axis=0), ddof=1) / recordings
        variance = by_split + by_recording
        freedom = variance**2 / (by_split**2 / (splits - 1) + by_recording**2 / (recordings - 1) + _TINY)
        reach = float(stdtrit(max(freedom, 1), (1 + _CONFIDENCE) / 2) * np.sqrt(variance))
        return cls(_share(log_ratio), _share(log_ratio + reach), _share(log_ratio - reach))

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None:
            return "untested"
        return "better" if self.low > 0 else "worse" if self.high < 0 else "within noise"

    def __str__(self) -> str:
        size = f"{abs(self.share):.1%} {'lower' if self.share >= 0 else 'higher'} error"
        if self.low is None or self.high is None:
            return f"{size} (too few splits for an interval)"
        return f"{size} (95% interval of the gain {self.low:+.1%} to {self.high:+.1%}: {self.verdict})"


def _share(log_ratio: float) -> float:
    return float(-np.expm1(min(log_ratio, 50))) + 0.0


def _shared_training(trials: Sequence[Trial]) -> float:
    """The mean share of demonstrations that two trials both learn from, which bounds their correlation."""
    sets = [set(trial.train) for trial in trials]
    shares = [len(a & b) / np.sqrt(len(a) * len(b)) for a, b in combinations(sets, 2)]
    return float(np.mean(shares)) if shares else 0.0
