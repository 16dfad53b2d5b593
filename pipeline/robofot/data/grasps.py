"""Grasps, from a gripper's channels: which end is open, and when the gripper holds something.

A gripper need not start open, and it may close on nothing. An SO-101 starts and ends closed, and robosuite's Panda
starts half closed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import (
    all_channels,
    arm_columns,
    common_gripper,
    is_stepped,
    named_channels,
    side_of,
    words_of,
)
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError

_MAX_EXAMPLES = 50  # recordings from which a scale is estimated
_MIN_TRAVEL = 0.2  # the fraction of its whole range that a moving gripper covers within a typical recording
_MIN_STROKE = 0.3  # of the gripper's travel; a smaller reversal is jitter or slip
_END_TOLERANCE = 0.15  # the fraction of its travel by which the ends of two like grippers may differ
_DEAD_BAND = 0.15  # around a state of one half, so that jitter causes no events
_EMPTY_STATE = 1.25  # a gripper that closes this much further than it usually holds has nothing in it
MOVED = 0.015  # m that an object must travel to count as moved
_MAX_FINGER_GAP = 0.15  # a finger's channel that stays below this is in metres
_RESET_PROGRESS = 0.05  # of the arm's path; a stroke before this only readies the gripper
_SPEED_CONTRAST = 4  # so does one during which the arm is this many times as fast as during the next two
_FAST_CONTRAST = 1.4  # or this many, and faster than its mean: a teleoperated arm never quite stops
_MAJORITY = 0.75  # of the recordings, which must agree for their evidence to count
_SO_JOINT = ("elbow", "flex")  # the words of a joint that only the SO arms and their kin have


class Stroke(NamedTuple):
    """One opening or closing: the samples at which it begins and ends, and the fractional one halfway."""

    begin: int
    middle: float
    end: int
    rises: bool


class Hold(NamedTuple):
    """When a gripper closed and opened again, in seconds. None stands for before the start or after the end."""

    grasp: float | None
    release: float | None


def strokes(values: Array, least: float) -> list[Stroke]:
    """The alternating rises and falls of (T,) values by `least` or more."""
    changes = np.flatnonzero(np.diff(values))
    slopes = np.sign(np.diff(values)[changes])
    candidates = [0, *changes[1:][np.diff(slopes) != 0].tolist(), len(values) - 1]
    turns, low, high, direction = [], 0, 0, 0
    for sample in candidates:
        if values[sample] < values[low]:
            low = sample
        if values[sample] > values[high]:
            high = sample
        if direction <= 0 and values[sample] - values[low] >= least:
            turns.append(low)
            high, direction = sample, 1
        elif direction >= 0 and values[high] - values[sample] >= least:
            turns.append(high)
            low, direction = sample, -1
    if not direction:
        return []
    turns.append(high if direction > 0 else low)
    return [_stroke(values, begin, end) for begin, end in pairwise(turns)]


def _stroke(values: Array, begin: int, end: int) -> Stroke:
    progress = (values[begin : end + 1] - values[begin]) / (values[end] - values[begin])
    after = int(np.argmax(progress >= 0.5))
    middle = after - (progress[after] - 0.5) / (progress[after] - progress[after - 1])
    leaves, arrives = np.flatnonzero(progress[:after] <= 0.05)[-1], after + np.argmax(progress[after:] >= 0.95)
    return Stroke(begin + int(leaves), begin + float(middle), begin + int(arrives), bool(values[end] > values[begin]))


def _without_idle_strokes(found: list[Stroke], state: Array) -> list[Stroke]:
    """Leave out the opening of a gripper that starts closed, and its closing on nothing at the end."""
    starts_closed = len(found) > 1 and not found[0].rises
    found = found[starts_closed:]
    parks = len(found) > 2 and found[-1].rises and (starts_closed or state[-1] > _EMPTY_STATE)
    return found[:-1] if parks else found


@dataclass(frozen=True, eq=False)
class GripperScale:
    """Maps k channels to one state: 0 when open, and 1 when closed as far as on an object."""

    start: Array  # (k,) the channels in state 0
    travel: Array  # (k,) their change from state 0 to state 1
    finds_holds: bool = False  # maps of format version 2 took every closing for a grasp

    @classmethod
    def of(cls, batch: Batch, robot: str | None = None, side: str | None = None) -> "GripperScale | None":
        """Estimate the scale, or return None if there is no gripper or it does not move.

        `robot` is the name of the robot, if it is known. With a `side`, the other arm's channels do not count.
        """
        names = common_gripper(batch.trajectories)
        matching = tuple(item for item in batch.trajectories if item.gripper_names == names)
        examples = Batch(trajectories=matching).thinned(_MAX_EXAMPLES).trajectories
        if not examples or not all_channels(examples[0]).size:
            return None
        channels = [all_channels(item) for item in examples]
        counted = np.array([side is None or _side(name) in (None, side) for name in named_channels(examples[0])])
        axis = _principal_axis([values * counted for values in channels])
        scores = [values @ axis for values in channels]
        travel = float(np.median([np.ptp(score) for score in scores]))
        if travel <= _MIN_TRAVEL * np.ptp(np.concatenate(scores)):
            return None
        sign = _closing_sign(examples, scores, axis, _MIN_STROKE * travel, robot)
        levels = [_open_and_holding(values, sign * values @ axis, _MIN_STROKE * travel) for values in channels]
        start, closed = np.median(levels, axis=0)
        return cls(start, (closed - start) * counted, finds_holds=True) if (closed != start)[counted].any() else None

    def state(self, channels: Array) -> Array:
        """One recording's channels (T, k) to its states (T,), which are 0 while it is closed on nothing."""
        state = self._unclipped(channels)
        if self.finds_holds:
            every = strokes(state, _MIN_STROKE)
            kept = _without_idle_strokes(every, state)
            if kept and kept[0] != every[0]:
                state[: every[0].end] = 0
            if kept and kept[-1] != every[-1]:
                state[every[-1].begin :] = 0
        return state.clip(0, 1)

    def holds(self, trajectory: Trajectory) -> list[Hold]:
        """When the gripper holds something. If any tracked object moves while it is closed, only those times count."""
        if not self.matches(trajectory):
            return []
        state = self._unclipped(all_channels(trajectory))
        every = strokes(state, _MIN_STROKE)
        carrying: list[Hold] = []
        for hold in _paired(every, trajectory.time):
            if not (moved := moved_objects(trajectory, hold)):
                continue
            # A load can force the fingers apart without slipping out of them.
            if carrying and _stays_in_motion(trajectory, carrying[-1], hold, moved):
                hold = Hold(carrying.pop().grasp, hold.release)
            carrying.append(hold)
        return carrying or _paired(_without_idle_strokes(every, state), trajectory.time)

    def _unclipped(self, channels: Array) -> Array:
        return (channels - self.start) @ self.travel / (self.travel @ self.travel)

    def channels(self, state: Array, like: Array) -> Array:
        """States (T,) to channels (T, k). A channel that is stepped in the examples `like`, (..., k), stays so."""
        stepped = [is_stepped(like[..., channel]) for channel in range(len(self.start))]
        return self.start + np.where(stepped, state[:, None] > 0.5, state[:, None]) * self.travel

    def states(self, trajectories: Sequence[Trajectory], length: int) -> Array | None:
        """Evenly sampled states (n, length, 1), or None unless every trajectory has k channels."""
        if not trajectories or not all(map(self.matches, trajectories)):
            return None
        phase = np.linspace(0, 1, length)
        states = [np.interp(phase, item.phase, self.state(all_channels(item))) for item in trajectories]
        return np.array(states)[..., None]

    def matches(self, trajectory: Trajectory) -> bool:
        """Whether the trajectory has k channels."""
        return all_channels(trajectory).shape[1] == len(self.start)

    def is_like(self, other: "GripperScale") -> bool:
        """Whether both have as many channels, with about the same ends."""
        if self.start.shape != other.start.shape:
            return False
        ends, other_ends = (np.r_[scale.start, scale.start + scale.travel] for scale in (self, other))
        return bool(np.abs(ends - other_ends).max() < _END_TOLERANCE * np.abs(self.travel).max())


