"""Fitting MotionFOT: choose the prior, align, and earn the trust."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, GripperScale
from robofot.data.statistics import in_one_posture
from robofot.data.trajectory import Array
from robofot.data.warps import KNOTS, Template, shapes_of
from robofot.retarget.alignment import Rhythm, Timed, aligned, shared_events
from robofot.retarget.coupling import RELATED, UNPAIRED, Problem, Trust, free_coupling
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.joints import Candidate, JointOperators, beats_plainer, look_alike, mixed_joints, same_joints
from robofot.retarget.offsets import Given, HandPrior, telling_phases
from robofot.retarget.operator import Mixes, ShapeOperator
from robofot.retarget.pairs import regress

END_EFFECTOR, KEPT, PAIRS = "hands", "unchanged", "known pairs"
_BETTER = 0.8
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Side:
    """One set of curves, ready for fitting. Registering it is most of a fit's work, and is done once."""

    whole: Batch
    length: int
    end_effectors: EndEffectors | None

    @cached_property
    def scale(self) -> GripperScale | None:
        return GripperScale.of(GripperExamples.of(self.whole))

    @cached_property
    def grips(self) -> Array | None:
        return self.scale.states(self.whole.trajectories, self.length) if self.scale else None

    @cached_property
    def grid(self) -> Array:
        return self.whole.arm.grid(self.length)

    @cached_property
    def joints(self) -> Timed:
        return Timed.registered(self.grid, self.grips)

    @cached_property
    def poses(self) -> Timed:
        assert self.end_effectors
        return Timed.registered(self.end_effectors.poses(self.grid), self.grips)


@dataclass(frozen=True)
class Options:
    base_offset: Given
    tool_offset: Given
    trust: float | None
    n_basis: int
    max_iter: int
    seed: int
    urdfs: tuple[bytes, ...]  # of the robots that the user named


@dataclass(frozen=True, eq=False)
class Fit:
    """What was found, in joints or in hand poses."""

    prior: str
    source: Timed
    target: Timed
    operator: ShapeOperator
    matrix: Array  # (dt, ds), before any trust
    trust: Trust
    partners: np.ndarray
    mixes: Mixes | None = None
    offsets: Array | None = None  # (hands, 2, 6)
    links: tuple[tuple[int, ...], ...] = ()  # the source's hand, and the target's that follows it

    @cached_property
    def pushes(self) -> Array:
        return self.operator(self.source.shapes)

    @property
    def coupling(self) -> Array:
        return free_coupling(self.pushes, self.target.shapes, self.partners).T / len(self.partners)

    @property
    def rhythm(self) -> Rhythm:
        if self.source.template is None:
            return Rhythm.kept()
        return Rhythm.between(self.source.log_speeds, self.target.log_speeds, self.trust.overall, self.mixes)


def _trusted(
    chosen: Candidate, sides: tuple[Timed, Timed], problem: Problem, groups: np.ndarray, fixed: float | None
) -> Fit:
    if fixed is None:
        trust = Trust.earned(problem, chosen.costs, groups, flexible=chosen.name != END_EFFECTOR)
    else:
        trust = Trust.fixed(fixed, chosen.costs.shape)
    rounds = 0 if trust.overall >= RELATED else _ROUNDS
    mixes = Mixes.of(problem.source, chosen.affine.operator, in_one_posture(problem.target), rounds)
    operator = ShapeOperator.trusted(chosen.affine, problem.source, mixes, trust.local)
    return Fit(chosen.name, *sides, operator, chosen.affine.operator, trust, problem.partners, mixes)


