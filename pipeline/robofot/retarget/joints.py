"""Operators between two sets of joints, and the choice of the simplest that held-out demonstrations support.

Most have a gain and an offset for each joint, y = g·x + b. These are fitted by expectation-maximisation, as for a
mixture with one component at each source motion x_l. It alternates between them and a coupling π to minimise

    Σ π_lk ρ(‖(y_k − b)/g − x_l‖) + Σ π log π + the log-volume of g + a prior on log g.

Only the demonstrations' marginal of π is fixed, so π is a softmax, and no transport solver is needed. The norm is the
source's Mahalanobis norm on a few cosine coefficients per joint, so what all source motions share counts most. ρ is
the Student-t loss, which resists an odd demonstration. The log-volume keeps the gains from shrinking the cost away.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.fft import dct
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import logsumexp, softmax

from robofot.data.trajectory import Array, numbered_joints, resample_grid
from robofot.fot.operator import Affine, Moments, OperatorStep
from robofot.retarget.coupling import UNPAIRED, Problem, free_coupling, with_partners

# Choosing between operators
_SIMPLER_COST_RATIO = 0.8  # a more flexible operator must bring the held-out cost under this fraction
_MIXED_COST_RATIO = 0.55  # the same for a full matrix, which can reproduce almost any mean motion
_COST_FLOOR = 0.02  # of the mean cost; it keeps joints that hardly move from deciding
# The permutation tests
_TEST_LEVEL, _PERMUTATIONS, _TEST_SAMPLES = 0.01, 1000, 25
_LARGEST_LEVEL = 0.003
_MIN_TEST_MOTIONS, _MIN_TEST_PAIRS = 10, 40  # with fewer, the tests could not detect a difference
_TEST_SPREAD_FLOOR = 0.05  # of the mean spread, when each joint and time is standardised
# The full matrix
_MIXING_RIDGE, _MIXING_STEPS = 0.01, 5  # the ridge is a fraction of the source's variance
# The mixture model
_STUDENT_DOF = 5.0
_TEMPERING = 0.15  # of the log-likelihood: the coefficients of a few motions are far from independent
_LOG_GAIN_PRIOR = 0.4  # the standard deviation of the prior on a gain's logarithm
_CENTRE_SHRINKAGE = 0.8  # components keep this much of their deviation from the mean; the rest becomes their variance
_INVERSE_TEMPERATURE = 0.3  # of the softmax that gives the coupling
_STEP_TOLERANCE = 1e-2  # in whitened coefficients
_COVARIANCE_STEPS = 4  # of reweighting, for a robust covariance
_VARIANCE_FLOOR = 0.05**2  # of the mean variance
_MIN_VARIANCE_PER_TRAVEL = 0.01  # a few motions may vary far less than their joints move
_MIN_BLOCK_SHRINKAGE, _MIN_DIAGONAL_SHRINKAGE = 0.3, 0.1  # of a covariance
# Matching joints
_LOG_GAINS = np.linspace(-3, 3, 25) * _LOG_GAIN_PRIOR  # the grid for scoring single joints
_MAX_MATCHING_DEMOS = 20  # on which single joints are scored
_MAX_LOG_ODDS = 4.0  # an alternative matching is tried if single joints score it within this of the best
_MAX_ALTERNATIVES, _MATCHING_ROUNDS = 10, 3
_MAX_AVERAGED, _MIN_RELATIVE_PROBABILITY = 4, 0.05  # which of the likely matchings are averaged

_FitAffine = Callable[[Problem], Affine]


@dataclass(frozen=True, eq=False)
class Candidate:
    """One kind of operator: its fit to all the demonstrations, and its held-out costs (T, dt)."""

    name: str
    affine: Affine
    costs: Array

    @classmethod
    def of(cls, name: str, fit: _FitAffine, problem: Problem) -> "Candidate":
        return cls(name, fit(problem), problem.held_out_costs(fit))


class JointOperators:
    """The operators in which each target joint follows one source joint. `columns` are from `same_joints`."""

    def __init__(self, problem: Problem, columns: np.ndarray | None, n_basis: int, max_iter: int) -> None:
        self.columns, self.n_basis, self.max_iter = columns, n_basis, max_iter
        self.source, self.source_joints = _SourceFeatures(_cosines(problem.source, n_basis)), problem.source.shape[2]
        self.typical_gain = _size_ratio(self.source.features, _cosines(problem.target, n_basis))

    def first_guess(self, problem: Problem) -> Affine:
        """An operator that is good enough to align the two sets in time."""
        matched = self._matched(problem)(problem)
        if self.columns is None:
            return matched
        shifted = self._shifted(self.columns, problem)
        ratio = _cost_ratio(problem.costs(matched(problem.source)), problem.costs(shifted(problem.source)))
        return matched if ratio < _SIMPLER_COST_RATIO else shifted

    def choose(self, problem: Problem) -> Candidate:
        fits: dict[str, _FitAffine] = {}
        if self.columns is not None:
            fits["same joints"] = partial(self._same, self.columns)
            fits["shifted joints"] = partial(self._shifted, self.columns)
            fits["scaled joints"] = partial(self._scaled, self.columns)
        fits["matched joints"] = self._matched(problem)
        best, *others = (Candidate.of(name, fit, problem) for name, fit in fits.items())
        for other in others:
            if _cost_ratio(other.costs, best.costs) < _SIMPLER_COST_RATIO:
                best = other
        return best

    def _same(self, columns: np.ndarray, problem: Problem) -> Affine:
        return Affine(np.eye(self.source_joints)[columns], np.zeros(len(columns)))

    def _shifted(self, columns: np.ndarray, problem: Problem) -> Affine:
        return self._gains(problem, columns, np.ones(len(columns)), fixed=True).affine(self.source_joints)

    def _scaled(self, columns: np.ndarray, problem: Problem) -> Affine:
        return self._gains(problem, columns, np.full(len(columns), self.typical_gain)).affine(self.source_joints)

    def _matched(self, problem: Problem) -> _FitAffine:
        """Find the likely matchings once. The returned function refits their gains, and averages them."""
        target = _cosines(problem.target, self.n_basis)
        ranked = _match_joints(self.source.features, target, self.typical_gain, partial(self._gains, problem))
        probabilities = softmax([matching.evidence for matching in ranked])[:_MAX_AVERAGED]
        probabilities = probabilities[probabilities > _MIN_RELATIVE_PROBABILITY * probabilities[0]]
        likely, weights = ranked[: len(probabilities)], probabilities / sum(probabilities.tolist())

        def fit(fold: Problem) -> Affine:
            affines = [self._gains(fold, it.columns, it.gains).affine(self.source_joints) for it in likely]
            operator = np.tensordot(weights, [it.operator for it in affines], 1)
            return Affine(operator, weights @ [it.intercept for it in affines])

        return fit

    def _gains(self, problem: Problem, columns: np.ndarray, start: Array, fixed: bool = False) -> "_Gains":
        target, typical_gain = _cosines(problem.target, self.n_basis), None if fixed else self.typical_gain
        return _fit_gains(self.source, target, problem.partners, columns, start, typical_gain, self.max_iter)


def mixed_joints(prior: Array, problem: Problem) -> Affine:
    """One full matrix for all phases, pulled toward `prior`.

    It alternates `free_coupling` with FOT's operator step, in which every sample of every demonstration is a point.
    """
    target = problem.target.reshape(-1, problem.target.shape[2])
    mass = np.full(len(target), 1 / len(target))
    moments = Moments(mass, mass, target / len(target))
    coupling: Array = np.ones((len(problem.target), len(problem.source)))
    for _ in range(_MIXING_STEPS):
        barycentres = np.tensordot(with_partners(coupling, problem.partners), problem.source, axes=1)
        points = barycentres.reshape(len(target), -1)
        affine = OperatorStep(points, prior, _MIXING_RIDGE * points.var(axis=0).mean(), intercept=True)(moments)
        coupling = free_coupling(affine(problem.source), problem.target)
    return affine


def mixing_is_justified(mixed: Candidate, simpler: Candidate, problem: Problem) -> bool:
    """Whether the full matrix clearly beats both the simpler operator and the demonstrations alone."""
    references = simpler.costs, problem.target_only_costs()
    return all(_cost_ratio(mixed.costs, costs) < _MIXED_COST_RATIO for costs in references)


def _cost_ratio(costs: Array, reference: Array) -> float:
    """The geometric mean of the joints' ratios, so that the joint that moves most does not decide alone."""
    costs, reference = costs.mean(axis=0), reference.mean(axis=0)
    floor = _COST_FLOOR * min(costs.mean(), reference.mean()) + 1e-300
    return float(np.exp(np.mean(np.log(costs + floor) - np.log(reference + floor))))


