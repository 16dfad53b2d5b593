"""MotionFOT's map onto one group of the demonstrations, with all that it does before and after mapping a motion."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, all_channels, resample_channels
from robofot.data.idle import Waits, trimmed, with_idle_ends
from robofot.data.objects import common_task, resample_objects
from robofot.data.trajectory import Array, Trajectory
from robofot.io.archive import from_parts, to_parts
from robofot.retarget.cell.mapping import CellMap
from robofot.retarget.coupling import RELATED
from robofot.retarget.explanation import UNRELATED, Explanation
from robofot.retarget.fitting import UNCHANGED
from robofot.retarget.invariants.keeping import Invariants
from robofot.retarget.mapping import MappedMotion, MotionMap
from robofot.retarget.relevance import RELEVANT, Relevance

# A mapped motion may idle this many times longer or shorter than every demonstration, plus this share of its duration.
_IDLE_RATIO, _MORE_IDLE = 1.5, 0.15
_SAME_RELEVANCE = 0.1
_SOURCE = "source time"  # the signal that follows a motion through its further changes


@dataclass(frozen=True)
class TaskTexts:
    """The source's words for the target's task become the target's. Those for any other task stay."""

    target: str | None = None
    synonyms: tuple[str, ...] = ()

    @classmethod
    def of(cls, relevant: Batch, target: Batch) -> "TaskTexts":
        synonyms = {item.task for item in relevant.trajectories} - {item.task for item in target.trajectories}
        return cls(common_task(target.trajectories), tuple(sorted(filter(None, synonyms))))

    def __call__(self, text: str | None) -> str | None:
        return self.target or text if text is None or text in self.synonyms else text


@dataclass(frozen=True, eq=False)
class IdleEnds:
    allowed: Waits  # in a source motion
    shown: Array  # (m, 2): what was cut off the demonstrations

    def split(self, motions: Batch) -> tuple[Batch, Array, Array]:
        """The motions without theirs, what was cut, and how much of that to give back once they are mapped."""
        active, cut = trimmed(motions, self.allowed)
        most = self.shown.max(axis=0) * _IDLE_RATIO + _MORE_IDLE
        return active, cut, cut.clip(self.shown.min(axis=0) / _IDLE_RATIO, most)


