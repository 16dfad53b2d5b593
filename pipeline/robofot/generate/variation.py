"""How a set of demonstrations varies: in shape, in timing and in duration.

New motions around given ones, with no source. docs/method.md has the method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, GripperScale, all_channels, event_proximity, usual_events
from robofot.data.layout import retimed
from robofot.data.statistics import MAX_DURATION_SIGMAS, SINGLE_DEMONSTRATION_SPREAD, posture_centres
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS, sample_smoothly, shapes_of, shared_template, time_scale, unregister, warps_of

_MOST_SAMPLES = 600
# With one demonstration there is no spread to measure, so these stand in.
_LONE_TIMING, _LONE_DURATION = 0.15, 0.1


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _local_spread(deviations: Array, freedom: int, scale: float = 3.0) -> Array:
    """The spread at each time and joint, smoothed, but not into places where there is none."""
    variance = (deviations**2).sum(axis=0) / max(freedom, 1)
    knot = len(variance) / KNOTS * scale / 3
    smooth = np.sqrt(gaussian_filter1d(variance, 4 * knot, axis=0))
    bound = 2 * np.sqrt(gaussian_filter1d(variance, len(variance) / KNOTS, axis=0))
    return smooth * np.tanh(bound / np.maximum(smooth, 1e-300))


@dataclass(frozen=True, eq=False)
class Variation:
    """A set of motions as centres and departures, and how far departures may go."""

    centres: Array  # (m, T, d)
    shapes: Array  # (m, T, d)
    timings: Array  # (m, KNOTS − 1)
    durations: Array  # (m,), logarithms
    log_duration: float
    time_scale: float
    events: Array  # the phases at which the gripper usually acts
    shape_spread: Array  # (T, d)
    timing_spread: float
    duration_spread: float

    @classmethod
    def of(cls, motions: Batch, timing: bool = True) -> "Variation":
        count, curves = len(motions), motions.arm.grid(min(motions.length, _MOST_SAMPLES))
        length = int(np.clip(2 * motions.length, KNOTS, _MOST_SAMPLES))
        scale = GripperScale.of(GripperExamples.of(motions))
        grips = scale.states(motions.trajectories, length) if scale else None
        log_speeds: Array = np.zeros((count, KNOTS - 1))
        if timing:
            log_speeds = shared_template(curves, grips).log_speeds(curves, grips)
            log_speeds -= log_speeds.mean(axis=0)
        registered = sample_smoothly(curves, warps_of(log_speeds, length))
        events = np.zeros(0) if grips is None else usual_events(shapes_of(grips, log_speeds))
        centres, logs = posture_centres(registered), np.log(motions.durations)
        shapes, pace = registered - centres, time_scale(curves)
        parts = centres, shapes, log_speeds, logs - logs.mean(), float(logs.mean()), pace, events
        if rms(shapes) <= 1e-9 * rms(centres):
            travelled = centres[:1] - centres[:1, :1]
            return cls(*parts, SINGLE_DEMONSTRATION_SPREAD * _local_spread(travelled, 1), _LONE_TIMING, _LONE_DURATION)
        unbiased = np.sqrt(count / (count - 1))
        spread = _local_spread(shapes, count - 1, pace)
        return cls(*parts, spread, rms(log_speeds) * unbiased, float(logs.std()) * unbiased)


_MOST_MOTIONS, _CHUNK = 500, 500
_CALM = 0.08  # of the duration on either side of a gripper's event
_SLOW = 10.0  # knots over which noise changes
_FINE = 4 * KNOTS


@dataclass(frozen=True)
class Recipe:
    """Each size is in the motions' own standard deviations. benchmarks/five_demos.py ablates them."""

    anchor: float = 0.72  # of one motion's own departure from the mean
    mix: float = 0.5  # of a random mix of all their departures
    novelty: float = 0.7  # of smooth noise in each joint
    tempo: float = 0.75  # of smooth noise in the timing and the duration
    rough: float = 1.5  # how much more power than the motions' any frequency may have
    timing: bool = True
    within: bool = True  # whether mixes stay between the motions, where a gripper handles things
    for_predictor: bool = False  # whose curves may be as wild as helps, and need not do the task


TRAINING = Recipe(for_predictor=True)
LOOSE = replace(TRAINING, mix=0.8, novelty=0.45, tempo=0.55, rough=3.0)  # for `auto`
GENTLE = Recipe(anchor=0.97, mix=0.2, novelty=0.1, tempo=0.2, within=False)  # for motions that are plenty already


def _no_rougher(curves: Array, real: Array, margin: float) -> Array:
    """Damp each frequency of the velocity to at most `margin` times its power in the real curves."""
    made, wanted = (dct(np.diff(values, axis=1), axis=1) for values in (curves, real))
    excess = np.log((made**2).mean(axis=(0, 2)) + 1e-300) - np.log(margin * (wanted**2).mean(axis=(0, 2)) + 1e-300)
    gain = np.exp(-np.clip(gaussian_filter1d(excess, 2, mode="nearest"), 0, 20) / 2)
    gain[:3] = 1  # the reach itself may vary freely
    steps = idct(made * gain[:, None], axis=1)
    return curves[:, :1] + np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Draw:
    """A new arm motion, and the motion that it leans on."""

    positions: Array
    duration: float
    anchor: int
    timing: Array