def same_joints(source: Sequence[str], target: Sequence[str]) -> np.ndarray | None:
    """The source's column for each target joint: by name, or else in order if there are as many."""
    unnamed = numbered_joints(len(source)) == tuple(source) and numbered_joints(len(target)) == tuple(target)
    if set(target) <= set(source) and not unnamed:
        return np.array([source.index(name) for name in target])
    return np.arange(len(source)) if len(source) == len(target) else None


def indistinguishable(source: Array, target: Array, rng: np.random.Generator) -> bool:
    """Whether two sets of (n, T, d) motions are large enough to test, and no permutation test separates them.

    Two tests use the energy distance: one on the raw values, and one with each joint and time standardised. Those miss
    a difference that is clear in only a few places, such as the start pose, so a third takes the largest one.
    """
    if len(source) < max(len(target), _MIN_TEST_MOTIONS) or len(source) * len(target) < _MIN_TEST_PAIRS:
        return False
    pooled = resample_grid(np.concatenate([source, target]), _TEST_SAMPLES)
    labels = np.r_[np.full(len(source), -1 / len(source)), np.full(len(target), 1 / len(target))]
    labellings = np.vstack([labels, rng.permuted(np.tile(labels, (_PERMUTATIONS, 1)), axis=1)])
    spread = pooled.std(axis=0)
    standardised = pooled / (spread + _TEST_SPREAD_FLOOR * spread.mean() + 1e-300)
    largest = np.abs(labellings @ standardised.reshape(len(pooled), -1)).max(axis=1)
    if np.mean(largest[1:] > largest[0] - 1e-9) < _LARGEST_LEVEL:
        return False
    for points in (pooled, standardised):
        distances = squareform(pdist(points.reshape(len(points), -1)))
        energies = -((labellings @ distances) * labellings).sum(axis=1)
        if np.mean(energies[1:] > energies[0] + 1e-12) < _TEST_LEVEL:
            return False
    return True