def _side(channel: str) -> str | None:
    """Also for a name like `left_gripper_joint` or `left_finger`, where only one arm can be meant."""
    return side_of(channel) or next((word for word in words_of(channel)[:1] if word in ("left", "right")), None)


def _paired(found: list[Stroke], time: Array) -> list[Hold]:
    moments: list[float | None] = [float(np.interp(it.middle, np.arange(len(time)), time)) for it in found]
    if found and not found[0].rises:
        moments.insert(0, None)
    return [Hold(grasp, release) for grasp, release in zip(moments[::2], [*moments[1::2], None], strict=False)]


def held_samples(time: Array, hold: Hold) -> np.ndarray:
    grasp, release = (-np.inf if hold.grasp is None else hold.grasp), (np.inf if hold.release is None else hold.release)
    return np.flatnonzero((time >= grasp) & (time <= release))


def moved_objects(trajectory: Trajectory, hold: Hold) -> list[str]:
    """The objects that move during a hold."""
    rows = held_samples(trajectory.time, hold)
    if len(rows) < 2:
        return []
    return [name for name, poses in trajectory.objects.items() if carried_distance(poses[rows]) > MOVED]


def carried_distance(poses: Array) -> float:
    """How far (T, 7) poses get from the first, sideways and upward. Objects also fall, with nothing to carry them."""
    offsets = poses[:, :3] - poses[0, :3]
    return float(np.linalg.norm(np.maximum(offsets, [-np.inf, -np.inf, 0]), axis=1).max())


