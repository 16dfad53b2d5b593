"""Applying a map between two cells: a source recording's scene, paths and timing become the target's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, arm_columns
from robofot.data.trajectory import Array, Trajectory
from robofot.retarget.cell.arm_map import ArmMap, Outlines
from robofot.retarget.cell.observation import Cell, Observation
from robofot.retarget.cell.paths import Path, retimed, task_weights
from robofot.retarget.cell.prior import Prior
from robofot.retarget.cell.synthesis import Plan, start_poses, synthesise
from robofot.retarget.end_effector import about_z, wrapped
from robofot.retarget.mapping import MappedMotion

_SCENE_WEIGHT = 0.005  # of the squared distance between scenes in the transport cost; it only chooses among takes
TIMING_FLOOR = 0.1  # s, added to a duration before it is scaled, so that a pause can appear where there was none
_SHORTEST = 0.3  # of a part's own duration


@dataclass(frozen=True, eq=False)
class SceneMap:
    """Each shared object's placement, after the prior: shifted, and its deviation from the mean scaled."""

    means: Array  # (objects, 4)
    shifts: Array
    gains: Array

    def __call__(self, scenes: Array) -> Array:
        deviations = scenes - self.means
        deviations[..., 3] = wrapped(deviations[..., 3])
        return self.means + self.shifts + self.gains * deviations


@dataclass(frozen=True, eq=False)
class Placer:
    """Places objects that a recording does not track: each moves from an example's scene as its keyframe does."""

    scene: Array  # (objects, 4) of the example
    keyframes: tuple[int, ...]  # the first arm's keyframe that follows each object, or −1
    example: Array  # (K, 4), its keyframes

    def __call__(self, keyframes: Array) -> Array:
        scene = self.scene.copy()
        for subject, index in enumerate(self.keyframes):
            if index >= 0:
                turn = keyframes[index, 3] - self.example[index, 3]
                offset = about_z(turn) @ (scene[subject, :3] - self.example[index, :3])
                scene[subject, [0, 1, 3]] = *(keyframes[index, :2] + offset[:2]), scene[subject, 3] + turn
        return scene


@dataclass(frozen=True, eq=False)
class Link:
    """A source arm, and the target arm that follows it. Both are indices into their cell's arms."""

    leader: int
    follower: int
    prior: Prior
    arm_map: ArmMap


