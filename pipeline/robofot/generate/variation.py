"""Augmentation without a source: new trajectories that vary as the given ones do. docs/predictors.md has the method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch
from robofot.data.cycles import count_cycles
from robofot.data.grasps import GripperScale, event_proximity, mean_events
from robofot.data.grippers import GripperExamples, all_channels, resample_channels
from robofot.data.idle import trimmed
from robofot.data.statistics import MAX_DURATION_SIGMAS, SINGLE_DEMONSTRATION_SPREAD, posture_centres
from robofot.data.stillness import activity, held
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS, apply_warps, sample_smoothly, shapes_of, shared_template, time_scale, warps_of

# Limits on time and memory.
_MAX_SAMPLES, _MAX_CYCLIC_SAMPLES = 600, 2000
_MAX_TRAJECTORIES = 500
_CHUNK = 500

# One demonstration has no spread to measure, so these are assumed: standard deviations of logarithms.
_ASSUMED_TIMING_SPREAD = 0.15
_ASSUMED_DURATION_SPREAD = 0.1

_GRASP_MARGIN = 0.08  # of the duration on either side of a gripper event, where no noise is added
_CYCLE_TIMING_SPREAD = 0.05
_SLOW_KNOTS = 10.0  # over which the slow noise changes
_SLOW_SHARE, _FAST_SHARE = 0.9, 0.4  # of the joint noise; their squares sum to about 1
_FREE_FREQUENCIES = 3  # the lowest ones shape the motion as a whole, so they are never damped
_WARP_SAMPLES = 4 * KNOTS


@dataclass(frozen=True)
class Strength:
    """How much to vary, in the given trajectories' own standard deviations. benchmarks/five_demos.py ablates these."""

    anchor: float = 0.72  # of one trajectory's own deviation from the mean
    mix: float = 0.5  # of a random mix of all their deviations
    joint_noise: float = 0.7
    timing_noise: float = 0.75  # in the time warp and the duration
    max_power: float = 1.5  # of any frequency, over its power in the given trajectories
    timing: bool = True  # whether time warps are varied at all
    for_training: bool = False  # a predictor's trajectories need not do the task


FOR_USERS = Strength()
# Where joints cannot go their own ways, as at a grasp. Without that noise, only whole weights keep the whole spread.
FOR_COUPLED_JOINTS = Strength(anchor=0.9, mix=0.44, joint_noise=0.1)
FOR_NETWORKS = Strength(for_training=True)
FOR_AUTO = replace(FOR_NETWORKS, mix=0.8, joint_noise=0.45, timing_noise=0.55, max_power=3.0)
FOR_MAPPED = Strength(anchor=0.97, mix=0.2, joint_noise=0.1, timing_noise=0.2)  # there are many already


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _local_spread(deviations: Array, degrees_of_freedom: int, width: float = 3.0) -> Array:
    """The spread at each time and joint, (T, d). It is smoothed over `width` knots, but stays 0 where it is 0."""
    variance = (deviations**2).sum(axis=0) / max(degrees_of_freedom, 1)
    knot = len(variance) / KNOTS
    smooth = np.sqrt(gaussian_filter1d(variance, 4 * (knot * width / 3), axis=0))
    bound = 2 * np.sqrt(gaussian_filter1d(variance, knot, axis=0))
    return smooth * np.tanh(bound / np.maximum(smooth, 1e-300))