class Varier:
    """Draws motions that vary as `motions` do, on the grid or at the rate of `like`."""

    def __init__(self, motions: Batch, like: Batch, rng: np.random.Generator, recipe: Recipe | None = None) -> None:
        self.motions, self.like, self.rng, recipe = motions.thinned(_MOST_MOTIONS), like, rng, recipe or Recipe()
        self.real = Variation.of(self.motions, recipe.timing)
        # Where a gripper handles things, a joint cannot go its own way, nor a hand beyond where it was shown.
        handles = len(self.real.events) and not recipe.for_predictor
        self.recipe = replace(recipe, novelty=min(recipe.novelty, 0.1)) if handles else replace(recipe, within=False)
        self.example = self.motions.arm.thinned(50).grid(min(like.length, 2000))
        self.freedom = 1 - event_proximity(self.real.events, len(self.real.shape_spread), _CALM)

    def _normal(self, count: int, *shape: int) -> Array:
        """Standard normal, and the second half mirrors the first, so that the set does not lean by chance."""
        half = self.rng.standard_normal((-(-count // 2), *shape))
        return np.concatenate([half, -half])[:count]

    def _noise(self, count: int, columns: int, width: float) -> Array:
        """Smooth and Gaussian, (count, KNOTS, columns), with unit variance; `width` is in knots."""
        margin = int(4 * width) + 1
        white = self._normal(count, KNOTS + 2 * margin, columns)
        return gaussian_filter1d(white, width, axis=1)[:, margin:-margin] * np.sqrt(2 * np.sqrt(np.pi) * width)

    def _weights(self, anchors: np.ndarray) -> Array:
        """Of each given motion's departure in each new one, (n, m)."""
        recipe, count, given = self.recipe, len(anchors), len(self.real.shapes)
        weights = recipe.mix * self._normal(count, given) / np.sqrt(max(given - 1, 1))
        weights[np.arange(count), anchors] += recipe.anchor
        if not recipe.within:
            return weights
        weights = (weights - weights.mean(axis=1, keepdims=True) + 1 / given).clip(0)
        return weights / weights.sum(axis=1, keepdims=True)

    def _shapes_and_timings(self, anchors: np.ndarray) -> tuple[Array, Array, Array]:
        real, recipe, count, weights = self.real, self.recipe, len(anchors), self._weights(anchors)
        length, joints = real.shape_spread.shape
        noise = 0.9 * self._noise(count, joints, _SLOW) + 0.4 * self._noise(count, joints, real.time_scale)
        noise = sample_smoothly(noise, np.tile(np.linspace(0, 1, length), (count, 1)))
        shapes = real.centres[anchors] + np.tensordot(weights, real.shapes, axes=1)
        shapes += recipe.novelty * real.shape_spread * self.freedom[:, None] * noise
        tempo = self._noise(count, 1, max(real.time_scale, _SLOW))[:, 1:, 0]
        timings = weights @ real.timings + recipe.tempo * real.timing_spread * tempo
        logs = weights @ real.durations + recipe.tempo * real.duration_spread * self._normal(count)
        reach = MAX_DURATION_SIGMAS * real.duration_spread
        return shapes, timings, np.exp(real.log_duration + np.clip(logs, -reach, reach))

    def draws(self, count: int) -> Iterator[Draw]:
        rate = self.like.rate if self.like.timed else None
        for anchors in np.split(np.arange(count) % len(self.motions), range(_CHUNK, count, _CHUNK)) if count else ():
            shapes, timings, durations = self._shapes_and_timings(anchors)
            curves = _no_rougher(unregister(shapes, timings, len(self.example[0])), self.example, self.recipe.rough)
            for curve, duration, anchor, timing in zip(curves, durations, anchors, timings, strict=True):
                steps = self.like.length - 1 if rate is None else max(round(duration * rate), 1)
                if len(curve) != steps + 1:
                    curve = sample_smoothly(curve[None], np.linspace(0, 1, steps + 1)[None])[0]
                yield Draw(curve, duration if rate is None else steps / rate, int(anchor), timing)

    def channels(self, draw: Draw, gripping: GripperExamples) -> Array:
        """The gripper of the motion that `draw` leans on, acting at the same places of the shape."""
        anchor: Trajectory = self.motions.trajectories[draw.anchor]
        times = np.linspace(0, 1, len(draw.positions))
        if not gripping.channels.size or tuple(anchor.gripper_names) != gripping.names:
            return gripping.channels_for(draw.positions[None], [times])[0]
        own, anchors = warps_of(np.stack([draw.timing, self.real.timings[draw.anchor]]), _FINE)
        return retimed(all_channels(anchor), anchor.phase, np.interp(times, own, anchors))
