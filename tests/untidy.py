"""Simulated takes, and the ways in which real ones are untidy."""

from dataclasses import replace

import numpy as np
from helpers import RIGHT_ARM

from robofot import Trajectory

RATE = 20
HOME = np.array([0, -0.7, 0.2, 1.4, 0, 0.8, 0])
# The pick and the drop of two tasks.
STOPS = HOME + np.array(
    [
        [[0.5, 0.4, 0, -0.4, 0, 0, 0.3], [-0.4, 0.3, 0.1, -0.3, 0.1, 0, -0.4]],
        [[-0.7, 0.1, 0.6, -0.6, 0.5, 0.4, -0.5], [0.3, -0.2, -0.6, 0.4, 0.4, -0.4, 0.6]],
    ]
)
PLACEMENTS = 0.07 * np.array([[1, 0.3, 0.5, -0.4, 0, 0.2, 0.8], [0.1, 0.8, 0, -1.2, 0.3, 0.5, 0]])


def eased(start, end, seconds):
    steps = round(seconds * RATE)
    return start + (end - start) * (1 - np.cos(np.linspace(0, np.pi, steps + 1)[1:, None])) / 2


def take(seed, task=0, home=True, text=None, joints=RIGHT_ARM):
    """It waits 1 s at the pick and at the drop, while the gripper acts. Without `home`, it ends at the drop."""
    rng, (pick, drop) = np.random.default_rng(seed), STOPS[task]
    pick = pick + rng.normal(size=2) @ PLACEMENTS
    parts = [HOME[None], eased(HOME, pick, 2), eased(pick, pick, 1), eased(pick, drop, 2), eased(drop, drop, 1)]
    positions = np.vstack([*parts, eased(drop, HOME, 1.5)] if home else parts)
    time = np.arange(len(positions)) / RATE
    noise, closed = rng.normal(0, 1e-4, positions.shape), (time > 2.5) & (time < 5.5)
    return Trajectory(f"take{seed:02d}", time, positions + noise, joints, True, 1.0 * closed, task=text)


def at_rows(motion, rows):
    return motion._resampled(motion.time[rows], np.arange(len(rows)) / RATE)


def idling(motion, before, after=0):
    count = len(motion.time)
    return at_rows(motion, np.arange(-before * RATE, count + after * RATE).clip(0, count - 1))


def aborted(motion):
    """It turns back before the pick."""
    return at_rows(motion, np.r_[np.arange(30), np.arange(30)[::-1]])


def swinging(motion, angles, at=0.53):
    return replace(motion, positions=motion.positions + np.exp(-(((motion.phase[:, None] - at) / 0.06) ** 2)) * angles)


def log_of(takes, wait=2.0, back=2.0, last_return=False):
    """The takes with a wait, a return and a wait between them, and the first and last sample of each."""
    rows, spans = [], []
    samples = [np.hstack([it.positions, it.gripper]) for it in takes]
    for index, own in enumerate([*samples, samples[0][:1]] if last_return else samples):
        if index and back:
            rows += [*eased(rows[-1], rows[-1], wait), *eased(rows[-1], own[0], back)]
        rows += list(eased(own[0], own[0], wait + index % 3 * wait / 2)) if wait else []
        spans.append((len(rows), len(rows) + len(own) - 1))
        rows += list(own)
    rows = np.array(rows)
    return Trajectory("log", np.arange(len(rows)) / RATE, rows[:, :7], takes[0].joints, True, rows[:, 7]), spans[
        : len(takes)
    ]


def grasps(motions):
    return np.array([it.positions[(it.gripper[:, 0] > 0.5).argmax()] for it in motions])


def stirring(cycles, seed=0, joints=("pan", "lift", "wrist")):
    """It goes to a pot, stirs in circles of 0.2 rad, and leaves."""
    rng = np.random.default_rng(seed)
    pot, angles = np.array([1, 0.6, 0.3]) + rng.normal(0, 0.02, 3), np.linspace(0, 2 * np.pi * cycles, 24 * cycles + 1)
    circles = pot + 0.2 * np.column_stack([np.sin(angles), 1 - np.cos(angles), 0 * angles])
    positions = np.vstack([eased(0 * pot, pot, rng.uniform(1.5, 2.5)), circles[1:], eased(pot, pot * [1, 0, 1], 1)])
    return Trajectory(f"stir{seed}", np.arange(len(positions)) / RATE, positions, joints, True)
