"""Bringing both sets onto one clock, so that the cost ignores their timing.

How a push is timed: in the source's rhythm, moved to the target's pace and phases as far as those differ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import usual_events
from robofot.data.statistics import MAX_DURATION_SIGMAS
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS, Template, shapes_of, shared_template, warps_of
from robofot.fot.operator import Affine
from robofot.retarget.operator import Mixes

_LOOSER = 1.5  # how much more the demonstrations may disagree on the pushes' clock than on their own
_CLOSER = 0.5  # of the mean motions' mismatch, that one warp for all must stay under
_SAME_MOMENT = 0.05  # of the duration


@dataclass(frozen=True, eq=False)
class Timed:
    """Curves (n, T, d) as recorded, their gripper's states (n, T, 1), and their timing against a template."""

    curves: Array
    grips: Array | None
    log_speeds: Array
    template: Template | None

    @classmethod
    def registered(cls, curves: Array, grips: Array | None) -> "Timed":
        template = shared_template(curves, grips)
        return cls(curves, grips, template.log_speeds(curves, grips), template)

    def as_recorded(self) -> "Timed":
        return Timed(self.curves, self.grips, np.zeros_like(self.log_speeds), None)

    @cached_property
    def shapes(self) -> Array:
        return shapes_of(self.curves, self.log_speeds)

    @cached_property
    def grip_shapes(self) -> Array | None:
        return None if self.grips is None else shapes_of(self.grips, self.log_speeds)

    @property
    def events(self) -> Array:
        """The phases at which the gripper usually acts."""
        return np.zeros(0) if self.grip_shapes is None else usual_events(self.grip_shapes)

    @property
    def smoothing(self) -> float:
        return self.template.smoothing if self.template else 0.0


def shared_events(source: Timed, target: Timed) -> Array:
    """The grippers' events, if both have as many at the same phases, and otherwise none."""
    ours, theirs = source.events, target.events
    agree = len(ours) == len(theirs) and np.abs(ours - theirs).max(initial=0) < _SAME_MOMENT
    return (ours + theirs) / 2 if agree else np.zeros(0)


def _after(warp: Array, log_speeds: Array) -> Array:
    """The timing of curves once their common shape is itself retimed by the log speeds `warp`."""
    even, phases = np.linspace(0, 1, KNOTS), warps_of(warp[None], KNOTS)[0]
    times = np.array([np.interp(phases, even, own) for own in warps_of(log_speeds, KNOTS)])
    return np.log(np.diff(times, axis=1) * (KNOTS - 1))


def aligned(source: Timed, target: Timed, affine: Affine) -> Timed:
    """The target, registered among itself, on the clock of the source's pushes, as far as it is like them."""
    template = Template.of_shapes(affine(source.shapes), source.grip_shapes, max(source.smoothing, target.smoothing))

    def moves(timed: Timed) -> Array:
        return (timed.shapes - timed.shapes.mean(axis=1, keepdims=True)) * template.weights

    def mismatch(timed: Timed) -> float:
        knots = np.linspace(0, timed.shapes.shape[1] - 1, KNOTS).round().astype(int)
        return float(np.mean((moves(timed).mean(axis=0)[knots] - template.course * template.weights) ** 2))

    each = replace(target, log_speeds=template.log_speeds(target.curves, target.grips))
    disagreement = [moves(timed).var(axis=0).mean() for timed in (each, target)]
    if disagreement[0] <= _LOOSER * disagreement[1] and mismatch(each) <= disagreement[1] + _CLOSER * mismatch(target):
        return each
    grip = None if target.grip_shapes is None else target.grip_shapes.mean(axis=0, keepdims=True)
    warp = template.log_speeds(target.shapes.mean(axis=0, keepdims=True), grip)[0]
    together = replace(target, log_speeds=_after(warp, target.log_speeds))
    return (
        together if len(shared_events(source, together)) or mismatch(together) < _CLOSER * mismatch(target) else target
    )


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
        reach = None if trust >= 0.5 else MAX_DURATION_SIGMAS * float(logs[1].std())
        return cls(float(logs[0].mean()), float(shift[0]), gain, reach, target.rate, target.length)

    def duration(self, source_duration: float) -> float:
        departure = self.gain * (np.log(source_duration) - self.mean)
        departure = departure if self.reach is None else np.clip(departure, -self.reach, self.reach)
        return float(np.exp(self.mean + self.shift + departure))

    def samples(self, duration: float) -> int:
        return max(round(duration * self.rate) + 1, 2) if self.rate else self.length
