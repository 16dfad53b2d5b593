"""Reading a set of recordings as paths and scenes: which arms work, where their keyframes are, and what they hold."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.batch import Batch
from robofot.data.grasps import MOVED, GripperScale, Hold, carried_distance, held_samples, moved_objects
from robofot.data.grippers import all_channels, arm_columns, resample_channels, words_of
from robofot.data.objects import resample_poses
from robofot.data.trajectory import Array, Trajectory, interpolate
from robofot.retarget.cell.paths import Path
from robofot.retarget.end_effector import EndEffectors, yaw_between
from robofot.retarget.frames import Contact, ObjectFrame

START, GRASP, RELEASE, PUSH, PUSHED, VISIT, END = "start", "grasp", "release", "push", "pushed", "visit", "end"
NO_OBJECT = -1

_MAX_EXAMPLES = 60  # recordings from which a cell is learnt
_MAX_SAMPLES, _MIN_RATE, _LONGEST = 400, 30, 3000  # a recording with more samples is thinned, to this rate in Hz
_IDLE_SHARE = 0.2  # an arm that grasps nothing, and travels less than this share of the other's way, is idle
_MIN_GAP = 1e-3  # of the duration, between two keyframes
_PUSH_MARGIN = 0.03  # of a pushed object's way: it starts and stops this near its ends
_MIN_VISITS, _VISIT_RATIO = 4, 0.4  # recordings, and how much steadier a position must be relative to an object
_MAJORITY = 0.75


@dataclass(frozen=True, eq=False)
class TrackedObject:
    name: str
    rest: Array  # (3, 3): its rotation at the start, at a heading of zero
    rotates: bool  # False if only its position was tracked
    usual_tilt: float  # rad, the most by which it starts tilted from `rest`

    @classmethod
    def of(cls, name: str, recordings: Sequence[Trajectory]) -> "TrackedObject":
        starts = Rotation.from_quat([item.objects[name][0, 3:] for item in recordings])
        ups = starts.inv().apply([0, 0, 1])
        up = ups[(ups @ ups.T).sum(axis=1).argmax()]
        rest = Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix()
        quaternions = np.concatenate([item.objects[name][:, 3:] for item in recordings])
        return cls(name, rest, bool(np.ptp(quaternions, axis=0).any()), float(np.arccos((ups @ up).min().clip(-1, 1))))

    def tilt(self, pose: Array) -> float:
        return float(np.arccos(np.clip(Rotation.from_quat(pose[3:]).as_matrix()[2] @ self.rest[2], -1, 1)))

    def placement(self, pose: Array) -> Array:
        """A pose (7,) as x, y, z and the heading."""
        return np.r_[pose[:3], yaw_between(self.rest, Rotation.from_quat(pose[3:]).as_matrix())]


class Carry(NamedTuple):
    """The keyframes between which an arm holds something, and the object's index or NO_OBJECT."""

    first: int
    last: int
    subject: int


@dataclass(frozen=True, eq=False)
class Arm:
    """An arm that works, and the keyframes that most recordings have."""

    end_effector: int
    gripper: GripperScale | None
    kinds: tuple[str, ...]  # of each keyframe
    subjects: tuple[int, ...]  # the object that each concerns, or NO_OBJECT
    usual_times: Array  # (K,) as fractions of the duration

    @property
    def carries(self) -> list[Carry]:
        carries, first = [], 0
        for index, kind in enumerate(self.kinds):
            if kind == GRASP:
                first = index
                carries.append(Carry(first, len(self.kinds) - 1, self.subjects[index]))
            elif kind == RELEASE:
                carries[-1:] = [Carry(first, index, self.subjects[index])]
        return carries


@dataclass(frozen=True, eq=False)
class Observation:
    """One recording in its cell. All its paths share their timestamps."""

    paths: tuple[Path, ...]  # of each working arm
    joints: Array  # (T, d), without grippers
    channels: Array  # (T, k), the grippers'
    tracks: Array  # (objects, T, 7) in the base frame
    scene: Array  # (objects, 4)
    regular: bool  # whether it has the usual keyframes; if not, they are at their usual times