@dataclass(frozen=True, eq=False)
class Variation:
    """m trajectories as means and deviations from them, in shape, timing and duration."""

    centres: Array  # (m, T, d)
    shapes: Array  # (m, T, d)
    timings: Array  # (m, KNOTS − 1): logarithms of the time warps' speeds
    durations: Array  # (m,): logarithms
    mean_log_durations: Array  # (m,)
    time_scale: float  # knots over which the trajectories change
    events: Array  # the phases at which the gripper usually opens or closes
    shape_spread: Array  # (T, d)
    timing_spread: float
    duration_spread: float

    @classmethod
    def of(cls, given: Batch, timing: bool = True) -> "Variation":
        count = len(given)
        positions = given.arm.grid(min(given.length, _MAX_SAMPLES))
        length = int(np.clip(2 * given.length, KNOTS, _MAX_SAMPLES))
        gripper_scale = GripperScale.of(given)
        grips = gripper_scale.states(given.trajectories, length) if gripper_scale else None

        log_speeds: Array = np.zeros((count, KNOTS - 1))
        if timing:
            log_speeds = shared_template(positions, grips).log_speeds(positions, grips)
            log_speeds -= log_speeds.mean(axis=0)
        aligned = sample_smoothly(positions, warps_of(log_speeds, length))
        centres = posture_centres(aligned)
        shapes = aligned - centres
        log_durations = np.log(given.durations)
        scale = time_scale(positions)

        if _rms(shapes) <= 1e-9 * _rms(centres):
            travelled = centres[:1] - centres[:1, :1]
            shape_spread = SINGLE_DEMONSTRATION_SPREAD * _local_spread(travelled, 1)
            timing_spread, duration_spread = _ASSUMED_TIMING_SPREAD, _ASSUMED_DURATION_SPREAD
        else:
            unbiased = np.sqrt(count / (count - 1))
            shape_spread = _local_spread(shapes, count - 1, scale)
            timing_spread, duration_spread = _rms(log_speeds) * unbiased, float(log_durations.std()) * unbiased
        return cls(
            centres=centres,
            shapes=shapes,
            timings=log_speeds,
            durations=log_durations - log_durations.mean(),
            mean_log_durations=np.full(count, log_durations.mean()),
            time_scale=scale,
            events=np.zeros(0) if grips is None else mean_events(shapes_of(grips, log_speeds)),
            shape_spread=shape_spread,
            timing_spread=timing_spread,
            duration_spread=duration_spread,
        )

    @classmethod
    def of_cycles(cls, given: Batch, cycles: np.ndarray) -> "Variation":
        """Cycles cancel where trajectories are mixed. So only where they take place is mixed, and their tempo."""
        positions = given.arm.grid(int(np.clip(2 * given.length, KNOTS, _MAX_CYCLIC_SAMPLES)))
        middles = (positions.max(axis=1, keepdims=True) + positions.min(axis=1, keepdims=True)) / 2
        shapes = np.broadcast_to(middles - middles.mean(axis=0), positions.shape)
        log_periods = np.log(given.durations / cycles.clip(1))
        deviations = (log_periods - log_periods.mean()) * given.timed
        return cls(
            centres=positions - shapes,
            shapes=shapes,
            timings=np.zeros((len(given), KNOTS - 1)),
            durations=deviations,
            mean_log_durations=np.log(given.durations) - deviations,
            time_scale=_SLOW_KNOTS,
            events=np.zeros(0),
            shape_spread=np.zeros(positions.shape[1:]),
            timing_spread=_CYCLE_TIMING_SPREAD,
            duration_spread=max(float(deviations.std()), _CYCLE_TIMING_SPREAD),
        )


def _limit_roughness(generated: Array, real: Array, max_power: float) -> Array:
    """Damp each frequency of the velocity to at most `max_power` times its power in the real trajectories."""

    def log_power(spectrum: Array, factor: float = 1.0) -> Array:
        return np.log(factor * (spectrum**2).mean(axis=(0, 2)) + 1e-300)

    spectrum = dct(np.diff(generated, axis=1), axis=1)
    excess = log_power(spectrum) - log_power(dct(np.diff(real, axis=1), axis=1), max_power)
    gain = np.exp(-np.clip(gaussian_filter1d(excess, 2, mode="nearest"), 0, 20) / 2)
    gain[:_FREE_FREQUENCIES] = 1
    steps = idct(spectrum * gain[:, None], axis=1)
    return generated[:, :1] + np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Sample:
    """A new arm trajectory. `anchor` is the index of the given one that it is closest to."""

    positions: Array
    duration: float
    anchor: int
    timing: Array
    times: Array  # of its samples, from 0 to 1 between its idle ends
    sampler: "Sampler"

    def gripper(self, examples: GripperExamples) -> Array:
        """The anchor's gripper, opening and closing at the same points of the path: (T, k)."""
        anchor = self.sampler.given.trajectories[self.anchor]
        if not examples.channels.size or tuple(anchor.gripper_names) != examples.names:
            return examples.channels_for(self.positions[None], [np.linspace(0, 1, len(self.positions))])[0]
        timings = np.stack([self.timing, self.sampler.variation.timings[self.anchor]])
        own_warp, anchor_warp = warps_of(timings, _WARP_SAMPLES)
        return resample_channels(all_channels(anchor), anchor.phase, np.interp(self.times, own_warp, anchor_warp))


