"""Gripper channels: finding them by name, resampling them, and giving them to new motions.

A channel is either a column of `Trajectory.positions` with a gripper's name ("inline"), or a column of
`Trajectory.gripper`. Channels keep the units in which they were recorded.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from robofot.data.layout import Layout
from robofot.data.trajectory import Array, Trajectory, resample_grid
from robofot.data.warps import KNOTS, phases_in

if TYPE_CHECKING:
    from robofot.data.batch import Batch, Summary

_FINGER_WORDS = {"finger", "fingers", "knuckle", "thumb", "pinky"}
_GRIPPER_WORDS = {"gripper", "grip", "jaw", "claw", "robotiq"}
_DIGIT_WORDS = {"index", "middle", "ring", "little"}  # fingers only together with "hand"
_ROTATION_WORDS = {"roll", "pitch", "yaw", "rotation", "rotate", "rot"}  # `gripper_roll` is a wrist joint
_OTHER_QUANTITIES = {
    *("vel", "velocity", "velocities", "qvel", "speed", "acc", "accel", "acceleration"),
    *("eff", "effort", "torque", "tau", "force", "current", "load", "temp", "temperature"),
    *("x", "y", "z", "qx", "qy", "qz", "qw", "rx", "ry", "rz", "pose", "quat", "time", "stamp", "id", "type", "name"),
}
_SIDES = {"left": "left", "l": "left", "right": "right", "r": "right"}

_MAX_LEVELS = 4  # distinct values of a channel that counts as discrete
_MAX_EXAMPLES, _MAX_SAMPLES = 50, 2000  # bound the size of a stored `GripperExamples`
_ALIGNMENT_CHUNK = 500  # motions that are aligned with one example at a time


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """Split a column name into lower-case words: `kLeftHandPinky` gives left, hand, pinky."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    if re.match(r"k[A-Z]", name):
        words = words[1:]
    return tuple(word.casefold() for word in words)


def is_gripper(name: str) -> bool:
    """Whether a column name denotes the position of a gripper or a finger."""
    words = set(words_of(name))
    if words & _OTHER_QUANTITIES:
        return False
    if words & _FINGER_WORDS or ("hand" in words and words & _DIGIT_WORDS):
        return True
    return bool(words & _GRIPPER_WORDS) and not words & _ROTATION_WORDS


def side_of(gripper: str) -> str | None:
    """The arm that a gripper belongs to, or None. In `left_inner_finger`, "left" names a finger and not an arm."""
    words = words_of(gripper)
    for first, second in pairwise(words):
        if first in _SIDES and second in ("gripper", "hand"):
            return _SIDES[first]
    if len(words) > 1 and words[0] == "gripper" and words[1] in ("left", "right"):
        return words[1]
    return None


def arm_side(link: str) -> str | None:
    """The arm that a link such as `left_gripper` or `right_hand` ends, or None."""
    return next((word for word in words_of(link) if word in ("left", "right")), None)


@lru_cache(maxsize=256)
def _inline_columns(joints: tuple[str, ...]) -> tuple[int, ...]:
    columns = tuple(index for index, name in enumerate(joints) if is_gripper(name))
    return columns if len(columns) < len(joints) else ()


def gripper_columns(joints: Sequence[str]) -> list[int]:
    """The indices of the gripper channels among `joints`. If all are, the robot is a hand, and none counts."""
    return list(_inline_columns(tuple(joints)))


def arm_columns(joints: Sequence[str]) -> list[int]:
    """The indices of all other joints."""
    inline = set(_inline_columns(tuple(joints)))
    return [index for index in range(len(joints)) if index not in inline]


def all_channels(trajectory: Trajectory) -> Array:
    """All gripper channels, the inline ones first: (T, k), where k may be 0."""
    inline = trajectory.positions[:, gripper_columns(trajectory.joints)]
    return inline if trajectory.gripper is None else np.hstack([inline, trajectory.gripper])


def named_channels(trajectory: Trajectory) -> dict[str, Array]:
    """Each gripper channel, (T,), by name."""
    inline = [trajectory.joints[column] for column in gripper_columns(trajectory.joints)]
    return dict(zip([*inline, *trajectory.gripper_names], all_channels(trajectory).T, strict=True))


def common_gripper(trajectories: Sequence["Trajectory | Summary"]) -> tuple[str, ...]:
    """The most frequent `gripper_names` among the trajectories that have any."""
    counts = Counter(tuple(item.gripper_names) for item in trajectories if item.gripper_names)
    return counts.most_common(1)[0][0] if counts else ()


def is_stepped(values: Array) -> bool:
    """Whether a channel only switches between a few values, such as open and closed."""
    return len(np.unique(values)) <= _MAX_LEVELS


def resample_channels(values: Array, time: Array, at: Array) -> Array:
    """Resample channels (T, k) from the timestamps `time` to `at`.

    A stepped channel keeps its values and every switch, however short. Others are interpolated linearly.
    """
    if (np.diff(at) < 0).any():
        order = np.argsort(at)
        return resample_channels(values, time, at[order])[np.argsort(order)]
    channels = [
        _resample_steps(channel, time, at) if is_stepped(channel) else np.interp(at, time, channel)
        for channel in values.T
    ]
    return np.stack(channels, axis=1)