def _cosines(shapes: Array, count: int) -> Array:
    """The features of the mixture model: (n, T, d) shapes to (n, d, count) coefficients. The first is the mean."""
    return (dct(shapes, axis=1, norm="ortho")[:, :count] / np.sqrt(shapes.shape[1])).transpose(0, 2, 1)


def _size_ratio(source: Array, target: Array) -> float:
    """How much further the target's joints move than the source's, from the features of both."""

    def size(features: Array) -> float:
        variances = features[..., 0].var(axis=0) + (features[..., 1:] ** 2).mean(axis=0).sum(axis=1)
        return float(np.sqrt(variances.mean()))

    return size(target) / size(source) if size(source) and size(target) else 1.0


def _noise_floor(features: Array) -> float:
    """The least variance in any direction."""
    travel = np.mean(features[..., 1:] ** 2)
    return float(_VARIANCE_FLOOR * max(features.var(axis=0).mean(), _MIN_VARIANCE_PER_TRAVEL * travel)) or 1e-12


def _shrunk_covariance(deviations: Array, floor: float) -> Array:
    """A covariance shrunk toward each joint's own block and toward its diagonal, more so for fewer motions."""
    count, joints, size = deviations.shape
    flat = deviations.reshape(count, -1)
    full = flat.T @ flat / max(count - 1, 1)
    blocks = full * np.kron(np.eye(joints), np.ones((size, size)))
    to_blocks = max(_MIN_BLOCK_SHRINKAGE, min(1, joints * size / (3 * count)))
    to_diagonal = max(_MIN_DIAGONAL_SHRINKAGE, min(1, size / (2 * count)))
    shrunk = (1 - to_diagonal) * ((1 - to_blocks) * full + to_blocks * blocks) + to_diagonal * np.diag(np.diag(full))
    return shrunk + floor * np.eye(len(full))


