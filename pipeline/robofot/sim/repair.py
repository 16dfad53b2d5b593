"""Repairing one motion until it keeps a robot's limits: smooth changes to its path and timing, and their order."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from robofot.data.trajectory import Array, Trajectory, even_times, interpolate
from robofot.data.wraps import TURN, WRAP_TOLERANCE
from robofot.kinematics.matching import MAX_RANGE_EXCESS
from robofot.kinematics.rigs import Rig
from robofot.sim.collisions import CollisionCheck
from robofot.sim.physics import TrackingCheck

# How a motion is changed.
_MIN_BEND, _MAX_BEND = 0.05, 0.2  # rad inside a joint limit, at which the bend away from it starts
_SPEED_MARGIN = 0.98  # the fraction of a speed limit that a repair aims for, to stay clear of rounding
_ACCELERATION_MARGIN = 1.1  # the factor below an acceleration limit that a repair aims for
_SLOWING_SECONDS = 0.15  # over which a change of speed is smoothed
_DETOUR_SECONDS = 0.5  # over which a detour around a collision fades
_RAMP_SECONDS = 0.15  # of the path at either end, in which the motion eases from or to rest
_RAMP_UPSAMPLING = 8  # a ramp needs more samples than the motion has there
_ROUNDING_SECONDS, _MIN_ROUNDING_SAMPLES = 0.015, 0.6  # over which corners and jitter are smoothed
_TRACKING_SLOWDOWNS = (1.0, 1.5, 4 / 3)  # each on top of the last, down to half speed
_REST_SPEED = 0.05  # rad/s, below which an end of the motion needs no ramp

# When it is rejected instead.
_MAX_SLOWDOWN = 4.0  # times the original duration
_MAX_TRACKING_ERROR = 0.05  # rad
_MAX_DETOURS = 8
_MAX_TOTAL_DETOUR = 0.3  # rad
_MAX_SMOOTHING_ROUNDS = 16


class Rejected(Exception):
    """A motion cannot be repaired. The arguments are the check that failed, and a sentence on how."""


@dataclass(frozen=True, eq=False)
class Checks:
    """What motions are checked against. A check whose simulator is None is skipped."""

    rig: Rig
    rate: float  # Hz, of the repaired motions
    rests: tuple[bool, bool]  # whether they must start at rest, and end at rest
    max_speed: float  # a fraction of the speed limits
    collisions: CollisionCheck | None
    tracking: TrackingCheck | None


def without_wraps(trajectory: Trajectory, rig: Rig) -> Trajectory:
    """A step of a whole turn is no motion, and slowing it down would make it one.

    Raises:
        Rejected: If a joint cannot go on past where it wraps around.
    """
    driven = rig.driven(trajectory.positions)
    turns = np.round(np.diff(driven, axis=0) / TURN)
    turns *= rig.revolute & (np.abs(np.diff(driven, axis=0) - TURN * turns) < WRAP_TOLERANCE)
    if not turns.any():
        return trajectory
    positions = trajectory.positions.copy()
    for joint in np.flatnonzero(turns.any(axis=0)):
        branches = driven[:, joint] - TURN * (np.r_[0, turns[:, joint].cumsum()] + np.array([[0], [1], [-1]]))
        lower, upper = rig.limits("lower")[joint], rig.limits("upper")[joint]
        fitting = (branches.min(axis=1) >= lower - _MIN_BEND) & (branches.max(axis=1) <= upper + _MIN_BEND)
        if not fitting.any():
            at = trajectory.time[1:][turns[:, joint] != 0][0] - trajectory.time[0]
            raise Rejected("wrap", f"{rig.joints[joint]} wraps around at {at:.2f} s, and its range ends there")
        positions[:, rig.columns[joint]] = branches[fitting.argmax()]
    return replace(trajectory, positions=positions)


def repair(trajectory: Trajectory, checks: Checks) -> tuple[Trajectory, tuple[str, ...], float | None]:
    """Check and repair one motion.

    Returns:
        The motion under the robot's joint names, the checks that needed a repair, and the tracking error in radians.

    Raises:
        Rejected: If a check fails and cannot be repaired.
    """
    rig, motion = checks.rig, _Motion(trajectory, checks)
    error = motion.repair()
    repaired = trajectory._resampled(motion.original_time, motion.time)
    repaired.positions[:, list(rig.columns)] = motion.positions
    names = {trajectory.joints[column]: name for column, name in zip(rig.columns, rig.joints, strict=True)}
    joints = [names.get(name, name) for name in trajectory.joints]
    layout = trajectory.layout.renamed(names) if trajectory.layout else None
    return replace(repaired, joints=joints, layout=layout), tuple(dict.fromkeys(motion.repairs)), error


class _Motion:
    """The driven joints of one motion, changed in place by each repair."""

    def __init__(self, trajectory: Trajectory, checks: Checks) -> None:
        self.checks, self.rig = checks, checks.rig
        self.lower, self.upper = self.rig.limits("lower"), self.rig.limits("upper")
        self.time = trajectory.time - trajectory.time[0]
        self.positions = self.rig.driven(trajectory.positions)
        self.original_time = trajectory.time  # of each sample, so that the gripper can follow
        self.original = trajectory
        self.repairs: list[str] = []
        self.detours: list[float] = []  # rad
        # Detected on the original, since resampling blurs a gentle start.
        self.abrupt_ends = self._moving_ends(np.diff(self.time)[[0, -1], None]) & checks.rests

    def repair(self) -> float | None:
        """Run every check. Returns the tracking error, if that is checked."""
        for slowdown in _TRACKING_SLOWDOWNS:
            self.time = self.time * slowdown
            self._fix_limits()
            self._fix_collisions()
            if self.checks.tracking is None:
                return None
            error = self.checks.tracking.error(self.time, self.positions)
            if error <= _MAX_TRACKING_ERROR:
                return error
            self.repairs.append("tracking")
        raise Rejected("tracking", f"the motors lag by {error:.2f} rad even at half speed")

    def _fix_collisions(self) -> None:
        check = self.checks.collisions
        if check is None:
            return
        while collision := check.worst_collision(self.time, self._with_fingers(check)):
            step = check.separating_step(collision)
            self.detours.append(float(np.abs(step / self.rig.units).max()))
            if len(self.detours) > _MAX_DETOURS or sum(self.detours) > _MAX_TOTAL_DETOUR:
                raise Rejected("collision", str(collision))
            fade = np.exp(-0.5 * ((self.time - collision.time) / _DETOUR_SECONDS) ** 2)
            self.positions = self.positions + np.outer(fade, step)
            self.repairs.append("collision")
            self._fix_limits()

    def _with_fingers(self, check: CollisionCheck) -> Array:
        if not check.fingers:
            return self.positions
        fingers = interpolate(self.original_time, self.original.time, check.finger_path(self.original))
        return np.hstack([self.positions, fingers])

    def _fix_limits(self) -> None:
        """Leaves evenly spaced samples within the position, speed and acceleration limits."""
        self._fix_range()
        if not self._fix_speed(smoothly=False):
            self._retime(self.time)
        self._fix_rest()
        self._fix_acceleration()

    def _fix_range(self) -> None:
        excess, units = self.rig.excess(self.positions), self.rig.units
        joint = excess.argmax()
        if excess[joint] > MAX_RANGE_EXCESS:  # bending it further would make a different motion
            unit = "rad" if self.rig.revolute[joint] else "m"
            amount = excess[joint] * units[joint]
            raise Rejected("range", f"{self.rig.joints[joint]} is {amount:.2f} {unit} out of range")
        if excess[joint] > 0:
            self.positions = into_range(self.positions / units, self.lower / units, self.upper / units) * units
            self.repairs.append("range")

    def _fix_speed(self, smoothly: bool) -> bool:
        """Returns whether the motion had to be slowed."""
        limits = self.rig.limits("speed") * self.checks.max_speed
        if velocity_ratio(self.time, self.positions, limits).max() <= 1 - 1e-6:
            return False
        self.time = slowed(self.time, self.positions, limits)
        self.repairs.append("speed")
        self._check_duration("speed")
        self._retime(self.time, smoothly)
        return True

    def _fix_rest(self) -> None:
        for end in np.flatnonzero(self._moving_ends(1 / self.checks.rate) & self.abrupt_ends):
            fine = np.linspace(0, self.time[-1], _RAMP_UPSAMPLING * (len(self.time) - 1) + 1)
            # Beyond the ramp, the samples that are there already give the same path.
            in_ramp = np.abs(fine - fine[-end]) <= _RAMP_SECONDS + 1 / self.checks.rate
            fine = fine[in_ramp | (np.arange(len(fine)) % _RAMP_UPSAMPLING == 0)]
            self.positions = interpolate(fine, self.time, self.positions)
            self.original_time = np.interp(fine, self.time, self.original_time)
            self._retime(_ramped(fine, at_end=bool(end)))
            self.repairs.append("rest")

    def _fix_acceleration(self) -> None:
        """Alternate between rounding off corners and jitter, and slowing down."""
        rate, limits = self.checks.rate, self.rig.limits("acceleration")
        for attempt in range(_MAX_SMOOTHING_ROUNDS):
            if self._fix_speed(smoothly=True):
                continue
            ratio = _acceleration_ratio(self.positions, rate, limits, self.checks.rests)
            if ratio.max() <= 1:
                return
            self.repairs.append("acceleration")
            if attempt % 2 == 0:
                self.positions = _rounded(self.positions, rate, ratio > 1).clip(self.lower, self.upper)
            else:
                factors = np.sqrt(_ACCELERATION_MARGIN * np.maximum(ratio[1:], ratio[:-1]))
                self._retime(_stretched(self.time, factors), smoothly=True)
                self._check_duration("acceleration")
        raise Rejected("acceleration", "it stays too jerky even when it is smoothed and slowed")

    def _retime(self, time: Array, smoothly: bool = False) -> None:
        """Give the samples these timestamps, and resample evenly. Unless `smoothly`, each old sample is a corner."""
        even = even_times(time, self.checks.rate)
        values = np.column_stack([self.positions, self.original_time])
        values = PchipInterpolator(time, values)(even) if smoothly else interpolate(even, time, values)
        self.time = np.arange(len(even)) / self.checks.rate
        self.positions = values[:, :-1].clip(self.lower, self.upper)  # removes rounding errors only
        self.original_time = values[:, -1]

    def _moving_ends(self, step_seconds: Array | float) -> np.ndarray:
        """(2,): whether the motion is moving at its start, and at its end."""
        speeds = _end_steps(self.positions) / step_seconds / self.rig.units
        return speeds.max(axis=1) > _REST_SPEED

    def _check_duration(self, check: str) -> None:
        slowdown = self.time[-1] / self.original.duration
        if slowdown > _MAX_SLOWDOWN / self.checks.max_speed and self.time[-1] > 1:
            raise Rejected(check, f"it would take {slowdown:.0f} times as long")


def into_range(positions: Array, lower: Array, upper: Array) -> Array:
    """Bend each joint that passes a limit back inside, by a tanh. That starts with slope 1, so it adds no corner."""
    bent = positions.copy()
    for column, low, high in zip(bent.T, lower, upper, strict=True):
        for sign, limit in ((1, high), (-1, -low)):
            excess = (sign * column).max() - limit
            if excess > 0:
                margin = min(np.clip(excess, _MIN_BEND, _MAX_BEND), (high - low) / 4)
                knee, height = limit - margin, 0.999 * margin  # stays just short of the limit
                past_knee = sign * column - knee
                inside = knee + height * np.tanh(past_knee / height)
                column[past_knee > 0] = sign * inside[past_knee > 0]
    return bent


def velocity_ratio(time: Array, positions: Array, limits: Array) -> Array:
    """(T − 1,): for each step, the largest ratio of a joint's speed to its limit."""
    return (np.abs(np.diff(positions, axis=0)) / np.diff(time)[:, None] / limits).max(axis=1)


