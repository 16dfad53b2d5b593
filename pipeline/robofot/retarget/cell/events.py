"""Finding a recording's keyframes: where it grasps and releases, pushes an object, or comes closest to one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robofot.data.grasps import MOVED, GripperScale, Hold, carried_distance, held_samples, moved_objects
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array, Trajectory

START, GRASP, RELEASE, PUSH, PUSHED, VISIT, END = "start", "grasp", "release", "push", "pushed", "visit", "end"
NO_OBJECT = -1
MIN_GAP = 1e-3  # of the duration, between two keyframes
_PUSH_MARGIN = 0.03  # of a pushed object's way: it starts and stops this near its ends


class Carry(NamedTuple):
    """The keyframes between which an arm moves something, and the object's index or NO_OBJECT."""

    first: int
    last: int
    subject: int


class _Event(NamedTuple):
    time: float
    kind: str
    subject: int


@dataclass(frozen=True, eq=False)
class Take:
    """One arm in one recording, whose objects are the cell's, in the cell's order."""

    recording: Trajectory
    tool_poses: Callable[[Array], tuple[Array, Array]]  # of the arm's joints
    placements: Array | None  # (objects, 3): where the objects start in that frame, if it is known

    @cached_property
    def positions(self) -> Array:
        """(T, 3) of the tool, in the base frame. Most recordings' keyframes are found without them."""
        return self.tool_poses(self.recording.positions[:, arm_columns(self.recording.joints)])[0]


@dataclass(frozen=True, eq=False)
class Arm:
    """An arm that works, and the keyframes that most recordings have."""

    end_effector: int
    gripper: GripperScale | None
    kinds: tuple[str, ...]  # of each keyframe
    subjects: tuple[int, ...]  # the object that each concerns, or NO_OBJECT
    usual_times: Array  # (K,) as fractions of the duration

    @classmethod
    def of(cls, end_effector: int, gripper: GripperScale | None, takes: Sequence[Take], may_push: bool) -> "Arm":
        found = [_grasps(gripper, take) for take in takes]
        if may_push and sum(map(bool, found)) < len(found) / 2:
            found = [_pushes(take.recording) for take in takes]
        if not all(map(_closes_at_the_end, found)):
            found = [events[:-1] if _closes_at_the_end(events) else events for events in found]
        sequences = [tuple(event.kind for event in events) for events in found]
        counts = Counter(sequences)
        kinds = max(counts, key=lambda kinds: (counts[kinds], bool(kinds), -len(kinds)))
        usual = [row for row, sequence in enumerate(sequences) if sequence == kinds]
        subjects = Counter(tuple(event.subject for event in found[row]) for row in usual).most_common(1)[0][0]
        times = [_fractions([event.time for event in found[row]], takes[row].recording) for row in usual]
        usual_times = np.r_[0, np.median(times, axis=0), 1]
        return cls(end_effector, gripper, (START, *kinds, END), (NO_OBJECT, *subjects, NO_OBJECT), usual_times)

    @property
    def carries(self) -> list[Carry]:
        """A release with no grasp before it ends a carry that began with the recording."""
        carries, first = [], 0
        for index, kind in enumerate(self.kinds):
            if kind == GRASP:
                first = index
                carries.append(Carry(first, len(self.kinds) - 1, self.subjects[index]))
            elif kind == RELEASE:
                carries[-1:] = [Carry(first, index, self.subjects[index])]
        return carries

    @property
    def pushes(self) -> list[Carry]:
        starts, ends = ([index for index, kind in enumerate(self.kinds) if kind == it] for it in (PUSH, PUSHED))
        return [Carry(first, last, self.subjects[first]) for first, last in zip(starts, ends, strict=True)]

    @property
    def visited(self) -> list[int]:
        """The objects that it goes to without moving them."""
        return [subject for kind, subject in zip(self.kinds, self.subjects, strict=True) if kind == VISIT]

    def with_only_its_ends(self) -> "Arm":
        return replace(self, kinds=(START, END), subjects=(NO_OBJECT, NO_OBJECT), usual_times=np.array([0.0, 1.0]))

    def with_visit(self, subject: int, takes: Sequence[Take]) -> "Arm":
        """The same with a keyframe where it comes closest to an object."""
        closest = [_fractions([_closest(take, subject, Hold(None, None))], take.recording) for take in takes]
        time = float(np.median(closest))
        at = int(np.searchsorted(self.usual_times, time).clip(1, len(self.kinds) - 1))
        return replace(
            self,
            kinds=(*self.kinds[:at], VISIT, *self.kinds[at:]),
            subjects=(*self.subjects[:at], subject, *self.subjects[at:]),
            usual_times=np.insert(self.usual_times, at, time),
        )

    def keyframe_times(self, take: Take) -> tuple[Array, bool]:
        """Their times (K,), and whether the recording really has them. If not, they are the usual ones."""
        recording = take.recording
        touching = [index for index, kind in enumerate(self.kinds) if kind not in (START, VISIT, END)]
        events = _pushes(recording) if self.pushes else _grasps(self.gripper, take, len(self.carries))
        if len(events) == len(touching) + 1 and events[-1].kind == RELEASE:
            events.pop()  # it lets go as the recording ends
        regular = [event.kind for event in events] == [self.kinds[index] for index in touching]
        times = recording.time[0] + recording.duration * self.usual_times
        if regular:
            times[touching] = [event.time for event in events]
        if regular and recording.objects:
            regular = [event.subject for event in events] == [self.subjects[index] for index in touching]
            known = np.array([0, *touching, len(times) - 1])
            visits = [index for index, kind in enumerate(self.kinds) if kind == VISIT]
            for index in visits:
                span = Hold(times[known[known < index].max()], times[known[known > index].min()])
                times[index] = _closest(take, self.subjects[index], span)
        gaps = MIN_GAP * recording.duration * np.arange(len(times))
        return np.minimum(np.maximum.accumulate(times - gaps), recording.time[-1] - gaps[-1]) + gaps, regular