def _robust_moments(features: Array, floor: float) -> tuple[Array, Array]:
    """The centre (d·K,) and covariance (d·K, d·K) of a Student-t fit to (n, d, K) features."""
    flat, weights = features.reshape(len(features), -1), np.ones(len(features))
    for _ in range(_COVARIANCE_STEPS):
        centre = np.average(flat, axis=0, weights=weights)
        deviations = flat - centre
        weighted = deviations * np.sqrt(weights / weights.mean())[:, None]
        covariance = _shrunk_covariance(weighted.reshape(features.shape), floor)
        squares = (deviations * np.linalg.solve(covariance, deviations.T).T).sum(axis=1)
        weights = 1 / (_STUDENT_DOF + squares)
    return centre, covariance


class _SourceFeatures:
    """The source's features, (n, ds, K). Many matchings use the same joints, so their covariance is cached."""

    def __init__(self, features: Array) -> None:
        self.features, self.floor = features, _noise_floor(features)
        self._covariances: dict[tuple[int, ...], Array] = {}

    def covariance(self, columns: np.ndarray) -> Array:
        size, order = self.features.shape[2], np.argsort(columns)
        key = tuple(columns[order])
        if key not in self._covariances:
            _, self._covariances[key] = _robust_moments(self.features[:, key], self.floor)
        rows = (size * np.argsort(order)[:, None] + np.arange(size)).ravel()
        return self._covariances[key][np.ix_(rows, rows)]


@dataclass(frozen=True, eq=False)
class _Gains:
    """Target joint j follows source joint `columns[j]`. `evidence` is the fit's log probability, up to a constant."""

    columns: np.ndarray
    gains: Array
    offsets: Array
    evidence: float

    @property
    def mirrored(self) -> np.ndarray:
        """1 for each negative gain, and 0 for each positive one."""
        return (self.gains < 0).astype(int)

    def affine(self, source_joints: int) -> Affine:
        return Affine(np.eye(source_joints)[self.columns] * self.gains[:, None], self.offsets)