class Sampler:
    """Samples trajectories that vary as the `given` ones do, on the grid or at the rate of `like`."""

    def __init__(self, given: Batch, like: Batch, rng: np.random.Generator, strength: Strength = FOR_USERS) -> None:
        self.given, self.like, self.rng, self.strength = given.thinned(_MAX_TRAJECTORIES), like, rng, strength
        self._cycles = None
        self._idle: Array = np.zeros((len(self.given), 2))
        if not strength.for_training:
            self.given, self._idle = trimmed(self.given)
            self._cycles = count_cycles(self.given)
        if self._cycles is None:
            self.variation = Variation.of(self.given, strength.timing)
        else:
            self.variation = Variation.of_cycles(self.given, self._cycles)
        if len(self.variation.events) and strength is FOR_USERS:
            self.strength = FOR_COUPLED_JOINTS
        self._examples = self.given.arm.thinned(50).grid(min(like.length, 2000))
        self._noise_mask = 1 - event_proximity(self.variation.events, len(self.variation.shape_spread), _GRASP_MARGIN)

    def _normal(self, count: int, *shape: int) -> Array:
        """Antithetic standard normal values, so that the set has no bias by chance."""
        half = self.rng.standard_normal(((count + 1) // 2, *shape))
        return np.concatenate([half, -half])[:count]

    def _smooth_noise(self, count: int, columns: int, width: float) -> Array:
        """(count, KNOTS, columns) with unit variance, smoothed over `width` knots."""
        margin = int(4 * width) + 1
        white = self._normal(count, KNOTS + 2 * margin, columns)
        return gaussian_filter1d(white, width, axis=1)[:, margin:-margin] * np.sqrt(2 * np.sqrt(np.pi) * width)

    def _weights(self, anchors: np.ndarray) -> Array:
        """Of each given trajectory's deviation in each new one, (n, m)."""
        count, given = len(anchors), len(self.given)
        weights = self.strength.mix * self._normal(count, given) / np.sqrt(max(given - 1, 1))
        weights[np.arange(count), anchors] += self.strength.anchor
        return weights

    def _shapes_timings_and_durations(self, anchors: np.ndarray, weights: Array) -> tuple[Array, Array, Array]:
        variation, strength, count = self.variation, self.strength, len(anchors)

        length, joints = variation.shape_spread.shape
        noise = _SLOW_SHARE * self._smooth_noise(count, joints, _SLOW_KNOTS)
        noise += _FAST_SHARE * self._smooth_noise(count, joints, variation.time_scale)
        noise = sample_smoothly(noise, np.tile(np.linspace(0, 1, length), (count, 1)))
        shapes = variation.centres[anchors] + np.tensordot(weights, variation.shapes, axes=1)
        shapes += strength.joint_noise * variation.shape_spread * self._noise_mask[:, None] * noise

        timing_noise = self._smooth_noise(count, 1, max(variation.time_scale, _SLOW_KNOTS))[:, 1:, 0]
        timings = weights @ variation.timings + strength.timing_noise * variation.timing_spread * timing_noise

        log_durations = weights @ variation.durations
        log_durations += strength.timing_noise * variation.duration_spread * self._normal(count)
        limit = MAX_DURATION_SIGMAS * variation.duration_spread
        return shapes, timings, np.exp(variation.mean_log_durations[anchors] + np.clip(log_durations, -limit, limit))

    def _idle_ends(self, weights: Array) -> Array:
        """As shares of the rest of the duration, (n, 2)."""
        usual, spread = self._idle.mean(axis=0), self._idle.std(axis=0)
        if not usual.any():
            return np.zeros((len(weights), 2))
        noise = self.strength.timing_noise * spread * self._normal(len(weights), 2)
        return (usual + weights @ (self._idle - usual) + noise).clip(
            self._idle.min(axis=0) / 2, self._idle.max(axis=0) + spread
        )

    @cached_property
    def _activity(self) -> Array:
        return activity(self.variation.centres + self.variation.shapes)

    def _still_where_the_anchors_are(self, curves: Array, anchors: np.ndarray, timings: Array) -> Array:
        own = self.variation.centres[anchors] + self.variation.shapes[anchors]
        both = apply_warps(np.concatenate([own, self._activity[anchors]], axis=2), timings, curves.shape[1])
        own, active = np.split(both, 2, axis=2)
        return own + np.array(list(map(held, curves - own, active.clip(0, 1))))

    def sample(self, count: int) -> Iterator[Sample]:
        rate = self.like.rate if self.like.timed else None
        for start in range(0, count, _CHUNK):
            anchors = np.arange(start, min(start + _CHUNK, count)) % len(self.given)
            weights = self._weights(anchors)
            shapes, timings, durations = self._shapes_timings_and_durations(anchors, weights)
            if self._cycles is None:
                curves = apply_warps(shapes, timings, len(self._examples[0]))
                curves = _limit_roughness(curves, self._examples, self.strength.max_power)
            else:
                curves = apply_warps(shapes, timings, shapes.shape[1])
            if not self.strength.for_training:
                curves = self._still_where_the_anchors_are(curves, anchors, timings)
            idle = self._idle_ends(weights)
            for row, (positions, (before, after)) in enumerate(zip(curves, idle, strict=True)):
                duration = durations[row] * (1 + before + after)
                steps = self.like.length - 1 if rate is None else max(round(duration * rate), 1)
                times = np.linspace(-before, 1 + after, steps + 1).clip(0, 1)
                if len(positions) != steps + 1 or before or after:
                    positions = sample_smoothly(positions[None], times[None])[0]
                seconds = duration if rate is None else steps / rate
                yield Sample(positions, seconds, int(anchors[row]), timings[row], times, self)