def _closes_at_the_end(events: Sequence[_Event]) -> bool:
    """After a release, and on no tracked object. Unless all recordings do that, it is a hand that relaxes."""
    return [event.kind for event in events[-2:]] == [RELEASE, GRASP] and events[-1].subject == NO_OBJECT


def _fractions(times: Sequence[float], recording: Trajectory) -> Array:
    return (np.array(times) - recording.time[0]) / recording.duration


def _grasps(gripper: GripperScale | None, take: Take, most: int | None = None) -> list[_Event]:
    """With more than `most` holds, those in which the tool travels least are taken for failed attempts."""
    time = take.recording.time
    holds = [hold for hold in (gripper.holds(take.recording) if gripper else ()) if len(held_samples(time, hold)) > 1]
    if most is not None and len(holds) > most:
        travel = [np.ptp(take.positions[held_samples(time, hold)], axis=0).sum() for hold in holds]
        holds = [holds[index] for index in np.sort(np.argsort(travel)[len(holds) - most :])]
    events = []
    for hold in holds:
        subject = _held_object(take, hold)
        events += [_Event(at, kind, subject) for at, kind in zip(hold, (GRASP, RELEASE), strict=True) if at is not None]
    return events


def _held_object(take: Take, hold: Hold) -> int:
    """Of those that move, the one whose distance from its start is most like the tool's."""
    objects, rows = take.recording.objects, held_samples(take.recording.time, hold)

    def distances(positions: Array) -> Array:
        return np.linalg.norm(positions[rows, :3] - positions[rows[0], :3], axis=1)

    def mismatch(name: str) -> float:
        return float(np.abs(distances(objects[name]) - distances(take.positions)).mean())

    moved = moved_objects(take.recording, hold)
    if not moved:
        return NO_OBJECT
    return list(objects).index(moved[0] if len(moved) == 1 else min(moved, key=mismatch))


def _pushes(recording: Trajectory) -> list[_Event]:
    """When each object starts and stops moving. Of those that move at once, the one that goes furthest counts."""
    spans: list[tuple[float, float, int]] = []
    tracks = list(recording.objects.values())
    distances = np.array(list(map(carried_distance, tracks)))
    for subject in np.argsort(-distances)[: (distances > MOVED).sum()].tolist():
        positions, near = tracks[subject][:, :2], max(_PUSH_MARGIN * distances[subject], MOVED / 5)
        left, short = (np.flatnonzero(np.linalg.norm(positions - end, axis=1) > near) for end in positions[[0, -1]])
        if len(left) and len(short) and left[0] < short[-1]:
            begin, end = recording.time[[left[0], short[-1]]]
            if all(end < other_begin or begin > other_end for other_begin, other_end, _ in spans):
                spans.append((begin, end, subject))
    events = []
    for begin, end, subject in sorted(spans):
        events += [_Event(begin, PUSH, subject), _Event(end, PUSHED, subject)]
    return events


def _closest(take: Take, subject: int, span: Hold) -> float:
    """When the tool comes closest to where an object starts."""
    assert take.placements is not None
    rows = held_samples(take.recording.time, span)
    if not len(rows):
        return span.grasp or 0.0
    distances = np.linalg.norm(take.positions[rows] - take.placements[subject], axis=1)
    return float(take.recording.time[rows[distances.argmin()]])
