"""Timing: aligning both sets in time before they are compared, and giving mapped trajectories their timing back.

A time warp is stored as its log speeds, (KNOTS − 1,), as in `data.warps`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grasps import mean_events
from robofot.data.statistics import MAX_DURATION_SIGMAS
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS, Template, shapes_of, shared_template, warps_of
from robofot.fot.operator import Affine
from robofot.retarget.coupling import RELATED
from robofot.retarget.operator import DemoBlend

_MAX_VARIANCE_GROWTH = 1.5  # among the demonstrations, when each is warped to the source instead of to the others
_MAX_MISMATCH_LEFT = 0.5  # of the mean motions' mismatch; a warp that leaves more is not used
_SAME_EVENT = 0.05  # of the duration; gripper events that are closer count as one
_SIGNIFICANT_SHIFT = 3.0  # times the squared difference that two means have by chance; a smaller one is not applied
_MAX_SPREAD_GAIN = 2  # on the spread of the log durations
_WARP_SAMPLES = 8 * KNOTS  # a coarser warp would put steps into the velocity


@dataclass(frozen=True, eq=False)
class WarpedSet:
    """Trajectories as recorded, and their time warps onto a template."""

    curves: Array  # (n, T, d)
    gripper_states: Array | None  # (n, T, 1)
    log_speeds: Array  # (n, KNOTS − 1)
    template: Template | None

    @classmethod
    def registered(cls, curves: Array, gripper_states: Array | None) -> "WarpedSet":
        template = shared_template(curves, gripper_states)
        return cls(curves, gripper_states, template.log_speeds(curves, gripper_states), template)

    @classmethod
    def unwarped(cls, curves: Array, gripper_states: Array | None) -> "WarpedSet":
        return cls(curves, gripper_states, np.zeros((len(curves), KNOTS - 1)), None)

    @cached_property
    def shapes(self) -> Array:
        return shapes_of(self.curves, self.log_speeds)

    @cached_property
    def gripper_shapes(self) -> Array | None:
        return None if self.gripper_states is None else shapes_of(self.gripper_states, self.log_speeds)

    @property
    def events(self) -> Array:
        """The phases at which the gripper usually opens or closes."""
        return np.zeros(0) if self.gripper_shapes is None else mean_events(self.gripper_shapes)

    @property
    def smoothing(self) -> float:
        return self.template.smoothing if self.template else 0.0


def shared_events(source: WarpedSet, target: WarpedSet) -> Array:
    """The phases of the gripper events if both sides have the same ones, and otherwise none."""
    source_events, target_events = source.events, target.events
    if len(source_events) == len(target_events) and np.abs(source_events - target_events).max(initial=0) < _SAME_EVENT:
        return (source_events + target_events) / 2
    return np.zeros(0)


def align_target(source: WarpedSet, target: WarpedSet, affine: Affine) -> WarpedSet:
    """Warp the registered target onto the source as `affine` maps it, as far as the two are alike.

    It tries a warp for each demonstration, then one warp for all, and otherwise leaves the target as it is.
    """
    smoothing = max(source.smoothing, target.smoothing)
    template = Template.of_shapes(affine(source.shapes), source.gripper_shapes, smoothing)

    def centred(warped: WarpedSet) -> Array:
        return (warped.shapes - warped.shapes.mean(axis=1, keepdims=True)) * template.weights

    def variance(warped: WarpedSet) -> float:
        return float(centred(warped).var(axis=0).mean())

    def mismatch(warped: WarpedSet) -> float:
        knots = np.linspace(0, warped.shapes.shape[1] - 1, KNOTS).round().astype(int)
        return float(np.mean((centred(warped).mean(axis=0)[knots] - template.mean_shape * template.weights) ** 2))

    own_variance, allowed_mismatch = variance(target), _MAX_MISMATCH_LEFT * mismatch(target)
    separately = replace(target, log_speeds=template.log_speeds(target.curves, target.gripper_states))
    still_consistent = variance(separately) <= _MAX_VARIANCE_GROWTH * own_variance
    if still_consistent and mismatch(separately) <= own_variance + allowed_mismatch:
        return separately
    mean_gripper = None if target.gripper_shapes is None else target.gripper_shapes.mean(axis=0, keepdims=True)
    (common_warp,) = template.log_speeds(target.shapes.mean(axis=0, keepdims=True), mean_gripper)
    together = replace(target, log_speeds=_compose(common_warp, target.log_speeds))
    if len(shared_events(source, together)) or mismatch(together) < allowed_mismatch:
        return together
    return target


def _compose(warp: Array, log_speeds: Array) -> Array:
    """The log speeds of trajectories once their common shape is itself warped by `warp`."""
    even, phases = np.linspace(0, 1, KNOTS), warps_of(warp[None], KNOTS)[0]
    times = np.array([np.interp(phases, even, own) for own in warps_of(log_speeds, KNOTS)])
    return np.log(np.diff(times, axis=1) * (KNOTS - 1))


@dataclass(frozen=True, eq=False)
class SpeedMap:
    """From a source motion's log speeds to the mapped one's: its own by `trust`, and otherwise the demonstrations'."""

    mean: Array
    shift: Array
    trust: float
    components: Array | None  # (r, KNOTS − 1), for the scores of the `DemoBlend`
    STORED_AS: ClassVar = {"components": "writes"}

    @classmethod
    def between(cls, source: Array, target: Array, trust: float, blend: DemoBlend | None) -> "SpeedMap":
        source, target = source - source.mean(axis=1, keepdims=True), target - target.mean(axis=1, keepdims=True)
        shift = _mean_shift(source, target, trust)
        if blend is None:
            return cls(source.mean(axis=0), shift, 1.0, None)
        return cls(source.mean(axis=0), shift, trust, blend.components(target))

    @classmethod
    def identity(cls) -> "SpeedMap":
        return cls(np.zeros(KNOTS - 1), np.zeros(KNOTS - 1), 1.0, None)

    def __call__(self, log_speeds: Array, scores: Array) -> Array:
        blended = 0 if self.components is None else scores[..., 0] @ self.components
        return self.mean + self.shift + self.trust * (log_speeds - self.mean) + (1 - self.trust) * blended