def _resample_steps(channel: Array, time: Array, at: Array) -> Array:
    switches = np.flatnonzero(np.diff(channel)) + 1
    switch_times = (time[switches - 1] + time[switches]) / 2
    first, last = np.searchsorted(switch_times, at[[0, -1]], side="right")
    new_switches = np.searchsorted(at, switch_times[first:last])
    if len(new_switches) < len(at):  # switches that fall on one sample are moved a sample apart
        ranks = np.arange(len(new_switches))
        new_switches = np.minimum(np.maximum.accumulate(new_switches - ranks), len(at) - len(ranks)) + ranks
    levels = channel[np.r_[0, switches]][first:]
    return levels[np.searchsorted(new_switches, np.arange(len(at)), side="right")]


@dataclass(frozen=True, eq=False)
class GripperExamples:
    """A data set's gripper channels and file layout, for completing new arm motions.

    A new motion takes the channels of the nearest demonstration, time-warped to match it. So its gripper takes only
    demonstrated values, and closes exactly as often as in that demonstration.
    """

    joints: tuple[str, ...]  # all columns of `Trajectory.positions`
    inline: tuple[int, ...]  # the gripper channels among them
    names: tuple[str, ...]  # of the channels in `Trajectory.gripper`
    layout: Layout | None
    arms: Array  # (m, KNOTS, d)
    channels: Array  # (m, samples, k), the inline ones first
    open_end: str | None = None  # as in `Trajectory.gripper_open`

    @classmethod
    def of(cls, batch: "Batch") -> "GripperExamples":
        names = common_gripper(batch.trajectories)
        inline = tuple(gripper_columns(batch.joints))
        if not names and not inline:
            return cls.none(batch.joints, batch.layout)
        matching = tuple(item for item in batch.trajectories if item.gripper_names == names)
        examples = replace(batch, trajectories=matching).thinned(_MAX_EXAMPLES)
        longest = max(len(item.time) for item in examples.trajectories)
        phase = np.linspace(0, 1, min(longest, _MAX_SAMPLES))
        channels = np.stack(
            [resample_channels(all_channels(item), item.phase, phase) for item in examples.trajectories]
        )
        arms = examples.columns(arm_columns(batch.joints)).grid(KNOTS)
        return cls(batch.joints, inline, names, batch.layout, arms, channels, matching[0].gripper_open)

    @classmethod
    def none(cls, joints: Sequence[str], layout: Layout | None = None) -> "GripperExamples":
        """For a data set without a gripper."""
        return cls(tuple(joints), (), (), layout, np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))

    @property
    def arm(self) -> list[int]:
        """The columns that are not gripper channels."""
        return [index for index in range(len(self.joints)) if index not in self.inline]

    def channels_for(self, arms: Array, phases: Sequence[Array]) -> list[Array]:
        """The gripper channels of new (n, T, d) arm motions, each sampled at its own `phases`."""
        if not self.channels.size:
            return [np.zeros((len(phase), 0)) for phase in phases]
        arms = resample_grid(arms, KNOTS)
        nearest = cdist(arms.reshape(len(arms), -1), self.arms.reshape(len(self.arms), -1)).argmin(axis=1)
        knots = np.linspace(0, 1, KNOTS)
        example_phase = np.linspace(0, 1, self.channels.shape[1])
        channels = {}
        for example in np.unique(nearest):
            members = np.flatnonzero(nearest == example)
            for rows in np.array_split(members, math.ceil(len(members) / _ALIGNMENT_CHUNK)):
                for row, warp in zip(rows, phases_in(self.arms[example], arms[rows]), strict=True):
                    channels[row] = resample_channels(
                        self.channels[example], example_phase, np.interp(phases[row], knots, warp)
                    )
        return [channels[row] for row in range(len(arms))]

    def positions(self, arm: Array, channels: Array) -> Array:
        """Merge one motion's arm joints and inline channels into (T, len(joints))."""
        if not self.inline:
            return arm
        positions = np.empty((len(arm), len(self.joints)))
        positions[:, self.arm] = arm
        positions[:, self.inline] = channels[:, : len(self.inline)]
        return positions

    def attach(self, trajectory: Trajectory, channels: Array) -> Trajectory:
        """An arm motion with these (T, k) channels and the data set's layout."""
        return replace(
            trajectory,
            positions=self.positions(trajectory.positions, channels),
            joints=self.joints,
            gripper=channels[:, len(self.inline) :],
            gripper_names=self.names,
            layout=self.layout,
            gripper_open=self.open_end,
            _signals={},
            _episode=None,
        )

    def complete(self, trajectories: Sequence[Trajectory]) -> list[Trajectory]:
        """Give each arm motion its gripper channels and the data set's layout."""
        arms = np.array([item.stretched(KNOTS) for item in trajectories]) if self.channels.size else self.arms
        channels = self.channels_for(arms, [item.phase for item in trajectories])
        return list(map(self.attach, trajectories, channels))

    def to_parts(self, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
        layout = self.layout.to_json() if self.layout else None
        facts = {"joints": self.joints, "inline": self.inline, "names": self.names, "layout": layout}
        return {**facts, "open_end": self.open_end}, {f"{prefix}arms": self.arms, f"{prefix}channels": self.channels}

    @classmethod
    def from_parts(cls, prefix: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> "GripperExamples":
        joints, inline, names = (tuple(facts[key]) for key in ("joints", "inline", "names"))
        layout = Layout.from_json(facts["layout"])
        return cls(
            joints, inline, names, layout, arrays[f"{prefix}arms"], arrays[f"{prefix}channels"], facts.get("open_end")
        )
