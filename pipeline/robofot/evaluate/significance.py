"""95% intervals over splits that share their recordings, and the data that would narrow them.

docs/verdicts.md derives both.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import stdtrit

from robofot.data.trajectory import Array
from robofot.evaluate.metrics import Scores

_TINY = 1e-300
CONFIDENCE = 0.95
_POWER = 0.8  # the customary chance of a verdict that a study is sized for

# Round numbers, since a few splits estimate their variance only roughly. With more recordings than the last, a
# target would hardly need a source.
MORE_RECORDINGS = (0, 2, 3, 5, 10, 15, 20, 30, 50, 75, 100)
_SPLITS = (5, 10, 20)


@dataclass(frozen=True)
class Trial:
    """One split: two predictors that learnt from the same demonstrations, and their errors on each test recording."""

    train: Collection[Hashable]
    errors: Mapping[Any, float]  # squared, and summed over the recording's windows
    control_errors: Mapping[Any, float]
    windows: float = 1.0  # of all the test recordings


class Scored(Protocol):
    """A predictor that was trained and tested on one split."""

    @property
    def train_groups(self) -> list[str]: ...

    @property
    def scores(self) -> Scores: ...


def paired_trials(runs: Mapping[int, Scored], controls: Mapping[int, Scored]) -> list[Trial]:
    """One for each seed that both have."""
    trials = []
    for seed in sorted(runs.keys() & controls.keys()):
        run, control = runs[seed], controls[seed]
        errors = run.scores.error_by_group, control.scores.error_by_group
        trials.append(Trial(run.train_groups, *errors, run.scores.windows))
    return trials


def _error_table(errors: Sequence[Mapping[Any, float]], windows: Sequence[float]) -> Array:
    """(splits, recordings), with 0 where a recording was not tested on."""
    names = list(dict.fromkeys(name for split in errors for name in split))
    return np.array([[split.get(name, 0.0) for name in names] for split in errors]) / np.array(windows)[:, None]


def _shared_training(train: Sequence[Collection[Hashable]]) -> float:
    """The mean share of demonstrations that two splits both learn from, which bounds their correlation."""
    shares = [len(set(a) & set(b)) / np.sqrt(len(set(a)) * len(set(b))) for a, b in combinations(train, 2)]
    return float(np.mean(shares)) if shares else 0.0


def _split_factor(splits: int, shared: float) -> float:
    """From the sample variance of values with this correlation to the variance of their mean."""
    return 1 / splits + shared / (1 - shared)


class _Variance(NamedTuple):
    """Of a mean over splits and test recordings: a term for each, and how many there are."""

    by_split: float
    by_recording: float
    splits: int
    recordings: float

    @classmethod
    def of(cls, parts: Array, shared: float) -> "_Variance":
        """Of a sum of `parts`, (splits, recordings). One split shows only how the recordings vary."""
        splits, recordings = parts.shape
        by_recording = np.var(recordings * parts.sum(axis=0), ddof=1) / recordings
        by_split = np.var(splits * parts.sum(axis=1), ddof=1) * _split_factor(splits, shared) if splits > 1 else 0
        return cls(float(by_split), float(by_recording), splits, recordings)

    def quantile(self, level: float) -> float:
        """Student's, with Satterthwaite's degrees of freedom."""
        variance = self.by_split + self.by_recording
        squares = self.by_split**2 / max(self.splits - 1, 1) + self.by_recording**2 / (self.recordings - 1)
        return float(stdtrit(max(variance**2 / (squares + _TINY), 1), level) * np.sqrt(variance))

    def half_width(self, confidence: float = CONFIDENCE) -> float:
        return self.quantile((1 + confidence) / 2)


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
    factor = float(np.exp(min(_Variance.of(parts, shared).half_width(), 50)))
    return mean / factor, mean * factor


def _log_ratio(trials: Sequence[Trial]) -> tuple[float, _Variance | None]:
    """Of the mean error to the control's, and its variance if the trials show it."""
    windows = [trial.windows for trial in trials]
    ours = _error_table([trial.errors for trial in trials], windows)
    control = _error_table([{name: it.control_errors[name] for name in it.errors} for it in trials], windows)
    total, control_total = ours.sum() + _TINY, control.sum() + _TINY
    log_ratio = float(np.log(total) - np.log(control_total))
    shared = _shared_training([trial.train for trial in trials])
    if min(ours.shape) < 2 or shared > 1 - 1e-9:
        return log_ratio, None
    # What each split and recording adds to the log ratio, to first order.
    return log_ratio, _Variance.of(ours / total - control / control_total, shared)