def _fit_gains(
    source: _SourceFeatures,
    target: Array,
    partners: np.ndarray,
    columns: np.ndarray,
    start: Array,
    typical_gain: float | None,
    max_iter: int,
) -> _Gains:
    """Fit gains and offsets to the target's features (m, dt, K), from the gains `start`, whose signs are kept.

    `typical_gain` is the centre of the prior on the gains. If it is None, only the offsets are fitted.
    """
    count, joints, size = target.shape
    features, target_mean = source.features[:, columns], target[..., 0].mean(axis=0)
    cholesky = np.linalg.cholesky((1 - _CENTRE_SHRINKAGE**2) * source.covariance(columns))
    whiten = np.linalg.inv(cholesky)
    whitened = features.reshape(len(features), -1) @ whiten.T
    centres = whitened.mean(axis=0) + _CENTRE_SHRINKAGE * (whitened - whitened.mean(axis=0))
    # The unknowns are a = 1/g and c, with x = a·(y − target_mean) + c. `design` takes them to whitened features.
    whiten_by_joint = whiten.reshape(-1, joints, size)
    gain_design = np.einsum("fjk,mjk->mfj", whiten_by_joint, target - target_mean[:, None] * np.eye(size)[0])
    design = np.concatenate([gain_design, np.broadcast_to(whiten_by_joint[..., 0], gain_design.shape)], axis=2)
    # The target has the noise floor too, and a amplifies it.
    gain_noise = source.floor * (typical_gain or 1) ** 2 * (whiten_by_joint**2).sum(axis=(0, 2))
    noise = np.r_[gain_noise, np.zeros(joints)]
    paired, dof = partners != UNPAIRED, _STUDENT_DOF + joints * size

    def log_densities(unknowns: Array) -> tuple[Array, Array]:
        squares = cdist(design @ unknowns, centres, "sqeuclidean") + noise @ unknowns**2
        return -dof / 2 * np.log1p(squares / _STUDENT_DOF), squares

    unknowns = np.r_[1 / start, features[..., 0].mean(axis=0)]
    for _ in range(max_iter):
        logs, squares = log_densities(unknowns)
        coupling = with_partners(np.exp(_INVERSE_TEMPERATURE * (logs - logs.max(axis=1, keepdims=True))), partners)
        weights = _TEMPERING * coupling * dof / (_STUDENT_DOF + squares)
        mass, goals = weights.sum(axis=1), np.where(paired[:, None], weights @ whitened, weights @ centres)
        weighted = (design * np.sqrt(mass)[:, None, None]).reshape(-1, 2 * joints)
        hessian = weighted.T @ weighted + np.diag(mass.sum() * noise)
        gradient = hessian @ unknowns - np.einsum("mfu,mf->u", design, goals)
        previous = unknowns
        unknowns = _newton_step(unknowns, hessian, gradient, _TEMPERING * count * size, typical_gain)
        if np.abs(design @ (unknowns - previous)).max() < _STEP_TOLERANCE:
            break

    inverse_gains, intercepts = unknowns[:joints], unknowns[joints:]
    logs, _ = log_densities(unknowns)
    log_volume = size * np.log(np.abs(inverse_gains)).sum() - np.log(np.diag(cholesky)).sum()
    likelihood = logsumexp(_INVERSE_TEMPERATURE * logs, axis=1).sum() / _INVERSE_TEMPERATURE + count * log_volume
    evidence = _TEMPERING * likelihood
    if typical_gain:
        evidence -= (np.log(np.abs(inverse_gains) * typical_gain) ** 2).sum() / (2 * _LOG_GAIN_PRIOR**2)
    return _Gains(columns, 1 / inverse_gains, target_mean - intercepts / inverse_gains, float(evidence))


def _newton_step(unknowns: Array, hessian: Array, gradient: Array, volume: float, typical_gain: float | None) -> Array:
    """A step on a quadratic with this `hessian` and `gradient`, minus volume · Σ log|a|, plus the prior on a."""
    joints = len(unknowns) // 2
    a = unknowns[:joints]
    if typical_gain is None:
        return np.r_[a, unknowns[joints:] - np.linalg.solve(hessian[joints:, joints:], gradient[joints:])]
    extra_gradient = np.r_[(np.log(np.abs(a) * typical_gain) / _LOG_GAIN_PRIOR**2 - volume) / a, np.zeros(joints)]
    extra_curvature = np.r_[(volume + _LOG_GAIN_PRIOR**-2) / a**2, np.zeros(joints)]
    step = -np.linalg.solve(hessian + np.diag(extra_curvature), gradient + extra_gradient)
    return unknowns + step / max(1, 2 * np.max(-step[:joints] / a))  # at most halves any a, so its sign stays


