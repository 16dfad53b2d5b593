"""Finding the takes in a log that repeats one task. docs/untidy.md has the method.

The log's path is periodic. A take starts at the phase where the log does, and ends there, or where a return begins.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.activity import moving_channels, rests
from robofot.data.grippers import arm_columns
from robofot.data.paths import by_distance
from robofot.data.periods import find_periods
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.data.wraps import wraps

_RATE = 20  # Hz, at which a log is searched
_MIN_RANGE = 0.02  # rad; an arm that moves less has no takes
_SHORT_REST, _LONG_REST = 0.2, 1.5  # s
_MARGIN = 0.25  # s of rest that a take keeps at each end
_MAX_POINTS = 200_000  # on a path, which is some thousands of takes
MIN_NOTICED = 3  # takes

# As shares of the arm's extent.
_SPACING = 1 / 15  # of the points on the path
_GRIPPER_TRAVEL = 0.3
_JUMP = 0.25  # in one sample
_SAME_POSE, _SETTLED = 0.1, 0.005

# Of the path's variance. A few takes must be more alike, since a pick, a retry and a drop can look like three.
_MAX_UNEXPLAINED, _UNEXPLAINED_BY_TAKE = 0.65, 0.19
_SAME_PHASE = 0.07  # of a period
_MAX_LENGTH_RATIO = 2  # of the pieces between resets; a longer one may hold several takes
_DIRECT = 1.5  # the longest way of a return, over the straight one


@dataclass(frozen=True)
class Takes:
    """The samples of each take in a recording."""

    rows: tuple[slice, ...]
    evident: bool  # whether they are enough, and far enough apart, not to be one task that repeats a step


@dataclass(frozen=True, eq=False)
class _Log:
    """A recording at even times, in units of the arm's extent."""

    time: Array
    arm: Array
    gripper: Array
    rate: float

    @classmethod
    def of(cls, time: Array, arm: Array, gripper: Array) -> "_Log":
        count = int(np.clip(_RATE * (time[-1] - time[0]), 2, 2 * len(time)))
        even = np.linspace(time[0], time[-1], count)
        arm, gripper = np.split(interpolate(even, time, np.hstack([arm, gripper])), [arm.shape[1]], axis=1)
        travel = _GRIPPER_TRAVEL / np.sqrt(max(gripper.shape[1], 1))
        return cls(even, arm, travel * gripper, 1 / (even[1] - even[0]))

    @cached_property
    def points(self) -> Array:
        return np.hstack([self.arm, self.gripper])

    @cached_property
    def rests(self) -> np.ndarray:
        return rests(self.points, self.rate, _SHORT_REST)

    @cached_property
    def rest_seconds(self) -> Array:
        return (self.rests[:, 1] - self.rests[:, 0]) / self.rate

    @cached_property
    def distances(self) -> Array:
        """Along the path, up to each sample."""
        smooth = gaussian_filter1d(self.points, 1, axis=0, mode="nearest")
        steps = np.linalg.norm(np.diff(smooth, axis=0), axis=1)
        for first, last in self.rests:
            steps[first:last] = np.linalg.norm(smooth[last] - smooth[first]) / (last - first)
        return np.r_[0, steps.cumsum()]

    def phases(self, least: float) -> Array | None:
        """Of each sample, if the path repeats this often. Takes differ less in direction than in position."""
        if not 10 * least < self.distances[-1] / _SPACING < _MAX_POINTS:
            return None
        along = np.arange(0, self.distances[-1], _SPACING)
        path = interpolate(along, self.distances, self.points)
        waits = np.zeros(len(along))
        at = np.round(self.distances[self.rests[:, 0]] / _SPACING).astype(int).clip(0, len(along) - 1)
        np.maximum.at(waits, at, np.minimum(self.rest_seconds / _LONG_REST, 1))
        features = np.column_stack([np.gradient(path, _SPACING, axis=0), path, 4 * waits])
        periods = find_periods(gaussian_filter1d(features, 1, axis=0), least)
        if periods is None:
            return None
        takes = np.ceil(np.ptp(periods.phases) - 0.2)
        if periods.unexplained > min(_UNEXPLAINED_BY_TAKE * takes, _MAX_UNEXPLAINED):
            return None
        return np.interp(self.distances, along, periods.phases - periods.phases[0])

    def is_direct(self, first: int, last: int, may_grip: bool) -> bool:
        """Whether the arm goes straight from one sample to another."""
        path = by_distance(self.arm[None, first : last + 1])[0]
        straight = np.linalg.norm(np.diff(path, axis=0), axis=1).sum() <= _DIRECT * np.linalg.norm(path[-1] - path[0])
        grips = np.linalg.norm(np.ptp(self.gripper[first : last + 1], axis=0)) > _GRIPPER_TRAVEL / 2
        return bool(straight and (may_grip or not grips))

    def settled(self, rest: int) -> tuple[int, int]:
        """A rest without the slow ends of the motions around it."""
        first, last = self.rests[rest]
        away = np.linalg.norm(self.points[first : last + 1] - self.points[(first + last) // 2], axis=1)
        still = first + np.flatnonzero(away <= max(_SETTLED, 2 * np.median(away)))
        return int(still[0]), int(still[-1])


@dataclass(frozen=True, eq=False)
class _PeriodicLog:
    log: _Log
    phases: Array

    @cached_property
    def rest_phases(self) -> Array:
        return self.phases[self.log.rests[:, 0]]

    def rests_near(self, phase: float) -> np.ndarray:
        """The longer ones of the rests near this phase of one period."""
        offsets = np.abs(self.rest_phases - phase) / _SAME_PHASE
        scores = np.minimum(self.log.rest_seconds, _LONG_REST) * np.exp(-(offsets**2) / 3) * (offsets < 3)
        return np.flatnonzero(scores > 0.6 * scores.max(initial=0))

    def usual_wait(self, phase: float) -> float:
        """The seconds that the arm rests at this phase in most periods."""
        offsets = self.rest_phases - phase % 1
        periods = np.round(offsets).astype(int)
        near = (np.abs(offsets - periods) < _SAME_PHASE) & (periods >= 0)
        waits = np.zeros(max(int(self.phases[-1] + _SAME_PHASE - phase % 1) + 1, 1))
        np.maximum.at(waits, periods[near].clip(0, len(waits) - 1), self.log.rest_seconds[near])
        return float(np.median(waits))

    @cached_property
    def start(self) -> float:
        """The log's own first phase, unless it begins with a way to the first rest."""
        if self.usual_wait(0) < _SHORT_REST:
            for phase in self.rest_phases[self.rest_phases < 0.4]:
                if self.usual_wait(phase) >= _LONG_REST:
                    return float(phase)
        return 0.0

    @cached_property
    def length(self) -> float:
        """Of a take, in periods. It is under 1 if the last take shows that the others end with a return."""
        last = float((self.phases[-1] - self.start) % 1)
        ends_at_rest = len(self.phases) - 1 in self.log.rests
        # A log may also have been stopped halfway through a take.
        waits_there = self.usual_wait(self.start + last) >= np.clip(self.usual_wait(self.start) / 2, 0.4, _LONG_REST)
        return last if 0.4 < last < 1 - _SAME_PHASE and (ends_at_rest or waits_there) else 1.0

    def stays(self, phase: float) -> list[tuple[int, int]]:
        """The first and the last sample of each rest near a phase. With none, the arm only passes it."""
        last = len(self.phases) - 1
        if phase > self.phases[-1] - _SAME_PHASE and last not in self.log.rests:
            return [(last, last)]
        if self.usual_wait(phase) and len(found := self.rests_near(phase)):
            return list(map(self.log.settled, found))
        offsets = np.abs(self.phases - phase)
        near = offsets <= max(_SAME_PHASE, offsets.min())
        slowest = 0 if phase == 0 else int(np.where(near, np.gradient(self.log.distances), np.inf).argmin())
        return [(slowest, slowest)]

    def spans(self) -> list[tuple[int, int]]:
        """The first and the last sample of each take."""
        spans = []
        for start in np.arange(self.start, self.phases[-1] - 2 * _SAME_PHASE):
            before, after = self.stays(start), self.stays(start + self.length)
            # Between two rests at one phase, the arm only moves from one take's end to the next one's start.
            first, last = (
                (before[-1][1], after[0][0]) if self.length > 1 - 3 * _SAME_PHASE else (before[0][1], after[-1][0])
            )
            stopped_early = start + self.length > self.phases[-1] + 3 * _SAME_PHASE
            spans.append((first, len(self.phases) - 1 if stopped_early else last))
        spans = self._with_other_takes([(first, last) for first, last in spans if first < last])
        return spans if self.length < 1 else self._without_returns(spans)

    def _without_returns(self, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """A return goes straight to the start, after a wait like the one there. Many takes must have one."""
        log, shortened = self.log, []
        last_is_short = 0.6 < (self.phases[-1] - self.start) % 1 < 0.91  # as if it lacked one
        waits = np.flatnonzero(log.rest_seconds >= max(_LONG_REST, 0.3 * self.usual_wait(self.start)))
        for first, last in spans:
            late = log.distances[first] + 0.4 * (log.distances[last] - log.distances[first])
            own = waits[(log.distances[log.rests[waits, 0]] > late) & (log.rests[waits, 1] < last)]
            returns = len(own) and log.is_direct(log.rests[own[-1], 1], last, may_grip=last_is_short)
            shortened.append((first, log.settled(own[-1])[0] if returns else last))
        return shortened if len(set(shortened) - set(spans)) > len(spans) / (4 if last_is_short else 2) else spans

    def _with_other_takes(self, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """A failed take or another task fits no period, but also lies between two waits at the start pose."""
        log, least = self.log, max(self.usual_wait(self.start) / 2, 2 * _SHORT_REST)
        starts = log.points[[first for first, _ in spans]]
        home = np.median(starts, axis=0)
        near = min(max(_SAME_POSE, 1.5 * np.median(np.linalg.norm(starts - home, axis=1))), 3 * _SAME_POSE)
        away = np.linalg.norm(log.points - home, axis=1)
        at_home = (log.rest_seconds >= least) & (away[log.rests[:, 0]] < near)
        waits = list(map(log.settled, np.flatnonzero(at_home).tolist()))
        parts = []
        for first, last in spans:
            inner = [sample for wait in waits if first < wait[0] and wait[1] < last for sample in wait]
            bounds = [first, *inner, last]
            own = [(a, b) for a, b in zip(bounds[::2], bounds[1::2], strict=True) if away[a:b].max() > 2 * near]
            parts += own if len(own) > 1 else [(first, last)]
        for (_, first), (last, _) in pairwise(waits):
            if not any(a < last and first < b for a, b in parts) and away[first:last].max() > 2 * near:
                parts.append((first, last))
        return sorted(parts)


def _resets(arm: Array) -> list[int]:
    """The samples at which the arm is suddenly back near its start, as when a simulator is reset."""
    steps = np.linalg.norm(np.diff(arm, axis=0), axis=1)
    around = np.pad(steps, 1)
    after = 1 + np.flatnonzero((steps > _JUMP) & (steps > 4 * np.maximum(around[:-2], around[2:])))
    after = after[(after > 4) & (after < len(arm) - 4)]
    distances = np.linalg.norm(arm - arm[min(4, len(arm) - 1)], axis=1)
    # A glitch leads away from the start, and soon back.
    lasting = np.diff(np.r_[0, after, len(arm)]).min() > len(arm) / (4 * len(after) + 4)
    homeward = len(after) and np.median(distances[after] / (distances[after - 1] + 1e-9)) < 0.7
    return after.tolist() if homeward or (lasting and len(after) > 1) else []


def _repetitions(time: Array, arm: Array, gripper: Array, least: int) -> Takes | None:
    log = _Log.of(time, arm, gripper)
    phases = log.phases(least - 0.6)  # the last take may have no return
    if phases is None:
        return None
    periodic, rows = _PeriodicLog(log, phases), list[slice]()
    for first, last in periodic.spans():
        start, stop = np.searchsorted(time, [log.time[first] - _MARGIN, log.time[last] + _MARGIN]).tolist()
        start = max(start, rows[-1].stop) if rows else start  # no sample is in two takes
        if stop - start > 2:
            rows.append(slice(start, stop))
    apart = periodic.usual_wait(periodic.start) >= 2 * _SHORT_REST
    if len(rows) < (least if apart else MIN_NOTICED):
        return None
    return Takes(tuple(rows), apart and len(rows) >= MIN_NOTICED)


def find_takes(recording: Trajectory, least: int = 2) -> Takes:
    """A recording that repeats nothing `least` times is one take, with all its samples."""
    time, arm = recording.time, recording.positions[:, arm_columns(recording.joints)]
    if wraps(arm).any():
        arm = np.unwrap(arm, axis=0)
    ranges = np.subtract(*np.percentile(arm, [98, 2], axis=0))
    if ranges.max() < _MIN_RANGE:
        return Takes((slice(0, len(time)),), False)
    # A wrist that turns far, and differently for each object, must not drown the other joints.
    weights = np.minimum(np.quantile(ranges[ranges > ranges.max() / 10], 0.5) / ranges.clip(1e-9), 1)
    arm, gripper = arm * weights / np.linalg.norm(ranges * weights), moving_channels(recording)
    bounds = [0, *_resets(arm), len(time)]
    by_resets, lengths = Takes(tuple(map(slice, bounds, bounds[1:])), len(bounds) > MIN_NOTICED), np.diff(bounds)
    if len(lengths) > 1 and lengths.max() < _MAX_LENGTH_RATIO * lengths.min():
        return by_resets
    by_period = _repetitions(time, arm, gripper, least)
    return by_period if by_period and len(by_period.rows) > len(lengths) else by_resets
