"""Fitting a map between two cells, and validating it on left-out demonstrations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

from robofot._memo import remembered
from robofot.data.batch import Batch, evenly_spaced
from robofot.data.grippers import GripperExamples
from robofot.data.trajectory import Array, interpolate
from robofot.errors import listing
from robofot.fot.base import spread_ratio
from robofot.retarget.cell.arm_map import ArmMap, Outlines, spread_gains
from robofot.retarget.cell.deformation import Deformation
from robofot.retarget.cell.events import GRASP, NO_OBJECT, PUSH, VISIT, Arm
from robofot.retarget.cell.keyframes import KeyframeModel, usual_rotations
from robofot.retarget.cell.learning import learn_cell, with_visits
from robofot.retarget.cell.mapping import TIMING_FLOOR, CellMap, Link, Placer, SceneMap, weighted_poses
from robofot.retarget.cell.objects import ObjectPairs
from robofot.retarget.cell.observation import Cell, Observation
from robofot.retarget.cell.paths import STEPS, task_weights
from robofot.retarget.cell.prior import Gap, Prior, significant_shift
from robofot.retarget.coupling import UNPAIRED, Problem, folds, with_partners
from robofot.retarget.end_effector import ROTATION_SCALE, EndEffectors, mean_angle, out_of_reach, wrapped
from robofot.retarget.offsets import GivenOffset
from robofot.retarget.transport import PartialTransport

_MAX_STORED = 8  # demonstrations that a map keeps, for their postures, grippers and objects
_TRIED = 6  # source motions that are mapped, to see whether the target can follow them
_MAX_VALIDATING = 20  # source motions with which held-out demonstrations are compared
_TIMING_SIGMAS = 2  # standard errors from which a part's duration becomes the target's
_PRECISION = 0.1  # of the demonstrations' travel: a held-out error below this is as good as none


@dataclass(frozen=True, eq=False)
class CellFit:
    """A map between two cells, with what it was fitted to and how far it can be trusted."""

    map: CellMap
    source: list[Outlines]  # for each link
    target: list[Outlines]
    target_rows: list[int]  # of the demonstrations that were used
    similarity: float  # how much of the demonstrations' way between their keyframes the source's way explains
    validity: Array  # (L,) from 0 to 1: whether held-out demonstrations are predicted as well as by the others
    reachable: bool  # whether the target can follow most mapped motions
    notices: tuple[str, ...]
    doubts: tuple[str, ...]  # what the recordings cannot settle

    @property
    def trust(self) -> float:
        return self.similarity * float(task_weights(len(self.map.target.arms[0].kinds)) @ self.validity)

    @property
    def has_keyframes(self) -> bool:
        """Whether there are any between the start and the end."""
        return len(self.map.target.arms[0].kinds) > 2

    @property
    def demonstration_features(self) -> Array:
        return self.map.target_features(self.target)

    @property
    def travel(self) -> float:
        return _travel(self.target[0])

    @cached_property
    def mapped(self) -> Outlines:
        """The first arm's mapped outlines."""
        source = self.source[0]
        scenes = self.map.scene_map(source.scenes)
        return Outlines(self.map.links[0].arm_map(source.paths, source.scenes, scenes), scenes)

    @property
    def spread_ratio(self) -> float:
        """The spread of the mapped outlines over that of the demonstrations'."""
        mapped, shown = (np.array([path.poses.ravel() for path in it.paths]) for it in (self.mapped, self.target[0]))
        return spread_ratio(mapped, shown)

    @property
    def keyframe_shifts(self) -> Array:
        """How far the first arm's keyframes are from where the prior puts them, (n, K, 3)."""
        before, after = (self.map.links[0].arm_map.source.measure(it.paths) for it in (self.source[0], self.mapped))
        return (after - before)[..., :3]


