"""Smooth repairs: bringing a motion into range, steering it aside, and slowing it where it is too fast."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from robofot.curves.trajectory import Array, interpolate

_SPEED_SHARE = 0.98  # of the limit, to stay clear of rounding
_EASE_SECONDS = 0.15
_NUDGE_SECONDS = 0.5


def into_range(positions: Array, lower: Array, upper: Array) -> Array:
    """Bend each joint that leaves its range back inside. The bend starts with slope 1, so it has no corner."""
    bent = positions.copy()
    for column, low, high in zip(bent.T, lower, upper, strict=True):
        for sign, limit in ((1, high), (-1, -low)):
            if (excess := (sign * column).max() - limit) > 0:
                margin = min(np.clip(excess, 0.05, 0.2), (high - low) / 4)
                past_knee = sign * column - (limit - margin)
                inside = limit - margin + 0.999 * margin * np.tanh(past_knee / (0.999 * margin))
                column[past_knee > 0] = sign * inside[past_knee > 0]
    return bent


def nudged(time: Array, positions: Array, moment: float, change: Array) -> Array:
    """Add `change` at one moment, fading smoothly on either side."""
    return positions + np.outer(np.exp(-0.5 * ((time - moment) / _NUDGE_SECONDS) ** 2), change)


def evenly(time: Array, positions: Array, rate: float) -> tuple[Array, Array]:
    """Samples `rate` times a second; the motion is stretched by under one step, so that it ends on one."""
    steps = max(int(np.ceil((time[-1] - time[0]) * rate - 1e-6)), 1)
    return np.arange(steps + 1) / rate, interpolate(np.linspace(time[0], time[-1], steps + 1), time, positions)


def haste(time: Array, positions: Array, speeds: Array) -> Array:
    """For each step, the fastest joint's speed as a share of its limit."""
    return (np.abs(np.diff(positions, axis=0)) / np.diff(time)[:, None] / speeds).max(axis=1)


def slowed(time: Array, positions: Array, speeds: Array) -> Array:
    """New times for the same path, eased out around every step that is too fast."""
    steps = np.diff(time)
    width = max(_EASE_SECONDS / float(np.median(steps)), 1)
    radius = int(2.5 * width)
    needed = np.maximum(haste(time, positions, speeds) / _SPEED_SHARE, 1)
    # The maximum is as wide as the blur, so blurring cannot take it below what a step needs.
    factor = gaussian_filter1d(maximum_filter1d(needed, 2 * radius + 1), width, radius=radius)
    return np.r_[0, (steps * np.maximum(factor, needed)).cumsum()]
