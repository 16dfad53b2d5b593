"""Fitting MotionFOT: align the two sets in time, choose the prior, and estimate the trust."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.statistics import in_one_posture
from robofot.data.stillness import activity
from robofot.data.trajectory import Array
from robofot.data.warps import Template, shapes_of
from robofot.fot.operator import Affine
from robofot.retarget.alignment import SpeedMap, WarpedSet, align_target, shared_events
from robofot.retarget.coupling import RELATED, UNPAIRED, Problem, Trust
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.joints import (
    Candidate,
    JointOperators,
    indistinguishable,
    mixed_joints,
    mixing_is_justified,
    same_joints,
)
from robofot.retarget.offsets import EndEffectorPrior, GivenOffset, phase_weights
from robofot.retarget.operator import DemoBlend, ShapeOperator, regress_pairs

END_EFFECTOR, UNCHANGED, KNOWN_PAIRS = "hands", "unchanged", "known pairs"  # public values of `MotionFOT.prior_`
_ALIGNMENT_ROUNDS = 2  # alternations between the operator and the time alignment
_ASSIGNMENT_ROUNDS = 5  # that refine the blend of demonstrations, for a source that is not related
_WARPED_ERROR_RATIO = 0.8  # pairs are time-warped only if that brings the held-out error under this fraction
_MAX_SCORED_PAIRS = 10  # on which that error is measured
_JOINTS_LEAD = 0.3  # the extra trust that joints need, when the user named a robot or the robots differ
_JOINTS_SLACK = 0.1  # the trust that they may lack, when both sides were only recognised as the same robot


@dataclass(frozen=True, eq=False)
class Side:
    """The source or the target, resampled for fitting. Registration is most of a fit's work, so it is cached."""

    batch: Batch
    length: int
    end_effectors: EndEffectors | None

    @cached_property
    def gripper_scale(self) -> GripperScale | None:
        return GripperScale.of(self.batch, self.end_effectors.robot if self.end_effectors else None)

    @cached_property
    def gripper_states(self) -> Array | None:
        return self.gripper_scale.states(self.batch.trajectories, self.length) if self.gripper_scale else None

    @cached_property
    def grid(self) -> Array:
        return self.batch.arm.grid(self.length)

    @cached_property
    def joints(self) -> WarpedSet:
        return WarpedSet.registered(self.grid, self.gripper_states)

    @cached_property
    def poses(self) -> WarpedSet:
        assert self.end_effectors
        return WarpedSet.registered(self.end_effectors.poses(self.grid), self.gripper_states)