def slowed(time: Array, positions: Array, limits: Array) -> Array:
    """New timestamps for the same path, smoothly slowed around every step that exceeds the speed `limits`."""
    return _stretched(time, velocity_ratio(time, positions, limits) / _SPEED_MARGIN)


def _stretched(time: Array, factors: Array) -> Array:
    """New timestamps in which each step is at least its factor longer, and the speed changes smoothly."""
    steps = np.diff(time)
    width = max(_SLOWING_SECONDS / float(np.median(steps)), 1)
    radius = int(2.5 * width)
    needed = np.maximum(factors, 1)
    # The maximum filter is as wide as the blur, so blurring cannot take a factor below what its step needs.
    smooth = gaussian_filter1d(maximum_filter1d(needed, 2 * radius + 1), width, radius=radius)
    return np.r_[0, (steps * np.maximum(smooth, needed)).cumsum()]


def _acceleration_ratio(positions: Array, rate: float, limits: Array, rests: tuple[bool, bool]) -> Array:
    """(T,): for each evenly spaced sample, the largest ratio of a joint's acceleration to its limit.

    Beyond an end that `rests`, the robot stands still. Beyond any other, it keeps its velocity.
    """
    steps = np.diff(positions, axis=0)
    before = np.zeros_like(steps[0]) if rests[0] else steps[0]
    after = np.zeros_like(steps[-1]) if rests[1] else steps[-1]
    accelerations = np.abs(np.diff(np.vstack([before, steps, after]), axis=0)) * rate**2
    return (accelerations / limits).max(axis=1)


