"""Simulated stand-ins for the paper's four tasks: scripts played with human timing, and tried in the physics."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from robofot._processes import in_parallel
from robofot.curves.trajectory import Array, Trajectory
from robofot.errors import DataError
from robofot.robots import repair
from robofot.robots.judging import fault_in
from robofot.robots.scene import play
from robofot.robots.scripts import SCRIPTS, Generator, Waypoint
from robofot.robots.setups import Setup, get_setup
from robofot.robots.tasks import TASKS

_ENCODER_STEP = 2 * np.pi / 2**14
_GRIP_SECONDS = 0.3
_CARE_SECONDS = 1.2  # around a grasp or a release, in which the hand drifts less
_MOST_TAKES = 20


def _wander(rng: Generator, shape: tuple[int, ...], width: float) -> Array:
    return gaussian_filter1d(rng.standard_normal(shape), width, axis=0) * (2 * np.sqrt(np.pi) * width) ** 0.5


def _minimum_jerk(share: Array) -> Array:
    share = share.clip(0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def _schedule(way: list[Waypoint], rng: Generator) -> tuple[list[tuple[float, float]], list[float]]:
    """When each move starts and how long it takes, and when the gripper starts to close and to open."""
    pace, clock, spans, grips = rng.lognormal(0, 0.15), rng.uniform(0.1, 0.7), [], []
    for goal in way:
        seconds = pace * goal.seconds * rng.lognormal(0, 0.18)
        spans.append((clock, seconds))
        hesitation = rng.exponential(0.4) if rng.random() < 0.15 else 0
        clock += seconds + hesitation + (goal.pause * rng.lognormal(0, 0.5) or -0.2 * seconds)
        if goal.grips:
            grips.append(clock)
            clock += _GRIP_SECONDS + 0.1 * rng.lognormal(0, 0.5)
    return spans, grips


def _perform(setup: Setup, way: list[Waypoint], rng: Generator) -> tuple[Array, Array, Array]:
    """Times, poses and the gripper's opening, as a sum of overlapping minimum-jerk moves."""
    rig, start = setup.rig, np.array(setup.start) + rng.normal(0, 0.04, 7)
    places, turns = np.array([goal.place for goal in way]), np.array([goal.turn.as_matrix() for goal in way])
    moves = np.diff(np.vstack([start, setup.poses_for(places, turns, start)]), axis=0)
    spans, grips = _schedule(way, rng)
    time = np.arange(0, sum(spans[-1]) + 0.3, 0.01)
    positions = np.tile(start, (len(time), 1))
    for (begin, seconds), move, goal in zip(spans, moves, way, strict=True):
        lags = rng.normal(0, (0.01 if goal.grips else 0.03) * seconds, 7)
        positions += move * _minimum_jerk((time[:, None] - begin - lags) / seconds)
    care = np.exp(-0.5 * ((time[:, None] - grips) / _CARE_SECONDS) ** 2).max(axis=1, keepdims=True)
    drift, tremor = 0.008 * _wander(rng, positions.shape, 45), 0.0008 * _wander(rng, positions.shape, 2.5)
    positions += (1 - 0.85 * care) * drift + tremor
    closed, opened = (((time - moment) / _GRIP_SECONDS).clip(0, 1) for moment in grips)
    return (
        repair.slowed(time, positions, 0.9 * rig.limits("speed")),
        repair.into_range(positions, rig.limits("lower"), rig.limits("upper")),
        1 - closed + opened,
    )


def _recorded(name: str, setup: Setup, time: Array, positions: Array, opening: Array, rng: Generator) -> Trajectory:
    """Sampled as the real set is, and as its files will hold it: Baxter's at 100 Hz, Sawyer's in uneven steps."""
    if setup.robot == "baxter":
        samples = np.arange(int(100 * time[-1])) / 100
    else:
        samples = np.r_[0, rng.integers(5, 13, len(time) * 2).cumsum() * 0.002]
        samples = samples[samples < time[-1]]
    values, channels = CubicSpline(time, positions)(samples), setup.hand.channels
    if setup.robot == "baxter":
        values = (np.round(values / _ENCODER_STEP) * _ENCODER_STEP).round(6)
    gripper = np.outer(np.interp(samples, time, opening), list(channels.values())).round(6)
    return Trajectory(name, samples, values, setup.rig.joints, True, gripper, list(channels))


def _demonstrate(setup: Setup, seed: int, index: int) -> Trajectory:
    """As a person would, it tries again after a failure, with the object where it was."""
    task = setup.task
    key = [seed, list(TASKS).index(task.name), index]
    *offset, twist = np.random.default_rng(key).uniform(-1, 1, 3)
    pick = np.r_[task.pick + np.multiply(offset, task.pick_spread), 0]
    for take in range(1, _MOST_TAKES + 1):
        rng = np.random.default_rng([*key, take])
        curve = _recorded(f"demo{index:04d}", setup, *_perform(setup, SCRIPTS[task.name](rng, pick, twist), rng), rng)
        if not (fault := fault_in(play(setup, curve), task)):
            return curve
    raise DataError(f"{setup}: demonstration {index} of seed {seed} {fault} in its last take. Choose another seed.")


def simulate(task: str, count: int, seed: int, robot: str | None = None) -> list[Trajectory]:
    """Demonstrations that each do the task, by default on the paper's robot.

    With one seed, the object of each stands at the same place on every robot's table.
    """
    setup = get_setup(task, robot)
    return list(in_parallel(partial(_demonstrate, setup, seed), range(count), f"Simulating {task}"))
