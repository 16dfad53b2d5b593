"""Smooth repairs: bringing a motion into range, steering it aside, and slowing it where it is too fast.

One motion on its way through the checks and their repairs.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from robofot.data.trajectory import Array, Trajectory, even_moments, interpolate
from robofot.kinematics.matching import MOST_EXCESS
from robofot.kinematics.rigs import Rig
from robofot.sim.physics import CollisionCheck, tracking_error
from robofot.sim.world import World

_SPEED_SHARE = 0.98  # of the limit, to stay clear of rounding
_EASE_SECONDS = 0.15
_NUDGE_SECONDS = 0.5
_RAMP_SECONDS = 0.15
_ROUNDING_SECONDS = 0.015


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
    """Samples `rate` times a second."""
    moments = even_moments(time, rate)
    return np.arange(len(moments)) / rate, interpolate(moments, time, positions)


def haste(time: Array, positions: Array, speeds: Array) -> Array:
    """For each step, the fastest joint's speed as a share of its limit."""
    return (np.abs(np.diff(positions, axis=0)) / np.diff(time)[:, None] / speeds).max(axis=1)


def slowed(time: Array, positions: Array, speeds: Array) -> Array:
    """New times for the same path, eased out around every step that is too fast."""
    return stretched(time, haste(time, positions, speeds) / _SPEED_SHARE)


def stretched(time: Array, factors: Array) -> Array:
    """New times, in which each step takes at least its factor longer, and the pace changes smoothly."""
    steps = np.diff(time)
    width = max(_EASE_SECONDS / float(np.median(steps)), 1)
    radius = int(2.5 * width)
    needed = np.maximum(factors, 1)
    # The maximum is as wide as the blur, so blurring cannot take it below what a step needs.
    factor = gaussian_filter1d(maximum_filter1d(needed, 2 * radius + 1), width, radius=radius)
    return np.r_[0, (steps * np.maximum(factor, needed)).cumsum()]


def acceleration_ratio(positions: Array, rate: float, limits: Array, rests: tuple[bool, bool]) -> Array:
    """For each even sample, the most strained joint's acceleration as a share of its limit.

    At an end that `rests`, the robot stands still beyond it.
    """
    steps = np.diff(positions, axis=0)
    steps = np.vstack([steps[:1] * (not rests[0]), steps, steps[-1:] * (not rests[1])])
    return (np.abs(np.diff(steps, axis=0)) * rate**2 / limits).max(axis=1)


def end_speeds(positions: Array) -> Array:
    """Each joint's speed in a sample at the very start and the very end, (2, d), from how the steps there grow."""
    steps = np.diff(positions, axis=0)
    outer, inner = steps[[0, -1]], steps[[min(1, len(steps) - 1), max(len(steps) - 2, 0)]]
    return np.minimum(np.abs(1.5 * outer - 0.5 * inner), np.abs(outer))


def eased(time: Array, end: int) -> Array:
    """New times for the same path, so that it leaves its start (`end` 0) or reaches its end (1) from rest."""
    ramp = min(_RAMP_SECONDS, (time[-1] - time[0]) / 4)
    near = time[-1] - time if end else time - time[0]
    # At a constant acceleration, the ramp's part of the path takes twice as long.
    near = np.where(near < ramp, 2 * np.sqrt(ramp * near), near + ramp)
    return near[0] - near if end else near