def fit_cells(
    source: Batch,
    target: Batch,
    end_effectors: tuple[EndEffectors, EndEffectors],
    objects: ObjectPairs,
    partners: np.ndarray,
    offsets: tuple[GivenOffset, GivenOffset],
) -> CellFit | None:
    """`offsets` are the base's and the tool's, if the user gave them. None if either set has no usable recording."""
    ours, theirs, notices, doubts = _both_cells(source, target, end_effectors, objects)
    (source_rows, motions), (target_rows, demonstrations) = ours.observe_regular(source), theirs.observe_regular(target)
    if not motions or not demonstrations:
        return None
    if odd := [item.name for row, item in enumerate(target.trajectories) if row not in target_rows]:
        notices.append(odd_demonstrations(odd))
    partners = np.array([source_rows.index(it) if it in source_rows else UNPAIRED for it in partners[target_rows]])
    shared, (base, tool) = len(ours.objects), offsets
    if shared and tool is not None:  # where objects are held, they show both tools' positions
        tool = (0, 0, 0, *tool[3:])

    pairs, ours_by_link, theirs_by_link, priors = _arm_pairs(ours, theirs), [], [], []
    target_scenes = np.array([it.scene for it in demonstrations])
    for leader, follower in pairs:
        outlines = [it.paths[leader].outline() for it in motions]
        shown = [it.paths[follower].outline() for it in demonstrations]
        priors.append(prior := Prior.fit(outlines, shown, partners, base, tool))
        scenes = priors[0].scenes(np.array([it.scene for it in motions]))
        ours_by_link.append(Outlines(list(map(prior, outlines)), scenes))
        theirs_by_link.append(Outlines(shown, target_scenes[:, :shared]))

    arms = [_with_shared_objects(theirs.arms[follower], shared) for _, follower in pairs]
    learner = _Learner.of(arms, ours_by_link, theirs_by_link, partners)
    scene_map, arm_maps = learner.keyframes(np.arange(len(demonstrations)))
    rotations = arm_maps[0].source.rotations
    without_residual = CellMap(
        source=ours,
        target=theirs,
        links=tuple(Link(*pair, prior, arm_map) for pair, prior, arm_map in zip(pairs, priors, arm_maps, strict=True)),
        scene_map=scene_map,
        source_placer=_placer(arms[0], ours_by_link[0], rotations),
        target_placer=_placer(theirs.arms[0], Outlines(theirs_by_link[0].paths, target_scenes), rotations),
        demonstrations=tuple(demonstrations[row] for row in evenly_spaced(len(demonstrations), _MAX_STORED)),
        time_ratios=_time_ratios(motions, demonstrations, partners),
        rate=target.rate,
        source_duration=float(np.median(source.durations)),
    )
    fitted, coupling = learner.with_residual(without_residual)
    similarity = _similarity(arm_maps[0], ours_by_link[0], theirs_by_link[0], coupling)
    tried = source.take([source_rows[row] for row in evenly_spaced(len(source_rows), _TRIED)])
    errors = np.array(
        [it.tracking_errors for it in fitted.map(tried, GripperExamples.none(theirs.joints), np.zeros(1))]
    )
    reachable = bool(out_of_reach(errors).mean() <= 0.5)
    return CellFit(
        fitted,
        ours_by_link,
        theirs_by_link,
        target_rows,
        similarity,
        learner.validity(),
        reachable,
        tuple(notices),
        tuple(doubts),
    )


def odd_demonstrations(names: Sequence[str]) -> str:
    return f"Not used, for grasping and releasing unlike the other demonstrations: {listing(names, 5)}."


@remembered
def _source_cell(source: Batch, end_effectors: EndEffectors, names: tuple[str, ...]) -> tuple[Cell, list[str]]:
    return learn_cell(source, end_effectors, names, "source")


def _both_cells(
    source: Batch, target: Batch, end_effectors: tuple[EndEffectors, EndEffectors], objects: ObjectPairs
) -> tuple[Cell, Cell, list[str], list[str]]:
    """The source's and the target's cell, with the same keyframes; notices; and what cannot be settled."""
    theirs, notices = learn_cell(target, end_effectors[1], objects.target, "target", visits=False)
    ours, more = _source_cell(source, end_effectors[0], tuple(objects.source) if theirs.objects else ())
    theirs = with_visits(theirs, target.trajectories, ours.arms[0].visited)
    arms = [(ours.arms[leader], theirs.arms[follower]) for leader, follower in _arm_pairs(ours, theirs)]
    if all(own.kinds == other.kinds for own, other in arms):
        return ours, theirs, notices + more, [it.frame.doubt for it in (ours, theirs) if it.frame and it.frame.doubt]

    doubts = []
    for own, other in arms:
        if own.kinds != other.kinds and own.carries and other.carries:
            doubts.append(
                f"the source's keyframes are {listing(own.kinds)}, and the target's {listing(other.kinds)}, so grasps "
                "cannot be matched. Check `gripper_open`, and that both sets show the whole task"
            )
    if theirs.objects:
        notices = ["The mapped motions have no objects: the source does not grasp and release as the target does."]
    ours, theirs = (
        replace(cell.without_objects(), arms=tuple(arm.with_only_its_ends() for arm in cell.arms))
        for cell in (ours, theirs)
    )
    return ours, theirs, notices, doubts


