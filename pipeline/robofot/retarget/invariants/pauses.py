"""Pauses that all the demonstrations make, and making a motion wait there too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robofot.data.activity import moving_channels, rests, smooth_speeds
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory, interpolate

_SHORTEST = 0.4  # s, of a pause that counts
_SAME_PHASE = 0.06
_ENDS = 0.07  # of the way; a rest there is an idle end
_KEPT_SHARE = 0.8  # of the demonstrations' shortest pause
_NOISE = 0.001  # rad
_RAMP_SECONDS = 0.3  # in which an arm comes to a stop that it did not make


@dataclass(frozen=True)
class Pause:
    phase: float
    seconds: float  # the shortest
    least: float  # seconds with which a motion still keeps it
    drift: float  # rad; the most that a joint moves in the middle of it
    text: str


@dataclass(frozen=True, eq=False)
class Rests:
    """A motion's rests, at even times."""

    arm: Array
    rate: float
    phases: Array  # of each sample
    spans: np.ndarray  # (n, 2)

    @classmethod
    def of(cls, motion: Trajectory, phases: Array) -> "Rests":
        """`phases` are those of its own samples."""
        count = len(motion.time)
        arm, rate = motion.stretched(count)[:, arm_columns(motion.joints)], (count - 1) / motion.duration
        return cls(arm, rate, np.interp(np.linspace(0, 1, count), motion.phase, phases), rests(arm, rate, 0))

    def longest_near(self, phase: float) -> tuple[float, float]:
        """The phase and the seconds of the longest rest near a phase, which may be none."""
        middles = self.phases[self.spans.mean(axis=1).astype(int)]
        seconds = np.diff(self.spans)[:, 0] / self.rate * (np.abs(middles - phase) < _SAME_PHASE)
        return (float(middles[seconds.argmax()]), float(seconds.max())) if seconds.any() else (phase, 0.0)

    def middle(self, phase: float, seconds: float) -> slice:
        """The samples in which the longest rest near a phase should be still, for a pause of these seconds."""
        middles = self.spans.mean(axis=1)
        lengths = np.diff(self.spans)[:, 0] * (np.abs(self.phases[middles.astype(int)] - phase) < _SAME_PHASE)
        if not lengths.any():
            return slice(0, 1)
        middle, half = middles[lengths.argmax()], min(lengths.max(), _KEPT_SHARE * seconds * self.rate) / 2
        return slice(round(middle - half), round(middle + half) + 1)

    def drift(self, phase: float, seconds: float) -> float:
        return float(np.ptp(self.arm[self.middle(phase, seconds)], axis=0).max())

    def missing(self, pause: Pause) -> float:
        """The seconds that the motion should wait longer."""
        seconds = self.longest_near(pause.phase)[1]
        return pause.seconds - seconds if seconds < pause.least else 0.0


def find_pauses(demonstrations: Sequence[Rests]) -> list[Pause]:
    first, found = demonstrations[0], list[Pause]()
    for begin, end in first.spans[np.diff(first.spans)[:, 0] >= _SHORTEST * first.rate]:
        phase = float(np.median([it.longest_near(first.phases[(begin + end) // 2])[0] for it in demonstrations]))
        lengths = np.array([it.longest_near(phase)[1] for it in demonstrations])
        # Where pauses differ much, the next demonstration might well have a shorter one.
        seconds, least = float(lengths.min()), float(min(lengths.min() - lengths.std(), _KEPT_SHARE * lengths.min()))
        is_new = not found or phase - found[-1].phase > _SAME_PHASE
        if is_new and least >= _SHORTEST * _KEPT_SHARE and _ENDS < phase < 1 - _ENDS:
            text = f"the arm pauses for {seconds:.1f} s or more, at {phase:.0%} of the way"
            found.append(Pause(phase, seconds, least, max(it.drift(phase, seconds) for it in demonstrations), text))
    return found


def _steadied(motion: Trajectory, own: Rests, pauses: Sequence[Pause]) -> Trajectory:
    """The motion without creeping in its rests. One with objects stays as it is, since those would not follow."""
    changes, samples = np.zeros_like(own.arm), np.arange(len(own.arm))
    for pause in () if motion.objects else pauses:
        if not own.missing(pause) and own.drift(pause.phase, pause.seconds) > 2 * pause.drift + _NOISE:
            rows = own.middle(pause.phase, pause.seconds)
            nearest = samples.clip(rows.start, rows.stop - 1)
            fades = np.exp(-(((samples - nearest) / (_RAMP_SECONDS * own.rate)) ** 2))
            changes += fades[:, None] * (own.arm[rows].mean(axis=0) - own.arm[nearest])
    if not changes.any():
        return motion
    positions = motion.positions.copy()
    positions[:, arm_columns(motion.joints)] += interpolate(motion.phase, samples / samples[-1], changes)
    return replace(motion, positions=positions)


def with_pauses(motion: Trajectory, own: Rests, pauses: Sequence[Pause]) -> Trajectory:
    """The motion at its own rate, holding still wherever it would cut one of the pauses short or creep through it."""
    motion = _steadied(motion, own, pauses)
    waits = [(pause.phase, seconds) for pause in pauses if (seconds := own.missing(pause))]
    if not waits:
        return motion
    speeds = np.linalg.norm(smooth_speeds(own.arm, own.rate), axis=1)
    gripping = np.abs(np.gradient(moving_channels(motion), axis=0)).sum(axis=1) * own.rate
    costs = speeds + speeds.mean() * np.interp(np.linspace(0, 1, len(speeds)), motion.phase, gripping)
    ramp = np.cos(np.linspace(0, np.pi / 2, 2 * max(round(_RAMP_SECONDS * own.rate / 2), 1) + 1)[1:-1]) ** 2
    paces, done = [], 0.0  # in samples of the motion for each new one
    for phase, seconds in waits:
        offsets = np.abs(own.phases - phase) / _SAME_PHASE
        stop = np.where(offsets <= max(1, offsets.min()), costs + 0.1 * speeds.mean() * offsets, np.inf).argmin()
        steady = max(round(stop - done - ramp.sum()), 0)
        paces += [np.ones(steady), ramp, np.zeros(round(seconds * own.rate)), ramp[::-1]]
        done += steady + 2 * ramp.sum()
    samples = np.r_[0, np.concatenate([*paces, np.ones(max(round(len(speeds) - 1 - done), 0))]).cumsum()]
    at = motion.time[0] + motion.duration * samples / samples[-1]
    return motion._resampled(at, np.arange(len(at)) / own.rate)
