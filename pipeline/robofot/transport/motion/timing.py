"""How a push is timed: in the source's rhythm, moved to the target's pace and phases as far as those differ."""

from dataclasses import dataclass

import numpy as np

from robofot.curves.batch import Batch
from robofot.curves.distances import DURATION_REACH
from robofot.curves.registration import KNOTS, warps_of
from robofot.curves.trajectory import Array
from robofot.transport.motion.mixes import Mixes

_CHANCE = 3.0  # times its expected size by chance, up to which a difference between two means is left alone
_FINE = 8 * KNOTS


def _moved(source: Array, target: Array, trust: float) -> tuple[Array, float]:
    """The shift of the mean and the gain on departures that take (n, k) values to (m, k)."""
    shift, spreads = target.mean(axis=0) - source.mean(axis=0), [side.var(axis=0).sum() for side in (source, target)]
    chance = _CHANCE * max(spreads) * (1 / len(source) + 1 / len(target))
    real = max(1 - (chance / (shift @ shift + 1e-300)) ** 2, 0) if chance < shift @ shift else 0
    ratio = np.sqrt(spreads[1] / spreads[0]) if spreads[0] > 1e-12 else 1.0
    return shift * max(real, 1 - trust), float(trust + (1 - trust) * min(ratio, 2))


@dataclass(frozen=True, eq=False)
class Rhythm:
    """Log speeds on one template: the source's own as far as `trust` goes, and for the rest the demonstrations'."""

    mean: Array
    shift: Array
    trust: float
    writes: Array | None  # (r, KNOTS − 1), as in the operator

    @classmethod
    def between(cls, source: Array, target: Array, trust: float, mixes: Mixes | None) -> "Rhythm":
        source, target = (side - side.mean(axis=1, keepdims=True) for side in (source, target))
        shift = _moved(source, target, trust)[0]
        return cls(source.mean(axis=0), shift, trust if mixes else 1.0, mixes.writes(target) if mixes else None)

    @classmethod
    def kept(cls) -> "Rhythm":
        return cls(np.zeros(KNOTS - 1), np.zeros(KNOTS - 1), 1.0, None)

    def __call__(self, log_speeds: Array, amounts: Array) -> Array:
        borrowed = 0 if self.writes is None else amounts[..., 0] @ self.writes
        return self.mean + self.shift + self.trust * (log_speeds - self.mean) + (1 - self.trust) * borrowed


@dataclass(frozen=True, eq=False)
class Course:
    """One push's timing: at even phases of the shape, the source's time and the push's, both from 0 to 1."""

    source: Array
    pushed: Array

    @classmethod
    def of(cls, log_speeds: Array, pushed_log_speeds: Array) -> "Course":
        return cls(*warps_of(np.stack([log_speeds, pushed_log_speeds]), _FINE))

    def phase(self, times: Array) -> Array:
        return np.interp(times, self.pushed, np.linspace(0, 1, _FINE))

    def source_time(self, times: Array) -> Array:
        return np.interp(times, self.pushed, self.source)

    def pushed_time(self, source_times: Array) -> Array:
        return np.interp(source_times, self.source, self.pushed)


@dataclass(frozen=True)
class Pace:
    """The same for the logarithms of durations, and the target's grid."""

    mean: float
    shift: float
    gain: float
    reach: float | None  # how far from the target's mean they may go
    rate: float | None  # None where the target is an array
    length: int

    @classmethod
    def between(cls, source: Batch, target: Batch, trust: float) -> "Pace":
        logs = [np.log(side.durations)[:, None] for side in (source, target)]
        if not target.timed:
            return cls(0.0, 0.0, 1.0, None, None, target.length)
        trust = trust * source.timed
        shift, gain = _moved(logs[0], logs[1], trust)
        reach = None if trust >= 0.5 else DURATION_REACH * float(logs[1].std())
        return cls(float(logs[0].mean()), float(shift[0]), gain, reach, target.rate, target.length)

    def duration(self, source_duration: float) -> float:
        departure = self.gain * (np.log(source_duration) - self.mean)
        departure = departure if self.reach is None else np.clip(departure, -self.reach, self.reach)
        return float(np.exp(self.mean + self.shift + departure))

    def samples(self, duration: float) -> int:
        return max(round(duration * self.rate) + 1, 2) if self.rate else self.length