class _Event(NamedTuple):
    time: float
    kind: str
    subject: int


@dataclass(frozen=True, eq=False)
class Cell:
    """A robot at its task. Each end effector is moved to its tool point, where it holds objects."""

    joints: tuple[str, ...]  # the recordings', grippers included
    end_effectors: EndEffectors
    tool_points: Array  # (end effectors, 3), in their links' frames
    arms: tuple[Arm, ...]  # the busiest first
    objects: tuple[TrackedObject, ...]
    frame: ObjectFrame | None  # None if there are no objects

    @classmethod
    def of(
        cls, batch: Batch, end_effectors: EndEffectors, names: Sequence[str], role: str, visits: bool = True
    ) -> "Cell":
        """Learn a cell from recordings that all track the objects in `names`.

        They are left out if nothing ties their frame to the robot's. With `visits`, an arm also gets a keyframe where
        it passes an object that it does not touch, if it evidently goes to that object.
        """
        batch = batch.thinned(_MAX_EXAMPLES)
        recordings = [
            replace(item, objects={name: item.objects[name] for name in names}) for item in batch.trajectories
        ]
        objects = tuple(TrackedObject.of(name, recordings) for name in names)
        cell = cls(batch.joints, end_effectors, np.zeros((len(end_effectors.chains), 3)), (), objects, None)
        cell = replace(cell, arms=cell._working_arms(recordings))
        if not objects:
            return cell
        if not (frame := cell._fit_frame(recordings, role)):
            return cls.of(batch, end_effectors, (), role)
        cell = replace(cell, frame=frame)._with_tool_points(recordings)
        return cell.with_visits(recordings, cell._visited(recordings)) if visits else cell

    @property
    def object_names(self) -> list[str]:
        return [tracked.name for tracked in self.objects]

    @property
    def visited(self) -> list[int]:
        """The objects that the first arm goes to without moving them."""
        return [
            subject for kind, subject in zip(self.arms[0].kinds, self.arms[0].subjects, strict=True) if kind == VISIT
        ]

    def observe(self, recording: Trajectory) -> Observation:
        """A recording that lacks one of this cell's objects gets a scene without any."""
        if not set(self.object_names) <= set(recording.objects):
            return replace(self, objects=(), frame=None).observe(recording)
        recording = replace(recording, objects={name: recording.objects[name] for name in self.object_names})
        found = [self._keyframe_times(arm, recording) for arm in self.arms]
        time = _sample_times(recording, np.concatenate([times for times, _ in found]))
        joints = interpolate(time, recording.time, recording.positions[:, arm_columns(recording.joints)])
        paths = []
        for arm, (times, _) in zip(self.arms, found, strict=True):
            keyframes = np.abs(time[:, None] - times).argmin(axis=0)
            paths.append(Path.of(time - time[0], *self.tool_poses(arm, joints), keyframes))

        channels = all_channels(recording)
        channels = resample_channels(channels, recording.time, time) if channels.size else np.zeros((len(time), 0))
        tracks = np.reshape(
            [resample_poses(it, recording.time, time) for it in recording.objects.values()], (-1, len(time), 7)
        )
        tracks = self.frame.to_base(tracks) if self.frame else tracks
        # A simulator may drop its objects onto the table as it starts.
        settled = min(path.keyframes[1] for path in paths) // 2
        for track in tracks:
            if carried_distance(track[: settled + 1]) < MOVED < track[0, 2] - track[settled, 2]:
                track[:settled] = track[settled]
        regular = all(regular for _, regular in found)
        return Observation(tuple(paths), joints, channels, tracks, self.scene_of(tracks[:, 0]), regular)

    def scene_of(self, poses: Array) -> Array:
        """The objects' poses (objects, 7) in the base frame, as a scene."""
        return np.reshape([it.placement(pose) for it, pose in zip(self.objects, poses, strict=True)], (-1, 4))

    def tool_poses(self, arm: Arm, joints: Array) -> tuple[Array, Array]:
        return self.end_effectors.chains[arm.end_effector].forward(joints[..., self.end_effectors.columns])

    def moves_of(self, arm: Arm, joints: Array, offsets: Array) -> Array:
        """How the tool shifts and turns, (n, 4), when `offsets` are added to the joints (n, d)."""
        (before, facing), (after, turned) = self.tool_poses(arm, joints), self.tool_poses(arm, joints + offsets)
        return np.column_stack([after - before, yaw_between(facing, turned)])

    def _recorded_poses(self, arm: Arm, recording: Trajectory) -> tuple[Array, Array]:
        return self.tool_poses(arm, recording.positions[:, arm_columns(recording.joints)])

    def _working_arms(self, recordings: Sequence[Trajectory]) -> tuple[Arm, ...]:
        batch, names = Batch(trajectories=tuple(recordings)), self.end_effectors.names
        travel = np.sqrt(self.end_effectors.positions(batch.arm.grid(30)).var(axis=1).sum(axis=-1).mean(axis=0))
        arms: list[Arm] = []
        for index in np.argsort(-travel, kind="stable").tolist():
            sides = [word for word in words_of(names[index]) if word in ("left", "right") and len(names) > 1]
            gripper = GripperScale.of(batch, self.end_effectors.robot, sides[0] if sides else None)
            arm = Arm(index, gripper, (START, END), (NO_OBJECT, NO_OBJECT), np.array([0.0, 1.0]))
            if not arms or travel[index] > _IDLE_SHARE * travel.max():
                arms.append(self._with_usual_keyframes(arm, recordings, may_push=not arms))
        return tuple(sorted(arms, key=lambda arm: GRASP not in arm.kinds))

    def _with_usual_keyframes(self, arm: Arm, recordings: Sequence[Trajectory], may_push: bool) -> Arm:
        events = [self._grasps(arm, item) for item in recordings]
        if may_push and sum(map(bool, events)) < len(events) / 2:
            events = [self._pushes(item) for item in recordings]
        counts = Counter(tuple(event.kind for event in own) for own in events)
        kinds = max(counts, key=lambda kinds: (counts[kinds], bool(kinds), -len(kinds)))
        usual = [
            (item, own) for item, own in zip(recordings, events, strict=True) if tuple(it.kind for it in own) == kinds
        ]
        subjects = Counter(tuple(event.subject for event in own) for _, own in usual).most_common(1)[0][0]
        times = np.median(
            [[(event.time - item.time[0]) / item.duration for event in own] for item, own in usual], axis=0
        )
        return Arm(
            arm.end_effector, arm.gripper, (START, *kinds, END), (NO_OBJECT, *subjects, NO_OBJECT), np.r_[0, times, 1]
        )

    def _grasps(self, arm: Arm, recording: Trajectory, most: int | None = None) -> list[_Event]:
        """With more than `most` holds, those in which the end effector travels least are taken for failed attempts."""
        holds = arm.gripper.holds(recording) if arm.gripper else []
        holds = [hold for hold in holds if len(held_samples(recording.time, hold)) > 1]
        if not holds:
            return []
        positions, _ = self._recorded_poses(arm, recording)
        if most is not None and len(holds) > most:
            travel = [np.ptp(positions[held_samples(recording.time, hold)], axis=0).sum() for hold in holds]
            holds = [holds[index] for index in np.sort(np.argsort(travel)[len(holds) - most :])]
        events = []
        for hold in holds:
            subject = self._held_object(recording, positions, hold)
            events += [
                _Event(time, kind, subject)
                for time, kind in zip(hold, (GRASP, RELEASE), strict=True)
                if time is not None
            ]
        return events

    def _held_object(self, recording: Trajectory, positions: Array, hold: Hold) -> int:
        """Of those that move, the one whose distance from its start is most like the end effector's."""
        rows = held_samples(recording.time, hold)

        def mismatch(name: str) -> float:
            own, tool = (
                np.linalg.norm(it - it[0], axis=1) for it in (recording.objects[name][rows, :3], positions[rows])
            )
            return float(np.abs(own - tool).mean())

        moved = moved_objects(recording, hold)
        return self.object_names.index(min(moved, key=mismatch)) if moved else NO_OBJECT

    def _pushes(self, recording: Trajectory) -> list[_Event]:
        """When each object starts and stops moving. Of those that move at once, the one that goes furthest counts."""
        spans: list[tuple[float, float, int]] = []
        distances = {name: carried_distance(poses) for name, poses in recording.objects.items()}
        for name in sorted((name for name in distances if distances[name] > MOVED), key=lambda it: -distances[it]):
            positions, near = recording.objects[name][:, :2], max(_PUSH_MARGIN * distances[name], MOVED / 5)
            left, short = (np.flatnonzero(np.linalg.norm(positions - end, axis=1) > near) for end in positions[[0, -1]])
            if len(left) and len(short) and left[0] < short[-1]:
                begin, end = recording.time[[left[0], short[-1]]]
                if all(end < other_begin or begin > other_end for other_begin, other_end, _ in spans):
                    spans.append((begin, end, self.object_names.index(name)))
        return [_Event(*it, subject) for begin, end, subject in sorted(spans) for it in ((begin, PUSH), (end, PUSHED))]

    def _keyframe_times(self, arm: Arm, recording: Trajectory) -> tuple[Array, bool]:
        """Their times (K,), and whether the recording really has them."""
        touching = [index for index, kind in enumerate(arm.kinds) if kind not in (START, VISIT, END)]
        events = self._pushes(recording) if PUSH in arm.kinds else self._grasps(arm, recording, len(arm.carries))
        if len(events) == len(touching) + 1 and events[-1].kind == RELEASE:
            events.pop()  # it lets go as the recording ends
        regular = [event.kind for event in events] == [arm.kinds[index] for index in touching]
        times = recording.time[0] + recording.duration * arm.usual_times
        if regular:
            times[touching] = [event.time for event in events]
            known = [0, *touching, len(times) - 1]
            for index in (index for index, kind in enumerate(arm.kinds) if kind == VISIT and self.objects):
                span = times[max(it for it in known if it < index)], times[min(it for it in known if it > index)]
                times[index] = self._closest_approach(arm, recording, arm.subjects[index], Hold(*span))
            regular = not self.objects or [it.subject for it in events] == [arm.subjects[it] for it in touching]
        gaps = _MIN_GAP * recording.duration * np.arange(len(times))
        return np.minimum(np.maximum.accumulate(times - gaps), recording.time[-1] - gaps[-1]) + gaps, regular

    def _closest_approach(self, arm: Arm, recording: Trajectory, subject: int, span: Hold) -> float:
        assert self.frame
        rows = held_samples(recording.time, span)
        if not len(rows):
            return span.grasp or 0.0
        goal = self.frame.to_base(recording.objects[self.objects[subject].name][0])[:3]
        distances = np.linalg.norm(self._recorded_poses(arm, recording)[0][rows] - goal, axis=1)
        return float(recording.time[rows[distances.argmin()]])

    def _contacts(self, arm: Arm, recordings: Sequence[Trajectory]) -> list[Contact]:
        pushes = [Carry(index, index + 1, arm.subjects[index]) for index, kind in enumerate(arm.kinds) if kind == PUSH]
        contacts = []
        for recording in recordings:
            times, regular = self._keyframe_times(arm, recording)
            positions, rotations = self._recorded_poses(arm, recording)
            for first, last, subject in (pushes or arm.carries) if regular else ():
                rows = held_samples(recording.time, Hold(times[first], times[last]))
                if subject != NO_OBJECT and len(rows) > 1:
                    name = self.objects[subject].name
                    contacts.append(
                        Contact(name, positions[rows], rotations[rows], recording.objects[name][rows], not pushes)
                    )
        return contacts

    def _fit_frame(self, recordings: Sequence[Trajectory], role: str) -> ObjectFrame | None:
        for arm in self.arms:
            if contacts := self._contacts(arm, recordings):
                return ObjectFrame.of_contacts(contacts, self.end_effectors.grip[:3], role)
        without_objects = replace(self, objects=())
        paths = np.array([without_objects.observe(item).paths[0].outline().positions for item in recordings])
        placements = np.array([[poses[0, :3] for poses in item.objects.values()] for item in recordings])
        return ObjectFrame.of_placements(paths, placements)

    def _with_tool_points(self, recordings: Sequence[Trajectory]) -> "Cell":
        assert self.frame
        end_effectors, points = self.end_effectors, self.tool_points.copy()
        for arm in self.arms:
            grips = []
            for contact in (contact for contact in self._contacts(arm, recordings) if contact.held):
                offsets = self.frame.to_base(contact.poses)[:, :3] - contact.positions
                grips.append(np.einsum("tij,ti->j", contact.rotations, offsets) / len(offsets))
            if grips:
                points[arm.end_effector] = np.mean(grips, axis=0)
                end_effectors = end_effectors.with_tool_point(arm.end_effector, points[arm.end_effector])
        return replace(self, end_effectors=end_effectors, tool_points=points)

    def _visited(self, recordings: Sequence[Trajectory]) -> list[int]:
        """The untouched objects whose position decides where the first arm goes, at a point that is no keyframe yet."""
        arm = self.arms[0]
        untouched = [index for index in range(len(self.objects)) if index not in arm.subjects]
        observed = [it for it in map(self.observe, recordings) if it.regular] if untouched else []
        if len(observed) < _MIN_VISITS:
            return []
        keyframes = np.array([it.paths[0].positions[it.paths[0].keyframes] for it in observed])

        def follows(points: Array, placements: Array) -> bool:
            absolute, relative = (np.sqrt(it[:, :2].var(axis=0).sum()) for it in (points, points - placements))
            return bool(absolute > MOVED and relative < _VISIT_RATIO * absolute)

        visited = []
        for index in untouched:
            placements = np.array([it.scene[index, :3] for it in observed])
            paths = [it.paths[0].positions for it in observed]
            nearest = np.array(
                [path[np.linalg.norm(path - at, axis=1).argmin()] for path, at in zip(paths, placements, strict=True)]
            )
            if follows(nearest, placements) and not any(follows(it, placements) for it in keyframes.swapaxes(0, 1)):
                visited.append(index)
        return visited

    def with_visits(self, recordings: Sequence[Trajectory], subjects: Sequence[int]) -> "Cell":
        """The same with a keyframe where the first arm comes closest to each of these objects."""
        arm, whole = self.arms[0], Hold(None, None)
        for subject in subjects:
            times = [(self._closest_approach(arm, it, subject, whole) - it.time[0]) / it.duration for it in recordings]
            time = float(np.median(times))
            at = int(np.searchsorted(arm.usual_times, time).clip(1, len(arm.kinds) - 1))
            kinds, subjects_now = (
                (*arm.kinds[:at], VISIT, *arm.kinds[at:]),
                (*arm.subjects[:at], subject, *arm.subjects[at:]),
            )
            arm = replace(arm, kinds=kinds, subjects=subjects_now, usual_times=np.insert(arm.usual_times, at, time))
        return replace(self, arms=(arm, *self.arms[1:]))


def _sample_times(recording: Trajectory, keyframes: Array) -> Array:
    """The recording's own timestamps or fewer, and the keyframes'."""
    count = int(np.clip(_MIN_RATE * recording.duration, _MAX_SAMPLES, _LONGEST))
    time = recording.time if len(recording.time) <= count else np.linspace(recording.time[0], recording.time[-1], count)
    if len(time) < 8 * len(keyframes):
        time = np.linspace(recording.time[0], recording.time[-1], 8 * len(keyframes))
    gap = _MIN_GAP * recording.duration / 4
    merged = np.sort(np.r_[time[np.abs(time[:, None] - keyframes).min(axis=1) > gap], keyframes])
    return merged[np.r_[True, np.diff(merged) > gap / 4]]