def _unchanged(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit | None:
    """A prior that is already right is left alone."""
    columns = same_joints(source.whole.arm.joints, target.whole.arm.joints)
    if columns is None or (partners != UNPAIRED).sum() > 1 or options.trust not in (None, 1):
        return None
    if options.base_offset is not None or options.tool_offset is not None:
        return None
    if not look_alike(source.grid[..., columns], target.grid, np.random.default_rng(options.seed)):
        return None
    matrix, length = np.eye(source.grid.shape[2])[columns], source.length
    sides = [Timed(side.grid, side.grips, np.zeros((len(side.grid), KNOTS - 1)), None) for side in (source, target)]
    trust = Trust.fixed(1, (length, len(columns)))
    return Fit(KEPT, sides[0], sides[1], ShapeOperator.plain(matrix, length), matrix, trust, partners)


def _in_joints(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    columns = same_joints(source.whole.arm.joints, target.whole.arm.joints)
    ours, theirs = source.joints, target.joints
    problem = Problem(ours.shapes, theirs.shapes, partners)
    operators = JointOperators(problem, columns, options.n_basis, options.max_iter)
    theirs = aligned(ours, theirs, operators.first_guess(problem))
    problem = Problem(ours.shapes, theirs.shapes, partners)
    chosen = operators.choose(problem)
    if (partners != UNPAIRED).sum() > 1:
        fit = _from_pairs(ours, theirs, partners, chosen.affine.operator)
        return fit if options.trust is None else _at_fixed_trust(fit, options.trust)
    mix = partial(mixed_joints, chosen.affine.operator)
    if len(partners) > 1:
        retimed, again = target.joints, Problem(ours.shapes, target.joints.shapes, partners)
        for _ in range(2):
            retimed = aligned(ours, target.joints, mix(again))
            again = Problem(ours.shapes, retimed.shapes, partners)
        if beats_plainer(mixed := Candidate.of("mixed joints", mix, again), again, chosen):
            chosen, theirs, problem = mixed, retimed, again
    return _trusted(chosen, (ours, theirs), problem, np.arange(problem.target.shape[2]), options.trust)


def _from_pairs(source: Timed, target: Timed, partners: np.ndarray, prior: Array) -> Fit:
    """Pairs that were recorded together share their clock. Those that were repeated share only their shape."""
    known, fits = partners != UNPAIRED, []
    for ours, theirs in ((source.as_recorded(), target.as_recorded()), (source, target)):
        shown = theirs.shapes[known]
        operator, predicted = regress(ours.shapes[partners[known]], shown, prior)
        own = shown.var(axis=0) * (len(shown) / (len(shown) - 1)) ** 2
        trust = Trust.explained(((predicted - shown) ** 2).mean(axis=0), own)
        fit = Fit(PAIRS, ours, theirs, operator, operator.effective_matrix(ours.shapes), trust, partners)
        fits.append((_shape_error(predicted, shown, target.smoothing), fit))
    return fits[1][1] if fits[1][0] < _BETTER * fits[0][0] else fits[0][1]


def _at_fixed_trust(fit: Fit, value: float) -> Fit:
    trust, source = Trust.fixed(value, fit.trust.local.shape), fit.source.shapes
    mixes = Mixes.of(source, fit.matrix, in_one_posture(fit.target.shapes))
    return replace(fit, operator=fit.operator.faded(source, mixes, trust.local), trust=trust)


def _shape_error(predicted: Array, real: Array, smoothing: float) -> float:
    """The mean square error that no retiming of the predictions takes away."""
    errors = []
    for guess, truth in zip(predicted[:10, None], real[:10, None], strict=True):
        retimed = shapes_of(guess, Template.of_shapes(truth, None, smoothing).log_speeds(guess, None))
        errors.append(min(np.mean((it - truth) ** 2) for it in (guess, retimed)))
    return float(np.mean(errors))


def _in_hands(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    assert target.end_effectors
    ours, theirs = source.poses, target.poses
    problem = Problem(ours.shapes, theirs.shapes, partners)
    prior, weights = (
        HandPrior.of(problem, options.base_offset, options.tool_offset),
        telling_phases(source.length, np.zeros(0)),
    )
    for _ in range(2):
        theirs = aligned(ours, target.poses, prior.fit(weights, problem))
        problem = Problem(ours.shapes, theirs.shapes, partners)
        weights = telling_phases(source.length, shared_events(ours, theirs))
    chosen = Candidate.of(END_EFFECTOR, partial(prior.fit, weights), problem)
    fit = _trusted(chosen, (ours, theirs), problem, target.end_effectors.groups, options.trust)
    return replace(fit, offsets=np.array([it.numbers for it in prior.offsets(problem, weights)]), links=prior.links)


def fit_motions(source: Side, target: Side, partners: np.ndarray, options: Options) -> Fit:
    """With both robots known the hand is followed, unless only the joints turn out to be related."""
    robots = [side.end_effectors.robot for side in (source, target) if side.end_effectors]
    differ = len(set(robots)) == 2 or len(set(options.urdfs)) == 2  # two URDFs may share a file name
    if not differ and (kept := _unchanged(source, target, partners, options)):
        return kept
    if len(robots) < 2:
        return _in_joints(source, target, partners, options)
    by_hand = _in_hands(source, target, partners, options)
    expected = options.urdfs or differ
    if options.base_offset is not None or options.tool_offset is not None or options.trust is not None:
        return by_hand
    if expected and by_hand.trust.overall >= RELATED:
        return by_hand
    by_joint = _in_joints(source, target, partners, options)
    bar = max(RELATED, by_hand.trust.overall + 0.3) if expected else by_hand.trust.overall - 0.1
    return by_joint if by_joint.trust.overall >= bar else by_hand