def _as_gain(log_ratio: float) -> float:
    return float(-np.expm1(min(log_ratio, 50))) + 0.0


@dataclass(frozen=True)
class Gain:
    """The share by which one error lies below another, with a 95% interval; None where the trials allow none."""

    share: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, trials: Sequence[Trial], confidence: float = CONFIDENCE) -> "Gain":
        """The gain of the mean error, over trials that are splits of one set of recordings."""
        log_ratio, variance = _log_ratio(trials)
        if variance is None:
            return cls(_as_gain(log_ratio), None, None)
        half_width = variance.half_width(confidence)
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


class SampleSize(NamedTuple):
    more_recordings: int
    splits: int  # in all


@dataclass(frozen=True)
class _Design:
    """A study's size: its recordings, how many a split learns from and is tested on, and its splits."""

    recordings: int
    train: float
    test: float
    splits: int

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "_Design":
        names = {name for trial in trials for name in (*trial.train, *trial.errors)}
        train, test = np.mean([(len(set(trial.train)), len(trial.errors)) for trial in trials], axis=0)
        return cls(len(names), train, test, len(trials))

    def grown(self, size: SampleSize) -> "_Design":
        """A split learns from as many as before, so it is tested on more."""
        more = size.more_recordings
        return _Design(self.recordings + more, self.train, self.test + more, size.splits)

    @property
    def _sampling(self) -> float:
        """The share of the recordings' variance that the choice of test recordings adds to one split."""
        return 1 / self.test - 1 / self.recordings

    @property
    def _recording_factor(self) -> float:
        return 1 / self.recordings + self._sampling / self.splits

    def components(self, variance: _Variance, shared: float) -> tuple[float, float]:
        """The variances of the gain over training sets and over test recordings, from the terms that were found.

        All that varies between splits is put down to their training sets. A few test recordings cannot show their
        own part of it, and subtracting that part made the sample sizes too small.
        """
        over_splits = variance.by_split / _split_factor(self.splits, shared)
        return over_splits / (1 - shared), variance.by_recording / self._recording_factor

    def expected(self, of_training: float, of_recordings: float) -> _Variance:
        """What the test would find in a study of this size."""
        shared = self.train / self.recordings
        over_splits = of_training * (1 - shared) + of_recordings * self._sampling
        ever_tested = self.recordings * (1 - (1 - self.test / self.recordings) ** self.splits)
        by_split = over_splits * _split_factor(self.splits, shared)
        return _Variance(by_split, of_recordings * self._recording_factor, self.splits, ever_tested)


def sample_size(trials: Sequence[Trial]) -> SampleSize | None:
    """The fewest further recordings, and then splits, that would give a verdict if the gain is as measured.

    None if the trials allow no interval, or if no realistic number would do.
    """
    log_ratio, variance = _log_ratio(trials)
    if variance is None:
        return None
    design = _Design.of(trials)
    components = design.components(variance, _shared_training([trial.train for trial in trials]))
    splits = [design.splits, *(count for count in _SPLITS if count > design.splits)]
    _this_study, *larger = (SampleSize(*size) for size in product(MORE_RECORDINGS, splits))
    for size in larger:
        expected = design.grown(size).expected(*components)
        if expected.half_width() + expected.quantile(_POWER) < abs(log_ratio):
            return size
    return None