def _arm_pairs(source: Cell, target: Cell) -> list[tuple[int, int]]:
    """Two arms go with two in order, and otherwise the busiest with the busiest."""
    pairs = [(0, 0)]
    if len(source.arms) == len(target.arms) > 1:
        leaders = {arm.end_effector: index for index, arm in enumerate(source.arms)}
        if leaders.keys() == {arm.end_effector for arm in target.arms}:
            pairs = [(leaders[arm.end_effector], index) for index, arm in enumerate(target.arms)]
    return pairs


def _with_shared_objects(arm: Arm, shared: int) -> Arm:
    return replace(arm, subjects=tuple(subject if subject < shared else NO_OBJECT for subject in arm.subjects))


def _placer(arm: Arm, outlines: Outlines, rotations: Array) -> Placer:
    model = KeyframeModel.fit(arm, outlines.paths, outlines.scenes, rotations)
    references = [rule.reference for rule in model.positions]
    followed = tuple(references.index(it) if it in references else -1 for it in range(outlines.scenes.shape[1]))
    keyframes = model.measure(outlines.paths)
    typical = int(np.linalg.norm((keyframes - keyframes.mean(axis=0)).reshape(len(keyframes), -1), axis=1).argmin())
    return Placer(outlines.scenes[typical], followed, keyframes[typical])


def _time_ratios(source: Sequence[Observation], target: Sequence[Observation], partners: np.ndarray) -> Array:
    ours, theirs = (
        np.log([np.diff(it.paths[0].part_bounds) + TIMING_FLOOR for it in side]) for side in (source, target)
    )
    gap = Gap.of(ours, theirs, partners, noise=0.02)
    return np.exp(gap.mean * (1 - (_TIMING_SIGMAS**2 * gap.variance / (gap.mean**2 + 1e-12)).clip(0, 1) ** 2))


def _travel(outlines: Outlines) -> float:
    """The mean squared distance of a motion's poses from their centre."""
    weights, poses = task_weights(len(outlines.paths[0].keyframes)), np.array([path.poses for path in outlines.paths])
    return float((weights @ (poses - (weights @ poses)[:, None]) ** 2).sum(axis=1).mean())


def _similarity(arm_map: ArmMap, source: Outlines, target: Outlines, coupling: Array) -> float:
    """A residual can turn any motion into any other, so this asks what the source explains without one.

    It is 1 less the ratio of two squared errors on the demonstrations' mean: that of the source's paths through the
    demonstrations' keyframes, and that of straight lines through them.
    """
    shifts, turns = arm_map.differences(source, target, coupling)
    # A gripper that is tilted throughout does the same task.
    weights = task_weights(len(target.paths[0].keyframes))
    turns = np.sqrt(2) * ROTATION_SCALE * (turns - (weights @ turns)[:, None])
    poses, phase = np.array([path.poses for path in target.paths]), target.paths[0].phase
    detours = poses - np.array([interpolate(phase, phase[::STEPS], own[::STEPS]) for own in poses])
    errors = np.concatenate([shifts, turns], axis=2)
    unexplained, total = (weights @ (it.mean(axis=0) ** 2).sum(axis=1) for it in (errors, detours))
    # Errors that vary more than the demonstrations do may cancel in the mean, as half turns either way would.
    unexplained += weights @ (errors.var(axis=0).sum(axis=1) - detours.var(axis=0).sum(axis=1)).clip(0)
    return float(np.clip(1 - unexplained / (total + 1e-12), 0, 1))


