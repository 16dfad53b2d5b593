"""How a set of demonstrations varies: in shape, in timing and in duration."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.curves.batch import Batch
from robofot.curves.distances import LONE_REACH
from robofot.curves.grasps import GripScale, usual_events
from robofot.curves.gripping import Gripping
from robofot.curves.postures import posture_centres
from robofot.curves.registration import KNOTS, sample_smoothly, time_scale, warps_of
from robofot.curves.templates import shapes_of, shared_template
from robofot.curves.trajectory import Array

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
        scale = GripScale.of(Gripping.of(motions))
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
            return cls(*parts, LONE_REACH * _local_spread(travelled, 1), _LONE_TIMING, _LONE_DURATION)
        unbiased = np.sqrt(count / (count - 1))
        spread = _local_spread(shapes, count - 1, pace)
        return cls(*parts, spread, rms(log_speeds) * unbiased, float(logs.std()) * unbiased)
