"""The operator between two sets of joints: the simplest that left-out demonstrations bear out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist, squareform

from robofot.curves.batch import resample_grid
from robofot.curves.trajectory import Array, numbered_joints
from robofot.transport.motion.coupling import Problem, free_coupling, with_partners
from robofot.transport.motion.gains import Cloud, Gains, cosines, fit_gains
from robofot.transport.motion.matching import match_joints, size_ratio
from robofot.transport.solver.operator import Affine, Moments, OperatorStep

_BETTER = 0.8  # of a simpler operator's left-out cost, that a freer one must stay under
_MUCH_BETTER = 0.55
_RIDGE = 0.01  # of the source's variance
_LEVEL, _SHUFFLES = 0.01, 1000
_MIXING_STEPS = 5
Fit = Callable[[Problem], Affine]


@dataclass(frozen=True, eq=False)
class Candidate:
    """One kind of operator: how to fit it, its fit to all the demonstrations, and its left-out costs (T, dt)."""

    name: str
    fit: Fit
    affine: Affine
    costs: Array

    @classmethod
    def of(cls, name: str, fit: Fit, problem: Problem) -> "Candidate":
        return cls(name, fit, fit(problem), problem.left_out_costs(fit))


def cost_ratio(costs: Array, others: Array) -> float:
    """The geometric mean over the joints, so that no lively joint decides alone. Still joints have little say."""
    ours, theirs = costs.mean(axis=0), others.mean(axis=0)
    floor = 0.02 * min(ours.mean(), theirs.mean()) + 1e-300
    return float(np.exp(np.mean(np.log(ours + floor) - np.log(theirs + floor))))


def same_joints(source: Sequence[str], target: Sequence[str]) -> np.ndarray | None:
    """The source's column for each target joint: by name, or else in order where there are as many."""
    numbered = numbered_joints(len(source)) == tuple(source) and numbered_joints(len(target)) == tuple(target)
    if set(target) <= set(source) and not (numbered and len(source) != len(target)):
        return np.array([source.index(name) for name in target])
    return np.arange(len(source)) if len(source) == len(target) else None


def look_alike(source: Array, target: Array, rng: np.random.Generator) -> bool:
    """Whether there are enough (n, T, d) curves to tell two sets apart, and two permutation tests cannot.

    One takes the energy distance as it is. The other counts each joint and time by its own spread.
    """
    pooled, count = resample_grid(np.concatenate([source, target]), 25), len(target)
    if len(source) < max(count, 10) or len(source) * count < 40:
        return False
    labels = np.r_[np.full(len(source), -1 / len(source)), np.full(count, 1 / count)]
    shuffled = np.vstack([labels, rng.permuted(np.tile(labels, (_SHUFFLES, 1)), axis=1)])
    spread = pooled.std(axis=0)
    for points in (pooled, pooled / (spread + 0.05 * spread.mean() + 1e-300)):
        distances = -((shuffled @ squareform(pdist(points.reshape(len(points), -1)))) * shuffled).sum(axis=1)
        if np.mean(distances[1:] > distances[0] + 1e-12) < _LEVEL:
            return False
    return True


def mixed_joints(prior: Array, problem: Problem) -> Affine:
    """FOT with one full operator for all times: every sample of every demonstration is a point."""
    target = problem.target.reshape(-1, problem.target.shape[2])
    mass = np.full(len(target), 1 / len(target))
    moments = Moments(mass, mass, target / len(target))
    coupling: Array = np.full((len(problem.target), len(problem.source)), 1.0)
    for _ in range(_MIXING_STEPS):
        points = np.tensordot(with_partners(coupling, problem.partners), problem.source, axes=1).reshape(
            len(target), -1
        )
        affine = OperatorStep(points, prior, _RIDGE * points.var(axis=0).mean(), intercept=True)(moments)
        coupling = free_coupling(affine(problem.source), problem.target)
    return affine


class JointOperators:
    """The candidates for one pair of sets."""

    def __init__(self, problem: Problem, columns: np.ndarray | None, n_basis: int, max_iter: int) -> None:
        self.columns, self.n_basis, self.max_iter = columns, n_basis, max_iter
        self.source, self.joints = Cloud(cosines(problem.source, n_basis)), problem.source.shape[2]
        self.usual_gain = size_ratio(self.source.features, cosines(problem.target, n_basis))

    def _gains(self, problem: Problem, columns: np.ndarray, start: Array, free: bool = True) -> Gains:
        target, usual = cosines(problem.target, self.n_basis), self.usual_gain if free else None
        return fit_gains(self.source, target, problem.partners, columns, start, usual, self.max_iter)

    def _in_place(self, columns: np.ndarray) -> dict[str, Fit]:
        ones = np.ones(len(columns))
        return {
            "same joints": lambda _: Affine(np.eye(self.joints)[columns], 0 * ones),
            "shifted joints": lambda part: self._gains(part, columns, ones, free=False).affine(self.joints),
            "scaled joints": lambda part: self._gains(part, columns, self.usual_gain * ones).affine(self.joints),
        }

    def _matched(self, problem: Problem) -> Fit:
        target = cosines(problem.target, self.n_basis)
        found = match_joints(self.source.features, target, self.usual_gain, lambda *start: self._gains(problem, *start))
        likely = [(share, gains) for share, gains in found[:4] if share > 0.05 * found[0][0]]
        shares = np.array([share for share, _ in likely]) / sum(share for share, _ in likely)

        def fit(part: Problem) -> Affine:
            each = [self._gains(part, gains.columns, gains.gains).affine(self.joints) for _, gains in likely]
            return Affine(np.tensordot(shares, [it.operator for it in each], 1), shares @ [it.intercept for it in each])

        return fit

    def first_guess(self, problem: Problem) -> Affine:
        """Good enough to align the two sets by."""
        matched = self._matched(problem)(problem)
        if self.columns is None:
            return matched
        shifted = self._in_place(self.columns)["shifted joints"](problem)
        costs = [problem.costs(affine(problem.source)) for affine in (matched, shifted)]
        return matched if cost_ratio(*costs) < _BETTER else shifted

    def choose(self, problem: Problem) -> Candidate:
        fits = {} if self.columns is None else self._in_place(self.columns)
        fits["matched joints"] = self._matched(problem)
        best, *others = (Candidate.of(name, fit, problem) for name, fit in fits.items())
        for other in others:
            best = other if cost_ratio(other.costs, best.costs) < _BETTER else best
        return best


def beats_plainer(mixed: Candidate, problem: Problem, plainer: Candidate) -> bool:
    """A full operator can draw almost any mean motion, so it must clearly beat the demonstrations themselves too."""
    return max(cost_ratio(mixed.costs, costs) for costs in (plainer.costs, problem.own_costs())) < _MUCH_BETTER