@dataclass(frozen=True)
class Options:
    """MotionFOT's settings."""

    base_offset: GivenOffset
    tool_offset: GivenOffset
    trust: float | None
    n_basis: int
    max_iter: int
    seed: int
    urdfs: tuple[str, ...]  # digests, of the robots that the user named

    @property
    def has_offset(self) -> bool:
        return self.base_offset is not None or self.tool_offset is not None

    def robots_differ(self, source: Side, target: Side) -> bool:
        robots = {side.end_effectors.robot for side in (source, target) if side.end_effectors}
        return len(robots) == 2 or len(set(self.urdfs)) == 2  # two URDFs may share a file name


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of fitting, in joints or in end-effector poses."""

    prior: str
    source: WarpedSet
    target: WarpedSet
    operator: ShapeOperator
    affine: Affine  # the operator before weighting by trust; for known pairs, its closest approximation
    trust: Trust
    partners: np.ndarray
    blend: DemoBlend | None = None
    offsets: Array | None = None  # (links, 2, 6)
    links: tuple[tuple[int, ...], ...] = ()  # a source end effector, and the target's that follows it

    @cached_property
    def mapped_shapes(self) -> Array:
        return self.operator(self.source.shapes)

    @property
    def speed_map(self) -> SpeedMap:
        if self.source.template is None:
            return SpeedMap.identity()
        return SpeedMap.between(self.source.log_speeds, self.target.log_speeds, self.trust.overall, self.blend)


def fit_motions(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    """Choose the prior and fit it. With both robots known, the end effector is followed unless joints do better."""
    robots_differ = options.robots_differ(source, target)
    unchanged = None if robots_differ else _fit_unchanged(source, target, partners, options)
    if unchanged:
        return unchanged
    if not source.end_effectors or not target.end_effectors:
        return _fit_joints(source, target, partners, options)
    by_pose = _fit_end_effectors(source, target, partners, options)
    poses_preferred = bool(options.urdfs) or robots_differ
    if options.has_offset or options.trust is not None or (poses_preferred and by_pose.trust.overall >= RELATED):
        return by_pose
    by_joint = _fit_joints(source, target, partners, options)
    if poses_preferred:
        needed = max(RELATED, by_pose.trust.overall + _JOINTS_LEAD)
    else:
        needed = by_pose.trust.overall - _JOINTS_SLACK
    return by_joint if by_joint.trust.overall >= needed else by_pose


def _fit_unchanged(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit | None:
    """The identity, if the settings allow it and the two sets are indistinguishable."""
    columns = same_joints(source.batch.arm.joints, target.batch.arm.joints)
    if columns is None or _has_pairs(partners) or options.trust not in (None, 1) or options.has_offset:
        return None
    if not indistinguishable(source.grid[..., columns], target.grid, np.random.default_rng(options.seed)):
        return None
    matrix = np.eye(source.grid.shape[2])[columns]
    return Fit(
        UNCHANGED,
        WarpedSet.unwarped(source.grid, source.gripper_states),
        WarpedSet.unwarped(target.grid, target.gripper_states),
        ShapeOperator.constant(matrix, source.length),
        Affine(matrix, np.zeros(len(columns))),
        Trust.fixed(1, (source.length, len(columns))),
        partners,
    )


def _fit_end_effectors(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    assert target.end_effectors
    problem = Problem(source.poses.shapes, target.poses.shapes, partners)
    prior = EndEffectorPrior.of(problem, options.base_offset, options.tool_offset)
    weights = phase_weights(source.length, np.zeros(0))
    for _ in range(_ALIGNMENT_ROUNDS):
        aligned = align_target(source.poses, target.poses, prior.fit(weights, problem))
        problem = replace(problem, target=aligned.shapes)
        weights = phase_weights(source.length, shared_events(source.poses, aligned))
    chosen = Candidate.of(END_EFFECTOR, partial(prior.fit, weights), problem)
    fit = _with_trust(chosen, source.poses, aligned, problem, target.end_effectors.groups, options.trust)
    offsets = np.array([it.xyz_rpy for it in prior.offsets(weights, problem)])
    return replace(fit, offsets=offsets, links=prior.links)


def _fit_joints(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    columns = same_joints(source.batch.arm.joints, target.batch.arm.joints)
    unaligned = Problem(source.joints.shapes, target.joints.shapes, partners)
    operators = JointOperators(unaligned, columns, options.n_basis, options.max_iter)
    aligned = align_target(source.joints, target.joints, operators.first_guess(unaligned))
    problem = replace(unaligned, target=aligned.shapes)
    chosen = operators.choose(problem)
    if _has_pairs(partners):
        return _fit_pairs(source.joints, aligned, partners, chosen.affine.operator, options.trust)
    if len(partners) > 1:
        # A full matrix changes the mapped shapes, so it gets its own time alignment.
        fit_mixed, mixed_problem = partial(mixed_joints, chosen.affine.operator), unaligned
        for _ in range(_ALIGNMENT_ROUNDS):
            realigned = align_target(source.joints, target.joints, fit_mixed(mixed_problem))
            mixed_problem = replace(unaligned, target=realigned.shapes)
        mixed = Candidate.of("mixed joints", fit_mixed, mixed_problem)
        if mixing_is_justified(mixed, chosen, mixed_problem):
            chosen, aligned, problem = mixed, realigned, mixed_problem
    return _with_trust(chosen, source.joints, aligned, problem, np.arange(problem.target.shape[2]), options.trust)


def _with_trust(
    chosen: Candidate, source: WarpedSet, target: WarpedSet, problem: Problem, groups: np.ndarray, fixed: float | None
) -> Fit:
    """Weight the chosen operator against a blend of the demonstrations, by the estimated or the `fixed` trust."""
    if fixed is None:
        trust = Trust.from_costs(problem, chosen.costs, groups, flexible=chosen.name != END_EFFECTOR)
    else:
        trust = Trust.fixed(fixed, chosen.costs.shape)
    if fixed is None and trust.overall < RELATED:
        # Such a source fits here and there by chance, and must not move what the demonstrations hold still.
        local = trust.local.clip(0, trust.overall / RELATED) * activity(problem.target).max(axis=0)
        trust = replace(trust, local=local)
    rounds = 0 if trust.overall >= RELATED else _ASSIGNMENT_ROUNDS
    blend = DemoBlend.of(problem.source, chosen.affine.operator, in_one_posture(problem.target), rounds)
    operator = ShapeOperator.from_affine(chosen.affine, problem.source, blend, trust.local)
    return Fit(chosen.name, source, target, operator, chosen.affine, trust, problem.partners, blend)


def _has_pairs(partners: np.ndarray) -> bool:
    """Whether there are enough known pairs for regression."""
    return bool((partners != UNPAIRED).sum() > 1)


def _fit_pairs(source: WarpedSet, target: WarpedSet, partners: np.ndarray, prior: Array, fixed: float | None) -> Fit:
    """Pairs that were recorded together share their timing, and repeated ones only their shape, so both are tried."""
    paired, smoothing = partners != UNPAIRED, target.smoothing

    def regress(source: WarpedSet, target: WarpedSet) -> tuple[Fit, float]:
        demos = target.shapes[paired]
        operator, predicted = regress_pairs(source.shapes[partners[paired]], demos, prior)
        matrix, trust = operator.effective_matrix(source.shapes), Trust.from_pairs(predicted, demos)
        affine = Affine(matrix, target.shapes.mean(axis=(0, 1)) - matrix @ source.shapes.mean(axis=(0, 1)))
        fit = Fit(KNOWN_PAIRS, source, target, operator, affine, trust, partners)
        return fit, _shape_error(predicted, demos, smoothing)

    recorded, recorded_error = regress(*(WarpedSet.unwarped(it.curves, it.gripper_states) for it in (source, target)))
    warped, warped_error = regress(source, target)
    fit = warped if warped_error < _WARPED_ERROR_RATIO * recorded_error else recorded
    if fixed is None:
        return fit
    trust = Trust.fixed(fixed, fit.trust.local.shape)
    blend = DemoBlend.of(fit.source.shapes, fit.affine.operator, in_one_posture(fit.target.shapes))
    return replace(fit, operator=fit.operator.with_fallback(fit.source.shapes, blend, trust.local), trust=trust)


def _shape_error(predicted: Array, real: Array, smoothing: float) -> float:
    """The mean squared error that remains after time-warping each prediction onto its demonstration."""
    errors = []
    for guess, truth in zip(predicted[:_MAX_SCORED_PAIRS, None], real[:_MAX_SCORED_PAIRS, None], strict=True):
        warped = shapes_of(guess, Template.of_shapes(truth, None, smoothing).log_speeds(guess, None))
        errors.append(min(np.mean((guess - truth) ** 2), np.mean((warped - truth) ** 2)))
    return float(np.mean(errors))