def _stays_in_motion(trajectory: Trajectory, first: Hold, second: Hold, names: Sequence[str]) -> bool:
    """Whether one of these objects is carried in the first hold, and does not come to rest before the second."""
    gap = Hold(first.release, second.grasp)
    carried = set(names) & set(moved_objects(trajectory, first)) & set(moved_objects(trajectory, gap))
    last_third = np.array_split(held_samples(trajectory.time, gap), 3)[-1]
    if len(last_third) < 2:
        return bool(carried)
    return any(np.ptp(trajectory.objects[name][last_third, :3], axis=0).max() > MOVED / 3 for name in carried)


def _principal_axis(channels: Sequence[Array]) -> Array:
    """The direction in which the channels move, with the first that moves much counted as positive."""
    covariance = sum(np.atleast_2d(np.cov(values.T, bias=True)) for values in channels)
    axis = np.linalg.eigh(covariance)[1][:, -1]
    return axis * np.sign(axis[np.argmax(np.abs(axis) > 0.3 * np.abs(axis).max())])


def _open_and_holding(channels: Array, closure: Array, least: float) -> tuple[Array, Array]:
    """One recording's channels when open, and when closed on its widest object."""
    every = strokes(closure, least)
    ends = [*(stroke.begin for stroke in every[1:]), len(closure)]
    plateaus = [slice(int(np.ceil(it.middle)), end + 1) for it, end in zip(every, ends, strict=False) if it.rises]
    levels = [np.median(channels[plateau], axis=0) for plateau in plateaus]
    heights = [np.median(closure[plateau]) for plateau in plateaus]
    return channels[closure.argmin()], levels[int(np.argmin(heights))] if levels else channels[closure.argmax()]


def _closing_sign(
    examples: Sequence[Trajectory], scores: Sequence[Array], axis: Array, least: float, robot: str | None
) -> int:
    """1 if the gripper closes as the scores rise, and −1 if it opens. The strongest evidence that there is decides."""
    stated = {item.gripper_open for item in examples} - {None}
    if len(stated) > 1:
        raise DataError("Some recordings have gripper_open='high' and others 'low'. Give one value for the whole set.")
    if stated:
        return -1 if stated == {"high"} else 1
    found = [strokes(score, least) for score in scores]
    by_objects = [_sign_by_objects(item, own) for item, own in zip(examples, found, strict=True)]
    if sign := _agreed(by_objects) or _sign_by_robot(examples[0], axis, robot):
        return sign
    by_behaviour = map(_sign_by_behaviour, examples, scores, found)
    return 1 if sum(by_behaviour) >= 0 else -1


def _agreed(votes: Sequence[int]) -> int:
    cast = [vote for vote in votes if vote]
    return next((sign for sign in (1, -1) if cast and cast.count(sign) >= _MAJORITY * len(cast)), 0)


