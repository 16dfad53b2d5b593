"""Simulated targets on which networks tend to lose to the linear filter."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.trajectory import resample_grid
from robofot.sim.synthetic import simulate

_COUNT = 36
_ENCODER_STEP = 2 * np.pi / 2**14


def _minimum_jerk(share: np.ndarray) -> np.ndarray:
    share = share.clip(0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def _reach(rng: np.random.Generator) -> np.ndarray:
    phase = np.linspace(0, 1, rng.integers(150, 300))[:, None]
    start, end = rng.uniform(0.02, 0.15), rng.uniform(0.8, 0.98)
    done = _minimum_jerk((phase - start - rng.normal(0, 0.02, 7)) / (end - start))
    goal = np.array([0.7, -0.5, 0.4, 0.6, 0.003, -0.5, 0.8]) * rng.normal(1, 0.2, 7)
    arc = np.array([0.1, -0.25, 0.1, 0.2, 0, 0.1, 0]) * rng.normal(1, 0.3, 7)
    wobble = gaussian_filter1d(rng.normal(size=done.shape), len(done) / 14, axis=0)
    wobble *= 0.015 / wobble.std() * np.array([1, 1, 1, 1, 0.02, 1, 1])
    swing = np.sin(np.pi * done)
    curve = np.array([-0.3, -0.5, 0.2, 1.2, 0.1, 0.9, 0]) + done * goal + swing**2 * arc + swing * wobble
    measured = np.round(rng.normal(curve, 4e-4) / _ENCODER_STEP) * _ENCODER_STEP
    return resample_grid(measured[None], 100)[0]


def reaches() -> np.ndarray:
    """Short, smooth reaches from one start pose, with joint 4 nearly still."""
    rng = np.random.default_rng(0)
    return np.array([_reach(rng) for _ in range(_COUNT)])


def two_postures() -> np.ndarray:
    """Baxter's picking, in which the wrist flips early on in four demonstrations out of ten."""
    rng = np.random.default_rng(0)
    curves = np.array([curve.stretched(100) for curve in simulate("Picking-left", _COUNT, seed=1)])
    for curve in (*curves[::5], *curves[2::5]):
        turn = _minimum_jerk((np.linspace(0, 1, 100) - rng.uniform(0.02, 0.08)) / rng.uniform(0.2, 0.3))
        curve[:, 4:] += np.outer(turn, [-2.4, -2 * curve[:, 5].mean(), 2.4])
    return curves