def _end_steps(positions: Array) -> Array:
    """(2, d): each joint's motion per sample at the very start and end, extrapolated from the two steps there."""
    steps = np.diff(positions, axis=0)
    outer = steps[[0, -1]]
    inner = steps[[1, -2]] if len(steps) > 1 else outer
    return np.minimum(np.abs(1.5 * outer - 0.5 * inner), np.abs(outer))


def _ramped(time: Array, at_end: bool) -> Array:
    """New timestamps for the same path, so that it starts from rest, or with `at_end`, comes to rest."""
    ramp = min(_RAMP_SECONDS, (time[-1] - time[0]) / 4)
    distance = time[-1] - time if at_end else time - time[0]
    # At a constant acceleration, the ramp's part of the path takes twice as long.
    distance = np.where(distance < ramp, 2 * np.sqrt(ramp * distance), distance + ramp)
    return distance[0] - distance if at_end else distance


def _rounded(positions: Array, rate: float, where: np.ndarray) -> Array:
    """Smooth corners and jitter around the evenly spaced samples in the mask `where`. Both ends stay in place."""
    width = max(_ROUNDING_SECONDS * rate, _MIN_ROUNDING_SAMPLES)
    radius = int(4 * width) + 1
    padded = np.pad(positions, ((radius, radius), (0, 0)), mode="reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, width, axis=0)[radius:-radius]
    weight = gaussian_filter1d(maximum_filter1d(where.astype(float), 4 * radius + 1), width)
    return positions + weight[:, None] * (smooth - positions)