@dataclass(frozen=True, eq=False)
class CellMap:
    """All that it takes to map a motion from one cell to another. The source's objects are the target's first ones."""

    source: Cell
    target: Cell
    links: tuple[Link, ...]  # the first is between both cells' first arms
    scene_map: SceneMap
    source_placer: Placer  # for a recording without its objects; it works in the target's base frame
    target_placer: Placer  # for the objects that only the target tracks
    demonstrations: tuple[Observation, ...]
    time_ratios: Array  # for each part of the first arm's path
    rate: float  # Hz
    source_duration: float  # s, which an array is taken to last

    def map(self, motions: Batch, grippers: GripperExamples, times: Array | None) -> list[MappedMotion]:
        """Each motion at the target's rate, or at these fractions of its duration."""
        observed = self._observed(motions)
        scenes = self._scenes(observed)
        mapped_scenes = self.scene_map(scenes)
        by_arm = {
            link.follower: link.arm_map([link.prior(it.paths[link.leader]) for it in observed], scenes, mapped_scenes)
            for link in self.links
        }
        plans = [
            self._plan({follower: paths[row] for follower, paths in by_arm.items()}, scene)
            for row, scene in enumerate(mapped_scenes)
        ]
        counts = [round(plan.duration * self.rate) + 1 if motions.timed else motions.length for plan in plans]
        fractions = [np.linspace(0, 1, count) if times is None else times for count in counts]
        mapped = []
        for made, at, plan, one in zip(
            synthesise(self.target, plans, fractions), fractions, plans, observed, strict=True
        ):
            assert plan.paths[0]
            before, after = one.paths[0].time, plan.paths[0].time  # of the same samples
            source_times = np.interp(at, after / after[-1], before / before[-1])
            mapped.append(
                MappedMotion(
                    made.joints, at, plan.duration, made.channels, made.objects, made.tracking_errors, source_times
                )
            )
        return mapped

    def features(self, motions: Batch) -> Array:
        """Vectors whose squared distance is the transport cost. They are NaN for a recording with other keyframes."""
        observed = self._observed(motions)
        features = self.source_features(self.outlines(observed))
        known = set(self.source.object_names)
        foreign = [bool(known and it.objects and not known <= set(it.objects)) for it in self._timed(motions)]
        features[~np.array([it.regular for it in observed]) | foreign] = np.nan
        return features

    def outlines(self, observed: Sequence[Observation]) -> list[Outlines]:
        """Source observations under the prior, for each link."""
        scenes = self._scenes(observed)
        return [
            Outlines([link.prior(it.paths[link.leader].outline()) for it in observed], scenes) for link in self.links
        ]

    def source_features(self, outlines: Sequence[Outlines]) -> Array:
        scene = self.scene_map.means + self.scene_map.shifts
        paths = [link.arm_map.mapped_to(scene, own) for link, own in zip(self.links, outlines, strict=True)]
        first = outlines[0]
        return _features(paths, self.links[0].arm_map(first.paths, first.scenes, self.scene_map(first.scenes)))

    def target_features(self, outlines: Sequence[Outlines]) -> Array:
        scene = self.scene_map.means + self.scene_map.shifts
        paths = [link.arm_map.moved_to(scene, own) for link, own in zip(self.links, outlines, strict=True)]
        return _features(paths, outlines[0].paths)

    def _timed(self, motions: Batch) -> Sequence[Trajectory]:
        if motions.array is None:
            return motions.trajectories
        time = np.linspace(0, self.source_duration, motions.length)
        joints = self.source.joints
        if len(motions.joints) < len(joints):  # the grippers were left out
            joints = tuple(joints[column] for column in arm_columns(joints))
        return [Trajectory("curve", time, curve, joints) for curve in motions.array]

    def _observed(self, motions: Batch) -> list[Observation]:
        return [self.source.observe(item) for item in self._timed(motions)]

    def _scenes(self, observed: Sequence[Observation]) -> Array:
        """The scenes under the prior."""
        link, scenes = self.links[0], []
        for one in observed:
            if len(one.scene) == len(self.source.objects):
                scenes.append(link.prior.scenes(one.scene))
            else:
                scenes.append(self.source_placer(link.arm_map.source.measure([link.prior(one.paths[0])])[0]))
        return np.array(scenes)

    def _plan(self, paths: dict[int, Path], shared_scene: Array) -> Plan:
        first = paths[0]
        seconds = np.diff(first.part_bounds)
        seconds = np.maximum((seconds + TIMING_FLOOR) * self.time_ratios - TIMING_FLOOR, _SHORTEST * seconds)
        paths = dict(zip(paths, retimed(list(paths.values()), seconds, self.rate), strict=True))

        scene = self.target_placer(self.links[0].arm_map.target.measure([first])[0])
        scene[: len(shared_scene)] = shared_scene
        distances = cdist(keyframe_features([first]), keyframe_features([it.paths[0] for it in self.demonstrations]))
        by_arm = tuple(paths.get(index) for index in range(len(self.target.arms)))
        return Plan(by_arm, start_poses(self.target, scene), self.demonstrations[distances.argmin()])

    def with_arm_maps(self, arm_maps: Sequence[ArmMap]) -> "CellMap":
        links = (replace(link, arm_map=arm_map) for link, arm_map in zip(self.links, arm_maps, strict=True))
        return replace(self, links=tuple(links))


def keyframe_features(paths: Sequence[Path]) -> Array:
    """The poses at the keyframes that the scene decides, which are all but the start and the end, if there are any."""
    return np.array(
        [path.poses[path.keyframes[1:-1] if len(path.keyframes) > 2 else path.keyframes].ravel() for path in paths]
    )


def weighted_poses(outlines: Sequence[Path]) -> Array:
    """(n, L, POSE_SIZE), whose sums of squares are means over the phases that tell of the task."""
    weights = np.sqrt(task_weights(len(outlines[0].keyframes)))
    return np.array([path.poses for path in outlines]) * weights[:, None]


def _features(in_one_scene: Sequence[Sequence[Path]], in_own_scene: Sequence[Path]) -> Array:
    paths = [weighted_poses(outlines).reshape(len(outlines), -1) for outlines in in_one_scene]
    return np.hstack([*paths, np.sqrt(_SCENE_WEIGHT) * keyframe_features(in_own_scene)])
