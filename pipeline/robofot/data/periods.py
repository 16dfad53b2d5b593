"""The period of a sequence that repeats with variations, and each sample's phase in it."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, rfft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from robofot.data.trajectory import Array

_SHORTEST, _LONGEST = 8, 600  # samples in a period
_CANDIDATES = 3  # peaks of the autocorrelation that are tried
_MIN_CORRELATION = 0.1
_ROUNDS = 3  # of aligning and averaging
_PACE_COST = 0.15  # of the features' variance, for staying in a phase or skipping one
_SHORTER_SLACK = 1.1  # a multiple of the period fits too, so a shorter one may leave this much more unexplained


@dataclass(frozen=True, eq=False)
class Periods:
    phases: Array  # (T,), which never falls, and rises by 1 in each period
    unexplained: float  # the share of the variance that the other periods do not explain


def find_periods(features: Array, least: float) -> Periods | None:
    """For (T, k) features that may repeat at least this many times."""
    features = features - features.mean(axis=0)
    features /= np.sqrt((features**2).sum(axis=1).mean()) or 1
    found = [_fit(features, period) for period in _candidates(features, least)]
    found = [it for it in found if it.phases[-1] - it.phases[0] >= least]
    best = min((it.unexplained for it in found), default=0)
    good = [it for it in found if it.unexplained <= _SHORTER_SLACK * best + 0.02]
    return max(good, key=lambda it: (round(it.phases[-1] - it.phases[0]), -it.unexplained), default=None)


def _candidates(features: Array, least: float) -> list[int]:
    count = len(features)
    spectrum = (np.abs(rfft(features, 2 * count, axis=0)) ** 2).sum(axis=1)
    correlation = gaussian_filter1d(irfft(spectrum)[:count] / count, 1)
    lags = np.arange(_SHORTEST, min(int(count / least), _LONGEST, count - 2))
    is_peak = (correlation[lags] > correlation[lags - 1]) & (correlation[lags] >= correlation[lags + 1])
    peaks = lags[is_peak & (correlation[lags] > _MIN_CORRELATION)]
    return sorted({*peaks[:1].tolist(), *peaks[np.argsort(-correlation[peaks])[:_CANDIDATES]].tolist()})


def _fit(features: Array, period: int) -> Periods:
    """Start from the stretch that is most like the next one."""
    likeness = uniform_filter1d((features[:-period] * features[period:]).sum(axis=1), period, mode="constant")
    first = int(np.clip(likeness.argmax() - period // 2, 0, len(features) - period))
    template = features[first : first + period]
    for _ in range(_ROUNDS):
        states = _align(features, template)
        sums, counts = np.zeros_like(template), np.bincount(states % period, minlength=period)
        np.add.at(sums, states % period, features)
        template = np.where(counts[:, None] > 0, sums / counts.clip(1)[:, None], template)
    repeats = max((states[-1] - states[0]) / period, 1.1)
    residual = ((features - template[states % period]) ** 2).sum(axis=1).mean()
    return Periods(states / period, float(residual * (repeats / (repeats - 1)) ** 2))


def _align(features: Array, template: Array) -> np.ndarray:
    """The cheapest way round and round the template, by dynamic programming: its unwrapped index at each sample."""
    period = len(template)
    previous = (np.arange(period) - np.arange(3)[:, None]) % period
    step_costs, norms = _PACE_COST * np.array([[1], [0], [1]]), (template**2).sum(axis=1)
    costs, steps = np.zeros(period), np.zeros((len(features), period), dtype=np.int8)
    for sample, feature in enumerate(features):
        options = costs[previous] + step_costs
        steps[sample] = options.argmin(axis=0)
        costs = options.min(axis=0) + norms - 2 * template @ feature
    states = [int(costs.argmin())]
    for chosen in steps[:0:-1]:
        states.append(states[-1] - int(chosen[states[-1] % period]))
    return np.array(states[::-1])