def _match_joints(
    source: Array, target: Array, typical_gain: float, fit: Callable[[np.ndarray, Array], _Gains]
) -> list[_Gains]:
    """Which source joint each target joint follows, and with which sign: all matchings tried, the likeliest first.

    A linear assignment of single joints gives the first. Close alternatives are then fitted on the whole arm, where
    the correlations between joints separate them.
    """
    scores, gains = _score_single_joints(source, target, typical_gain)
    unsigned = scores.max(axis=2)
    columns = unsigned.argmax(axis=1)  # a target with more joints uses some of the source's twice
    assigned, chosen = linear_sum_assignment(unsigned - unsigned.max(axis=1, keepdims=True), maximize=True)
    columns[assigned] = chosen
    joints = np.arange(len(columns))
    tried: dict[tuple[int, ...], _Gains] = {}

    def attempt(columns: np.ndarray, mirrored: np.ndarray) -> None:
        key = (*columns, *mirrored)
        if key not in tried:
            tried[key] = fit(columns, gains[joints, columns, mirrored])

    attempt(columns, scores[joints, columns].argmax(axis=1))
    for _ in range(_MATCHING_ROUNDS):
        best = max(tried.values(), key=lambda matching: matching.evidence)
        alternatives = sorted(_alternatives(best, scores), key=lambda alternative: alternative[0])
        for loss, columns, mirrored in alternatives[:_MAX_ALTERNATIVES]:
            if loss < _MAX_LOG_ODDS:
                attempt(columns, mirrored)
    return sorted(tried.values(), key=lambda matching: -matching.evidence)


def _score_single_joints(source: Array, target: Array, typical_gain: float) -> tuple[Array, Array]:
    """The log probability and the best gain for each target joint, source joint and sign: both (dt, ds, 2)."""
    target = target[:_MAX_MATCHING_DEMOS]
    count, joints, size = target.shape
    floor = _noise_floor(source)
    gains = typical_gain * np.outer([1, -1], np.exp(_LOG_GAINS))
    scaled = target.transpose(1, 0, 2)[:, None, None] / gains[..., None, None]  # (dt, 2, gains, m, K)
    logs = np.empty((joints, source.shape[1], *gains.shape))
    for column in range(source.shape[1]):
        centre, covariance = _robust_moments(source[:, [column]], floor)
        cholesky = np.linalg.cholesky(covariance)
        whiten = np.linalg.inv(cholesky)
        residuals = (scaled - centre) @ whiten.T
        # The joint's offset is free, so the median residual in its direction is removed.
        along = residuals @ (whiten[:, 0] / np.linalg.norm(whiten[:, 0]))
        squares = (residuals**2).sum(axis=-1) - along**2 + (along - np.median(along, axis=-1, keepdims=True)) ** 2
        squares += floor * (typical_gain / gains[..., None]) ** 2 * (whiten**2).sum()
        log_volume = size * np.log(np.abs(gains)) + np.log(np.diag(cholesky)).sum()
        log_densities = -(_STUDENT_DOF + size) / 2 * np.log1p(squares / _STUDENT_DOF).sum(axis=-1)
        logs[:, column] = log_densities - count * log_volume
    logs = _TEMPERING * logs - _LOG_GAINS**2 / (2 * _LOG_GAIN_PRIOR**2)
    return logsumexp(logs, axis=-1), gains[np.arange(2), logs.argmax(axis=-1)]


def _alternatives(best: _Gains, scores: Array) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Each matching one flip, move or swap away: its loss in single-joint `scores`, its columns and its signs."""
    columns, mirrored, best_sign = best.columns, best.mirrored, scores.argmax(axis=2)
    joints, available = range(len(columns)), set(range(scores.shape[1]))
    if len(columns) <= len(available):
        available -= set(columns)
    changes = [{joint: (columns[joint], 1 - mirrored[joint])} for joint in joints]
    for joint in joints:
        changes += [{joint: (column, best_sign[joint, column])} for column in sorted(available - {columns[joint]})]
    for a, b in combinations(joints, 2):
        changes.append({a: (columns[b], best_sign[a, columns[b]]), b: (columns[a], best_sign[b, columns[a]])})
    for change in changes:
        loss, new_columns, new_mirrored = 0.0, columns.copy(), mirrored.copy()
        for joint, (column, sign) in change.items():
            loss += scores[joint, columns[joint], mirrored[joint]] - scores[joint, column, sign]
            new_columns[joint], new_mirrored[joint] = column, sign
        yield loss, new_columns, new_mirrored