def _sign_by_objects(trajectory: Trajectory, found: list[Stroke]) -> int:
    """The gripper is closed while the objects travel."""
    if not trajectory.objects or not found:
        return 0
    ends = [0, *(round(stroke.middle) for stroke in found), len(trajectory.time) - 1]
    signs = [-1 if found[0].rises else 1, *(1 if stroke.rises else -1 for stroke in found)]
    travel = {1: 0.0, -1: 0.0}
    for begin, end, sign in zip(ends, ends[1:], signs, strict=False):
        for poses in trajectory.objects.values():
            travel[sign] += carried_distance(poses[begin : end + 1])
    return next((sign for sign in (1, -1) if travel[sign] > MOVED + 2 * travel[-sign]), 0)


def _sign_by_robot(trajectory: Trajectory, axis: Array, robot: str | None) -> int:
    """What is known of a robot's own channels. One that only says 0 or 1 is the recorder's, and says nothing."""
    leading = int(np.argmax(np.abs(axis) > 0.3 * np.abs(axis).max()))
    name, values = list(named_channels(trajectory).items())[leading]
    if is_stepped(values) and np.abs(values).max() <= 1:
        return 0
    so_arm = robot in ("so100", "so101") or any(words_of(joint)[:2] == _SO_JOINT for joint in trajectory.joints)
    rethink = name in ("left_gripper", "right_gripper") and 1 < values.max() <= 100
    # The older robosuite lets these fingers cross zero, so their sign says nothing there.
    panda = "finger_joint1" in name and values.min() >= 0 and values.max() < _MAX_FINGER_GAP
    return -1 if so_arm or rethink or panda else 0


def _sign_by_behaviour(trajectory: Trajectory, score: Array, found: list[Stroke]) -> int:
    """The first stroke closes the gripper, unless it only opens it for the grasp that follows."""
    if not found:
        return 0
    readies = len(found) > 1 and _only_readies(trajectory, score, found)
    return 1 if found[0].rises != readies else -1


def _only_readies(trajectory: Trajectory, score: Array, found: list[Stroke]) -> bool:
    first, second = found[:2]
    if first.begin <= 1 and not is_stepped(score):  # a simulator's reset leaves the fingers halfway
        return True
    if len(found) == 2:
        return False
    # On an object the gripper stalls short of where it started, and later it returns there.
    tolerance = _END_TOLERANCE * abs(score[first.end] - score[first.begin])
    stalls = abs(score[second.end] - score[0]) > tolerance > abs(score[-1] - score[0])
    # The arm grasps and releases where it has arrived, and opens its gripper before it leaves or on its way.
    arm = trajectory.positions[:, arm_columns(trajectory.joints)]
    distances = np.linalg.norm(arm - arm[0], axis=1)
    at_the_start = distances[: first.begin + 1].max() < _RESET_PROGRESS * distances.max()
    speeds = np.linalg.norm(np.gradient(arm, trajectory.time, axis=0), axis=1)
    first_speed, *later = (speeds[stroke.begin : stroke.end + 1].mean() for stroke in found[:3])
    under_way = first_speed > _SPEED_CONTRAST * max(*later, 0.1 * speeds.mean())
    under_way |= first_speed > max(speeds.mean(), _FAST_CONTRAST * max(later))
    return bool(stalls or at_the_start or under_way)


def events(state: Array, phase: Array) -> Array:
    """The phases at which the gripper opens or closes: where a state (T,) crosses one half and the dead band."""
    outside = np.flatnonzero(np.abs(state - 0.5) > _DEAD_BAND)
    crossings = np.flatnonzero(np.diff(state[outside] > 0.5))
    before, after = outside[crossings], outside[crossings + 1]
    fraction = (0.5 - state[before]) / (state[after] - state[before])
    return phase[before] + fraction * (phase[after] - phase[before])


def mean_events(states: Array) -> Array:
    """The events of the mean of (n, T, 1) time-aligned states."""
    return events(states.mean(axis=0)[:, 0], np.linspace(0, 1, states.shape[1]))


def event_proximity(event_phases: Array, length: int, width: float) -> Array:
    """(length,) weights: 1 at each event, falling off as a Gaussian whose deviation is `width` of the duration."""
    distances = np.linspace(0, 1, length)[:, None] - event_phases
    return np.exp(-0.5 * (distances / width) ** 2).max(axis=1, initial=0)