def rounded(positions: Array, rate: float, where: np.ndarray) -> Array:
    """Smooth corners and jitter around some even samples, and leave both ends in place."""
    width = max(_ROUNDING_SECONDS * rate, 0.6)
    reach = int(4 * width) + 1
    padded = np.pad(positions, ((reach, reach), (0, 0)), mode="reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, width, axis=0)[reach:-reach]
    weight = gaussian_filter1d(maximum_filter1d(where.astype(float), 4 * reach + 1), width)
    return positions + weight[:, None] * (smooth - positions)


_MOST_SLOWING = 4.0
_MOST_LAG = 0.05  # rad
_MOST_NUDGES, _MOST_NUDGING = 8, 0.3  # and rad in all
_RETRIES = (1.0, 1.5, 4 / 3)  # each on top of the last, down to half speed
_AT_REST = 0.05  # rad/s
_ROUNDS = 16


class Rejected(Exception):
    """The check that failed, and a sentence on how."""


@dataclass(frozen=True, eq=False)
class Checks:
    """A check whose world is None is skipped."""

    rig: Rig
    rate: float
    rests: tuple[bool, bool]  # at the start and at the end
    max_speed: float
    collisions: CollisionCheck | None
    motors: World | None


class _Mending:
    def __init__(self, curve: Trajectory, checks: Checks) -> None:
        self.checks, self.rig, self.duration = checks, checks.rig, curve.duration
        self.time, self.positions = curve.time - curve.time[0], self.rig.driven(curve.positions)
        self.moments = curve.time  # when the original was where each sample is, which its gripper follows
        self.lower, self.upper = self.rig.limits("lower"), self.rig.limits("upper")
        self.repairs: dict[str, None] = {}
        self.nudges: list[float] = []
        # Told from the original, since resampling blurs a gentle start.
        self.abrupt = self.moving_ends(np.diff(self.time)[[0, -1], None]) & checks.rests

    def moving_ends(self, steps: Array | float) -> np.ndarray:
        return (end_speeds(self.positions) / steps / self.rig.units).max(axis=1) > _AT_REST

    def retime(self, time: Array, smoothly: bool = False) -> None:
        """Pass the samples at these times, and take even ones. A broken line would have a corner at each old one."""
        at, values = even_moments(time, self.checks.rate), np.column_stack([self.positions, self.moments])
        values = PchipInterpolator(time, values)(at) if smoothly else interpolate(at, time, values)
        self.time, self.moments = np.arange(len(at)) / self.checks.rate, values[:, -1]
        self.positions = values[:, :-1].clip(self.lower, self.upper)  # rounding only

    def require_pace(self, check: str) -> None:
        slowing = self.time[-1] / self.duration
        if slowing > _MOST_SLOWING / self.checks.max_speed and self.time[-1] > 1:
            raise Rejected(check, f"it would take {slowing:.0f} times as long")

    def keep_range(self) -> None:
        excess = self.rig.excess(self.positions)
        if excess.max() > MOST_EXCESS:  # bending more would make another motion
            joint = excess.argmax()
            size, unit = excess[joint] * self.rig.units[joint], "rad" if self.rig.units[joint] == 1 else "m"
            raise Rejected("range", f"{self.rig.joints[joint]} is {size:.2f} {unit} out of range")
        if excess.max() > 0:
            scaled = (values / self.rig.units for values in (self.positions, self.lower, self.upper))
            self.positions, self.repairs["range"] = into_range(*scaled) * self.rig.units, None

    def keep_speed(self, smoothly: bool) -> bool:
        speeds = self.rig.limits("speed") * self.checks.max_speed
        if haste(self.time, self.positions, speeds).max() <= 1 - 1e-6:
            return False
        self.time, self.repairs["speed"] = slowed(self.time, self.positions, speeds), None
        self.require_pace("speed")
        self.retime(self.time, smoothly)
        return True

    def keep_rest(self) -> None:
        for end in np.flatnonzero(self.moving_ends(1 / self.checks.rate) & self.abrupt):
            at = np.linspace(0, self.time[-1], 8 * len(self.time) - 7)  # the ramp needs more samples than there are
            self.positions, self.moments = (
                interpolate(at, self.time, self.positions),
                np.interp(at, self.time, self.moments),
            )
            self.retime(eased(at, int(end)))
            self.repairs["rest"] = None

    def keep_acceleration(self) -> None:
        """Round corners and jitter off first, and slow down where that is not enough."""
        rate, limits = self.checks.rate, self.rig.limits("acceleration")
        for done in range(_ROUNDS):
            if self.keep_speed(smoothly=True):
                continue
            ratio = acceleration_ratio(self.positions, rate, limits, self.checks.rests)
            if ratio.max() <= 1:
                return
            self.repairs["acceleration"] = None
            if done % 2:
                self.retime(stretched(self.time, np.sqrt(1.1 * np.maximum(ratio[1:], ratio[:-1]))), True)
                self.require_pace("acceleration")
            else:
                self.positions = rounded(self.positions, rate, ratio > 1).clip(self.lower, self.upper)
        raise Rejected("acceleration", "it stays too jerky even when it is smoothed and slowed")

    def keep_limits(self) -> None:
        self.keep_range()
        if not self.keep_speed(smoothly=False):
            self.retime(self.time)
        self.keep_rest()
        self.keep_acceleration()

    def clear(self) -> None:
        """Ends with even samples that keep the limits and do not collide."""
        self.keep_limits()
        collisions = self.checks.collisions
        while collisions and (collision := collisions.worst_collision(self.time, self.positions)):
            change = collisions.way_out(collision)
            self.nudges.append(float(np.abs(change / self.rig.units).max()))
            if len(self.nudges) > _MOST_NUDGES or sum(self.nudges) > _MOST_NUDGING:
                raise Rejected("collision", str(collision))
            self.positions = nudged(self.time, self.positions, collision.moment, change)
            self.repairs["collision"] = None
            self.keep_limits()

    def run(self) -> float | None:
        """The motors' largest lag, where that is checked."""
        for slowing in _RETRIES:
            self.time = self.time * slowing
            self.clear()
            if self.checks.motors is None:
                return None
            if (lag := tracking_error(self.rig, self.checks.motors, self.time, self.positions)) <= _MOST_LAG:
                return lag
            self.repairs["tracking"] = None
        raise Rejected("tracking", f"the motors lag by {lag:.2f} rad even at half speed")


def mend(curve: Trajectory, checks: Checks) -> tuple[Trajectory, tuple[str, ...], float | None]:
    """The playable motion under the robot's joint names, its repairs and the motors' lag. Raises `Rejected`."""
    mending, rig = _Mending(curve, checks), checks.rig
    lag, mended = mending.run(), curve._sampled(mending.moments, mending.time)
    mended.positions[:, list(rig.columns)] = mending.positions
    names = {curve.joints[column]: name for column, name in zip(rig.columns, rig.joints, strict=True)}
    joints, layout = [names.get(name, name) for name in curve.joints], curve.layout and curve.layout.renamed(names)
    return replace(mended, joints=joints, layout=layout), tuple(mending.repairs), lag