@dataclass(frozen=True)
class DurationMap:
    """From a source motion's duration to the mapped one's, affine in the logarithm, and the target's sampling."""

    mean: float
    shift: float
    gain: float
    max_deviation: float | None  # from the mean log duration
    rate: float | None  # Hz; None if the target is an array
    length: int
    STORED_AS: ClassVar = {"max_deviation": "reach"}

    @classmethod
    def between(cls, source: Batch, target: Batch, trust: float) -> "DurationMap":
        if not target.timed:
            return cls(0.0, 0.0, 1.0, None, None, target.length)
        if not source.timed:
            trust = 0.0
        source_logs, target_logs = np.log(source.durations)[:, None], np.log(target.durations)[:, None]
        (shift,) = _mean_shift(source_logs, target_logs, trust)
        source_variance, target_variance = _total_variance(source_logs), _total_variance(target_logs)
        spread_ratio = np.sqrt(target_variance / source_variance) if source_variance > 1e-12 else 1.0
        gain = trust + (1 - trust) * min(spread_ratio, _MAX_SPREAD_GAIN)
        max_deviation = None if trust >= RELATED else MAX_DURATION_SIGMAS * float(target_logs.std())
        return cls(float(source_logs.mean()), float(shift), float(gain), max_deviation, target.rate, target.length)

    def __call__(self, source_duration: float) -> float:
        deviation = self.gain * (np.log(source_duration) - self.mean)
        if self.max_deviation is not None:
            deviation = np.clip(deviation, -self.max_deviation, self.max_deviation)
        return float(np.exp(self.mean + self.shift + deviation))

    def samples(self, source_duration: float) -> int:
        """The number of samples in the mapped trajectory."""
        return max(round(self(source_duration) * self.rate) + 1, 2) if self.rate else self.length


def _total_variance(values: Array) -> float:
    return float(values.var(axis=0).sum())


def _mean_shift(source: Array, target: Array, trust: float) -> Array:
    """The shift from the mean of (n, k) values toward that of (m, k) values.

    A trusted source is shifted only as far as the difference is significant, and an untrusted one all the way.
    """
    shift = target.mean(axis=0) - source.mean(axis=0)
    variance = max(_total_variance(source), _total_variance(target))
    threshold = _SIGNIFICANT_SHIFT * variance * (1 / len(source) + 1 / len(target))
    significant = 1 - (threshold / (shift @ shift + 1e-300)) ** 2 if threshold < shift @ shift else 0
    return shift * max(significant, 1 - trust)


@dataclass(frozen=True, eq=False)
class TimeWarp:
    """One motion's timing: the source's time and the mapped trajectory's at evenly spaced phases, from 0 to 1."""

    source: Array
    mapped: Array

    @classmethod
    def of(cls, log_speeds: Array, mapped_log_speeds: Array) -> "TimeWarp":
        return cls(*warps_of(np.stack([log_speeds, mapped_log_speeds]), _WARP_SAMPLES))

    def phase(self, mapped_times: Array) -> Array:
        return np.interp(mapped_times, self.mapped, np.linspace(0, 1, _WARP_SAMPLES))

    def source_time(self, mapped_times: Array) -> Array:
        return np.interp(mapped_times, self.mapped, self.source)

    def mapped_time(self, source_times: Array) -> Array:
        return np.interp(source_times, self.source, self.mapped)