@dataclass(frozen=True, eq=False)
class TaskMap:
    map: MotionMap | CellMap
    explanation: Explanation
    relevance: Relevance | None = None  # None for plain retargeting, and in format version 2
    texts: TaskTexts = TaskTexts()
    invariants: Invariants | None = None
    idle: IdleEnds | None = None  # with None, a source motion's are mapped with it

    def masses(self, motions: Batch) -> Array:
        if self.relevance is None:
            return np.ones(len(motions))
        return self.relevance.masses(self.map.features(motions if self.idle is None else self.idle.split(motions)[0]))

    @property
    def relatedness(self) -> float:
        """From 0 to 1. Under `RELEVANT`, the source as a whole looks unrelated."""
        return min(self.explanation.trust * RELEVANT / UNRELATED, 1) if self.explanation.trust_estimated else 1

    def apply(self, motions: Batch, grippers: GripperExamples, times: Array | None) -> list[MappedMotion]:
        """Each motion at the target's rate, or at these fractions of its duration."""
        if self.idle is None and self.invariants is None:
            return self.map.map(motions, grippers, times)
        active, invariants = motions, self.invariants
        cut: Array = np.zeros((len(motions), 2))
        idle = cut
        if self.explanation.prior == UNCHANGED:  # the source's timing is as good as the demonstrations'
            invariants = invariants and replace(invariants, pauses=())
        elif self.idle is not None:
            active, cut, idle = self.idle.split(motions)
        mapped = _in_whole_source(self.map.map(active, grippers, None), cut)
        before = after = [_as_trajectory(it, grippers) for it in mapped]
        if invariants and self.explanation.trust_estimated:
            # Blends of the demonstrations have no reason to go where none of those does.
            blends = self.explanation.trust < RELATED and not (self.explanation.findings or self.explanation.doubts)
            after = invariants.keep(before, only_the_task=not blends)
        after = list(map(with_idle_ends, after, idle))
        if all(old is new for old, new in zip(before, after, strict=True)):
            return mapped if times is None else _in_whole_source(self.map.map(active, grippers, times), cut)
        # The rows of an array have one length.
        wanted = mapped[0].times if times is None and not (motions.timed and self.map.rate) else times
        return [_sampled(motion, wanted, it.tracking_errors) for motion, it in zip(after, mapped, strict=True)]

    def to_parts(self, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
        # The file format fixes these keys.
        kind = "cells" if isinstance(self.map, CellMap) else "pusher"
        stored: dict[str, Any] = {kind: self.map, "account": self.explanation, "relevance": self.relevance}
        stored |= {"tasks": self.texts, "invariants": self.invariants, "idle": self.idle}
        return {key: to_parts(part, prefix + key, arrays) for key, part in stored.items()}

    @classmethod
    def from_parts(cls, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> "TaskMap":
        kind, key = (CellMap, "cells") if "cells" in facts else (MotionMap, "pusher")
        return cls(
            from_parts(kind, facts[key], arrays),
            from_parts(Explanation, facts["account"], arrays),
            from_parts(Relevance, facts.get("relevance"), arrays),
            from_parts(TaskTexts, facts.get("tasks", {}), arrays),
            from_parts(Invariants, facts.get("invariants"), arrays),
            from_parts(IdleEnds, facts.get("idle"), arrays),
        )


def _in_whole_source(mapped: Sequence[MappedMotion], cut: Array) -> list[MappedMotion]:
    """Count the source's times from before its idle ends were `cut`."""
    return [
        replace(motion, source_times=(before + motion.source_times) / (before + 1 + after))
        for motion, (before, after) in zip(mapped, cut, strict=True)
    ]


def _as_trajectory(mapped: MappedMotion, grippers: GripperExamples) -> Trajectory:
    names = [grippers.joints[column] for column in grippers.arm]
    time = mapped.times * mapped.duration
    return Trajectory(
        "mapped",
        time,
        mapped.joints,
        names,
        gripper=mapped.channels,
        objects=mapped.objects,
        _signals={_SOURCE: mapped.source_times[:, None]},
    )


def _sampled(motion: Trajectory, times: Array | None, tracking_errors: Array) -> MappedMotion:
    joints, channels, objects = motion.positions, all_channels(motion), dict(motion.objects)
    if times is not None:
        joints, objects = PchipInterpolator(motion.phase, joints)(times), resample_objects(objects, motion.phase, times)
        channels = resample_channels(channels, motion.phase, times) if channels.size else np.zeros((len(times), 0))
    at = motion.phase if times is None else times
    source_times = np.interp(at, motion.phase, motion._signals[_SOURCE][:, 0])
    return MappedMotion(joints, at, motion.duration, channels, objects, tracking_errors, source_times)


def assign(maps: Sequence[TaskMap], motions: Batch) -> np.ndarray:
    """The index of the map for each source motion: that of its task, or else of the group that it is most relevant to.

    Groups that suit it equally are chosen between by its values, so its result does not depend on the other motions.
    """
    if len(maps) == 1:
        return np.zeros(len(motions), dtype=int)
    scores = np.zeros((len(motions), len(maps)))
    if not all(it.explanation.unrelated for it in maps):
        scores = np.array([it.explanation.trust * it.masses(motions) - it.explanation.unrelated for it in maps]).T
    for row, item in enumerate(motions.trajectories):
        scores[row] += [2 * bool(item.task and item.task == it.texts.target) for it in maps]
    chosen = []
    for row, own in enumerate(scores):
        best = np.flatnonzero(own >= own.max() - _SAME_RELEVANCE)
        chosen.append(best[zlib.crc32(motions.take([row]).grid(3).round(6).tobytes()) % len(best)])
    return np.array(chosen)