@dataclass(frozen=True, eq=False)
class _Learner:
    """What the source teaches, and the fit of all the rest to any of the demonstrations."""

    arms: Sequence[Arm]
    source: Sequence[Outlines]
    target: Sequence[Outlines]
    partners: np.ndarray
    models: Sequence[KeyframeModel]
    deformations: Sequence[Deformation]

    @classmethod
    def of(
        cls, arms: Sequence[Arm], source: Sequence[Outlines], target: Sequence[Outlines], partners: np.ndarray
    ) -> "_Learner":
        models = [
            KeyframeModel.fit(arm, ours.paths, ours.scenes, usual_rotations(theirs.paths))
            for arm, ours, theirs in zip(arms, source, target, strict=True)
        ]
        return cls(arms, source, target, partners, models, [Deformation.fit(ours.paths) for ours in source])

    def keyframes(self, rows: np.ndarray) -> tuple[SceneMap, list[ArmMap]]:
        """The scenes' and the keyframes' maps, from these demonstrations."""
        parts = zip(self.arms, self.models, self.deformations, self.source, self.target, strict=True)
        arm_maps = [
            ArmMap.fit(arm, model, deformation, source, target.take(rows), self.partners[rows])
            for arm, model, deformation, source, target in parts
        ]
        return self._scene_map(self.source[0].scenes, self.target[0].scenes[rows], self.partners[rows]), arm_maps

    def _scene_map(self, source: Array, target: Array, partners: np.ndarray) -> SceneMap:
        means, shifts, gains = (np.zeros(source.shape[1:]) for _ in range(3))
        touched = {
            it
            for arm in self.arms
            for kind, it in zip(arm.kinds, arm.subjects, strict=True)
            if kind in (GRASP, PUSH, VISIT)
        }
        for index, (ours, theirs) in enumerate(zip(source.swapaxes(0, 1), target.swapaxes(0, 1), strict=True)):
            means[index] = *ours[:, :3].mean(axis=0), mean_angle(ours[:, 3])
            shifts[index] = significant_shift(ours, theirs, partners)
            shifts[index, 2] = theirs[:, 2].mean() - means[index, 2]  # it rests on the target's table
            turned = [np.column_stack([it[:, :3], wrapped(it[:, 3] - mean_angle(it[:, 3]))]) for it in (ours, theirs)]
            # The source shows where an object may lie, but one that no demonstration varies may be bolted down.
            narrowed = spread_gains(*turned)
            bolted = index not in touched and narrowed[0] < 1 / 3
            gains[index] = narrowed if bolted else (1, 1, narrowed[2], 1)
            if bolted:
                shifts[index, :2] = theirs[:, :2].mean(axis=0) - means[index, :2]
        return SceneMap(means, shifts, gains)

    def with_residual(self, unfinished: CellMap) -> tuple[CellMap, Array]:
        """Alternate between the transport plan and the residual, which starts at 0. Returns the last plan too."""
        target = self.target
        fitted, shown = unfinished, unfinished.target_features(target)
        for _ in range(2):
            costs = cdist(fitted.source_features(self.source), shown, "sqeuclidean")
            transport = PartialTransport.calibrated(costs, _travel(target[0]))
            coupling = with_partners(transport.plan(costs).T + 1e-300, self.partners).T
            sides = zip(unfinished.links, self.source, target, strict=True)
            fitted = fitted.with_arm_maps(
                [link.arm_map.with_residual(ours, theirs, coupling) for link, ours, theirs in sides]
            )
        return fitted, coupling

    def validity(self) -> Array:
        """At each phase, the held-out error of the other demonstrations over that of the mapped source, at most 1."""
        shown = self.target[0]
        poses, errors = np.array([path.poses for path in shown.paths]), []
        source = self.source[0].take(evenly_spaced(len(self.source[0].paths), _MAX_VALIDATING))
        for training, held_out in folds(len(poses)):
            scene_map, (arm_map, *_) = self.keyframes(training)
            even = np.ones((len(source.paths), len(training)))
            arm_map = arm_map.with_residual(source, shown.take(training), even)
            scene = scene_map.means + scene_map.shifts
            mapped, real = (
                arm_map.mapped_to(scene, source, arm_map.gains),
                arm_map.moved_to(scene, shown.take(held_out)),
            )
            distances = cdist(*(weighted_poses(paths).reshape(len(paths), -1) for paths in (real, mapped)))
            errors += [
                (path.poses - mapped[row].poses) ** 2 for path, row in zip(real, distances.argmin(axis=1), strict=True)
            ]
        by_others = Problem(poses, poses, np.full(len(poses), UNPAIRED)).target_only_costs().sum(axis=1)
        allowed = gaussian_filter1d(by_others, STEPS / 5, mode="nearest") + _PRECISION**2 * _travel(shown)
        by_map = gaussian_filter1d(np.mean(errors, axis=0).sum(axis=1), STEPS / 5, mode="nearest")
        return np.minimum(allowed / (by_map + 1e-12), 1)
