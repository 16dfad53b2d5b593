"""95% intervals over splits that share their recordings. docs/verdicts.md derives them."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import stdtrit

from robofot.data.trajectory import Array

_TINY = 1e-300
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Trial:
    """One split: two predictors that learnt from the same demonstrations, and their errors on each test recording."""

    train: Collection[Hashable]
    errors: Mapping[Any, float]  # squared, and summed over the recording's windows
    control_errors: Mapping[Any, float]
    windows: float = 1.0  # of all the test recordings


def _error_table(errors: Sequence[Mapping[Any, float]], windows: Sequence[float]) -> Array:
    """(splits, recordings), with 0 where a recording was not tested on."""
    names = list(dict.fromkeys(name for split in errors for name in split))
    return np.array([[split.get(name, 0.0) for name in names] for split in errors]) / np.array(windows)[:, None]


def _shared_training(train: Sequence[Collection[Hashable]]) -> float:
    """The mean share of demonstrations that two splits both learn from, which bounds their correlation."""
    shares = [len(set(a) & set(b)) / np.sqrt(len(set(a)) * len(set(b))) for a, b in combinations(train, 2)]
    return float(np.mean(shares)) if shares else 0.0


def _half_width(parts: Array, shared: float) -> float:
    """Of the interval of a sum of `parts`, (splits, recordings). One split shows only how the recordings vary."""
    splits, recordings = parts.shape
    by_recording = np.var(recordings * parts.sum(axis=0), ddof=1) / recordings
    by_split = 0.0
    if splits > 1:
        by_split = np.var(splits * parts.sum(axis=1), ddof=1) * (1 / splits + shared / (1 - shared))
    variance = by_split + by_recording
    satterthwaite = variance**2 / (by_split**2 / max(splits - 1, 1) + by_recording**2 / (recordings - 1) + _TINY)
    return float(stdtrit(max(satterthwaite, 1), (1 + _CONFIDENCE) / 2) * np.sqrt(variance))


def error_interval(
    train: Sequence[Collection[Hashable]], errors: Sequence[Mapping[Any, float]], windows: Sequence[float]
) -> tuple[float, float] | None:
    """Of one predictor's mean error over splits, each given as in a `Trial`. None where they allow no interval."""
    table, shared = _error_table(errors, windows), _shared_training(train)
    if table.shape[1] < 2 or shared > 1 - 1e-9:
        return None
    mean = float(table.sum()) / len(table)
    # Against an equal share for each tested recording, since it is chance how often each was tested on.
    tested = _error_table([dict.fromkeys(split, 1.0) for split in errors], [len(split) for split in errors])
    parts = table / (table.sum() + _TINY) - tested / len(table)
    factor = float(np.exp(min(_half_width(parts, shared), 50)))
    return mean / factor, mean * factor


def _as_gain(log_ratio: float) -> float:
    return float(-np.expm1(min(log_ratio, 50))) + 0.0


@dataclass(frozen=True)
class Gain:
    """The share by which one error lies below another, with a 95% interval; None where the trials allow none."""

    share: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Gain":
        """The gain of the mean error, over trials that are splits of one set of recordings."""
        windows = [trial.windows for trial in trials]
        ours = _error_table([trial.errors for trial in trials], windows)
        control = _error_table([{name: it.control_errors[name] for name in it.errors} for it in trials], windows)
        total, control_total = ours.sum() + _TINY, control.sum() + _TINY
        log_ratio = float(np.log(total) - np.log(control_total))
        shared = _shared_training([trial.train for trial in trials])
        if min(ours.shape) < 2 or shared > 1 - 1e-9:
            return cls(_as_gain(log_ratio), None, None)
        # What each split and recording adds to the log ratio, to first order.
        half_width = _half_width(ours / total - control / control_total, shared)
        return cls(_as_gain(log_ratio), _as_gain(log_ratio + half_width), _as_gain(log_ratio - half_width))

    @property
    def verdict(self) -> str:
        if self.low is None or self.high is None:
            return "untested"
        if self.low > 0:
            return "better"
        return "worse" if self.high < 0 else "within noise"

    def __str__(self) -> str:
        size = f"{abs(self.share):.1%} {'lower' if self.share >= 0 else 'higher'} error"
        if self.low is None or self.high is None:
            return f"{size} (too few splits for an interval)"
        return f"{size} (95% interval of the gain {self.low:+.1%} to {self.high:+.1%}: {self.verdict})"
