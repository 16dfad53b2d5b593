"""Giving new arm motions a gripper that acts as the demonstrations' do.

When a gripper acts, whatever its units and however many channels it has.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from robofot.data.batch import Batch, resample_grid
from robofot.data.layout import Layout, arm_columns, gripper_columns, is_stepped, retimed
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS, phases_in

_MOST_DEMOS, _MOST_SAMPLES, _CHUNK = 50, 2000, 500


def common_gripper(curves: Sequence[Trajectory]) -> tuple[str, ...]:
    """The channels that most of the curves with a gripper have."""
    counts = Counter(tuple(curve.gripper_names) for curve in curves if curve.gripper_names)
    return counts.most_common(1)[0][0] if counts else ()


def all_channels(curve: Trajectory) -> Array:
    """A curve's gripper columns among its joints, then those beside them: (T, k), where k may be 0."""
    inline = curve.positions[:, gripper_columns(curve.joints)]
    return inline if curve.gripper is None else np.hstack([inline, curve.gripper])


def named_channels(curve: Trajectory) -> dict[str, Array]:
    names = [*(curve.joints[column] for column in gripper_columns(curve.joints)), *curve.gripper_names]
    return dict(zip(names, all_channels(curve).T, strict=True))


@dataclass(frozen=True, eq=False)
class GripperExamples:
    """What a set has beside its arm: its grippers, and its files' layout.

    A new motion takes the gripper of the demonstration that it is most like, retimed to its own course. So the
    gripper takes only values that the demonstrations show, and closes exactly as often as that one does.
    """

    joints: tuple[str, ...]  # all columns of the positions
    inline: tuple[int, ...]  # the grippers among them
    names: tuple[str, ...]  # of the channels beside them
    layout: Layout | None
    arms: Array  # (m, KNOTS, d)
    channels: Array  # (m, samples, k): inline ones first

    @classmethod
    def of(cls, curves: Batch) -> "GripperExamples":
        names, inline = common_gripper(curves.trajectories), tuple(gripper_columns(curves.joints))
        if not names and not inline:
            return cls.none(curves.joints, curves.layout)
        demos = Batch(trajectories=tuple(c for c in curves.trajectories if c.gripper_names == names)).thinned(
            _MOST_DEMOS
        )
        phase = np.linspace(0, 1, min(max(len(curve.time) for curve in demos.trajectories), _MOST_SAMPLES))
        channels = np.stack([retimed(all_channels(curve), curve.phase, phase) for curve in demos.trajectories])
        return cls(
            curves.joints, inline, names, curves.layout, demos.columns(arm_columns(curves.joints)).grid(KNOTS), channels
        )

    @classmethod
    def none(cls, joints: Sequence[str], layout: Layout | None = None) -> "GripperExamples":
        return cls(tuple(joints), (), (), layout, np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))

    @property
    def arm(self) -> list[int]:
        return [index for index in range(len(self.joints)) if index not in self.inline]

    def channels_for(self, arms: Array, phases: Sequence[Array]) -> list[Array]:
        """The gripper channels of new (n, T, d) arm motions, each at its own `phases`."""
        if not self.channels.size:
            return [np.zeros((len(phase), 0)) for phase in phases]
        arms = resample_grid(arms, KNOTS)
        nearest = cdist(arms.reshape(len(arms), -1), self.arms.reshape(len(self.arms), -1)).argmin(axis=1)
        knots, samples = np.linspace(0, 1, KNOTS), np.linspace(0, 1, self.channels.shape[1])
        found = {}
        for demo in np.unique(nearest):
            alike = np.flatnonzero(nearest == demo)
            for rows in np.array_split(alike, -(-len(alike) // _CHUNK)):
                for row, course in zip(rows, phases_in(self.arms[demo], arms[rows]), strict=True):
                    found[row] = retimed(self.channels[demo], samples, np.interp(phases[row], knots, course))
        return [found[row] for row in range(len(arms))]

    def positions(self, arm: Array, channels: Array) -> Array:
        """All columns of one motion, (T, joints)."""
        if not self.inline:
            return arm
        positions = np.empty((len(arm), len(self.joints)))
        positions[:, self.arm], positions[:, self.inline] = arm, channels[:, : len(self.inline)]
        return positions

    def attach(self, curve: Trajectory, channels: Array) -> Trajectory:
        """An arm motion with these channels, and the set's layout."""
        return replace(
            curve,
            positions=self.positions(curve.positions, channels),
            joints=self.joints,
            gripper=channels[:, len(self.inline) :],
            gripper_names=self.names,
            layout=self.layout,
        )

    def complete(self, curves: Sequence[Trajectory]) -> list[Trajectory]:
        """Whole arm motions, with their grippers."""
        arms = np.array([curve.stretched(KNOTS) for curve in curves]) if self.channels.size else self.arms
        return list(map(self.attach, curves, self.channels_for(arms, [curve.phase for curve in curves])))

    def to_parts(self, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
        facts = {"joints": self.joints, "inline": self.inline, "names": self.names}
        arrays = {f"{prefix}arms": self.arms, f"{prefix}channels": self.channels}
        return facts | {"layout": self.layout and self.layout.to_json()}, arrays

    @classmethod
    def from_parts(cls, prefix: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> "GripperExamples":
        joints, inline, names = (tuple(facts[key]) for key in ("joints", "inline", "names"))
        layout = Layout.from_json(facts["layout"])
        return cls(joints, inline, names, layout, arrays[f"{prefix}arms"], arrays[f"{prefix}channels"])


_DEAD_BAND = 0.15  # around one half, so that a trembling gripper does not count as acting
_LEAST_TRAVEL = 0.2  # of all its travel, that the gripper covers within a typical recording


@dataclass(frozen=True, eq=False)
class GripperScale:
    """A gripper's channels as one state: 0 as the recordings start, which is taken for open, and 1 at the far end."""

    start: Array  # (k,)
    travel: Array  # (k,)

    @classmethod
    def of(cls, gripping: GripperExamples) -> "GripperScale | None":
        """None where there is no gripper, or it does not move."""
        channels = gripping.channels
        if not channels.size or not np.ptp(channels, axis=1).any():
            return None
        flat = channels.reshape(-1, channels.shape[2])
        moves = (channels - channels.mean(axis=1, keepdims=True)).reshape(flat.shape)
        along = channels @ np.linalg.eigh(moves.T @ moves)[1][:, -1]
        if np.median(np.ptp(along, axis=1)) <= _LEAST_TRAVEL * np.ptp(along):
            return None
        ends = [
            np.median(channels[np.arange(len(along)), pick(along, axis=1)], axis=0) for pick in (np.argmin, np.argmax)
        ]
        first = np.median(channels[:, 0], axis=0)
        start, far = sorted(ends, key=lambda end: float(np.linalg.norm(end - first)))
        return cls(start, far - start) if (far != start).any() else None

    def state(self, channels: Array) -> Array:
        """(..., k) to (...)."""
        return np.clip((channels - self.start) @ self.travel / (self.travel @ self.travel), 0, 1)

    def reads(self, curve: Trajectory) -> bool:
        return all_channels(curve).shape[1] == len(self.start)

    def is_like(self, other: "GripperScale") -> bool:
        """Whether the two have the same channels, with about the same ends."""
        ends = [np.r_[it.start, it.start + it.travel] for it in (self, other)]
        return ends[0].shape == ends[1].shape and np.abs(ends[0] - ends[1]).max() < 0.15 * np.abs(self.travel).max()

    def states(self, curves: Sequence[Trajectory], length: int) -> Array | None:
        """(n, length, 1), or None unless every curve has these channels."""
        if not curves or not all(map(self.reads, curves)):
            return None
        even = np.linspace(0, 1, length)
        return np.array([np.interp(even, it.phase, self.state(all_channels(it))) for it in curves])[..., None]

    def channels(self, state: Array, like: Array) -> Array:
        """Channels (T, k) in this state. Those that only step in the examples `like` (..., k) step here too."""
        stepped = [is_stepped(like[..., channel]) for channel in range(len(self.start))]
        return self.start + np.where(stepped, state[:, None] > 0.5, state[:, None]) * self.travel


def events(state: Array, phase: Array) -> Array:
    """The phases at which a state (T,) passes one half on its way from one end to the other."""
    clear = np.flatnonzero(np.abs(state - 0.5) > _DEAD_BAND)
    turns = np.flatnonzero(np.diff(state[clear] > 0.5))
    before, after = clear[turns], clear[turns + 1]
    share = (0.5 - state[before]) / (state[after] - state[before])
    return phase[before] + share * (phase[after] - phase[before])


def usual_events(states: Array) -> Array:
    """The events of the mean of (n, T, 1) aligned states."""
    return events(states.mean(axis=0)[:, 0], np.linspace(0, 1, states.shape[1]))


def event_proximity(moments: Array, length: int, width: float) -> Array:
    """(length,): 1 at each of the `moments`, and falling to 0 over `width` of the duration."""
    gaps = np.linspace(0, 1, length)[:, None] - moments
    return np.exp(-0.5 * (gaps / width) ** 2).max(axis=1, initial=0)
