"""A gain and an offset for each joint, by transport onto a cloud of source motions.

With y = g·x + b joint by joint, this minimises, over the gains, the offsets and a coupling π whose source side is free,

    Σ π_lk ρ(‖(y_k − b)/g − x_l‖) + Σ π log π + log-volume of g + a prior on log g.

The norm is the source's own (Mahalanobis, on a few cosines a joint), so what all source motions share counts most.
ρ is Student's, so one odd demonstration cannot steer it. The log-volume keeps the gains from shrinking the cost away.

Which source joint each target joint follows, and in which direction, told from their curves alone.

The operator between two sets of joints: the simplest that left-out demonstrations bear out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.fft import dct
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import logsumexp, softmax

from robofot.data.batch import resample_grid
from robofot.data.trajectory import Array, numbered_joints
from robofot.fot.operator import Affine, Moments, OperatorStep
from robofot.retarget.coupling import UNPAIRED, Problem, free_coupling, with_partners

TAILS = 5.0  # Student's degrees of freedom
TEMPERING = 0.15  # cosines of a few curves are worth far less than so many independent numbers
GAIN_SPREAD = 0.4  # of the prior on a gain's logarithm
_KEPT = 0.8  # of a source motion's departure from the mean; the rest of its variance blurs it
_SOFTNESS = 0.3
_SCATTER_STEPS = 4
_FLOOR = 0.05**2  # of the mean variance


def cosines(shapes: Array, count: int) -> Array:
    """(n, T, d) to (n, d, count). The first is the curve's mean."""
    return (dct(shapes, axis=1, norm="ortho")[:, :count] / np.sqrt(shapes.shape[1])).transpose(0, 2, 1)


def noise_floor(features: Array) -> float:
    """A variance below which no direction is believed. Few curves may vary less than their joints travel."""
    travel = np.mean(features[..., 1:] ** 2) if features.shape[2] > 1 else 0
    return float(_FLOOR * max(features.var(axis=0).mean(), 0.01 * travel)) or 1e-12


def _shrunk(departures: Array, floor: float) -> Array:
    """A covariance pulled toward each joint's own block and its diagonal, the more the fewer the curves are."""
    count, joints, size = departures.shape
    flat = departures.reshape(count, -1)
    full = flat.T @ flat / max(count - 1, 1)
    blocks = full * np.kron(np.eye(joints), np.ones((size, size)))
    to_blocks, to_diagonal = max(0.3, min(1, joints * size / (3 * count))), max(0.1, min(1, size / (2 * count)))
    mixed = (1 - to_diagonal) * ((1 - to_blocks) * full + to_blocks * blocks) + to_diagonal * np.diag(np.diag(full))
    return mixed + floor * np.eye(len(full))


def centre_and_scatter(features: Array, floor: float) -> tuple[Array, Array]:
    """Student's fit to (n, d, K) features, in which a few odd motions count little: (d·K,) and (d·K, d·K)."""
    flat, weights = features.reshape(len(features), -1), np.ones(len(features))
    for _ in range(_SCATTER_STEPS):
        centre = np.average(flat, axis=0, weights=weights)
        scatter = _shrunk(((flat - centre) * np.sqrt(weights / weights.mean())[:, None]).reshape(features.shape), floor)
        weights = 1 / (TAILS + ((flat - centre) * np.linalg.solve(scatter, (flat - centre).T).T).sum(axis=1))
    return centre, scatter


class Cloud:
    """The source's `cosines`, (n, ds, K). Many matchings use the same joints, so their scatter is kept."""

    def __init__(self, features: Array) -> None:
        self.features, self.floor = features, noise_floor(features)
        self._scatters: dict[tuple[int, ...], Array] = {}

    def scatter(self, columns: np.ndarray) -> Array:
        size, order = self.features.shape[2], np.argsort(columns)
        if (key := tuple(columns[order])) not in self._scatters:
            self._scatters[key] = centre_and_scatter(self.features[:, key], self.floor)[1]
        rows = (size * np.argsort(order)[:, None] + np.arange(size)).ravel()
        return self._scatters[key][np.ix_(rows, rows)]


@dataclass(frozen=True, eq=False)
class Gains:
    """Target joint j follows source joint `columns[j]`. A larger `evidence`, a log probability, is better."""

    columns: np.ndarray
    gains: Array
    offsets: Array
    evidence: float

    def affine(self, source_joints: int) -> Affine:
        return Affine(np.eye(source_joints)[self.columns] * self.gains[:, None], self.offsets)


def fit_gains(
    source: Cloud,
    target: Array,
    partners: np.ndarray,
    columns: np.ndarray,
    start: Array,
    usual_gain: float | None,
    max_iter: int,
) -> Gains:
    """For `cosines` of the target (m, dt, K), from the gains `start`, whose signs stay.

    With no `usual_gain`, the gains stay as they start and only the offsets are fitted.
    """
    (count, joints, size), chosen = target.shape, source.features[:, columns]
    floor, middle = source.floor, target[..., 0].mean(axis=0)
    lower = np.linalg.cholesky((1 - _KEPT**2) * source.scatter(columns))
    whiten = np.linalg.inv(lower)
    flat = chosen.reshape(len(chosen), -1)
    exact = flat @ whiten.T
    centres = exact.mean(axis=0) + _KEPT * (exact - exact.mean(axis=0))
    # The unknowns are a = 1/g and c, with x = a·(y − middle) + c; `design` takes them to whitened features.
    by_joint, centred = whiten.reshape(-1, joints, size), target - middle[:, None] * np.eye(size)[0]
    slopes = np.einsum("fjk,mjk->mfj", by_joint, centred)
    design = np.concatenate([slopes, np.broadcast_to(by_joint[..., 0], slopes.shape)], axis=2)
    # The floor is noise in the target too, and grows with a.
    blur = np.r_[floor * (usual_gain or 1) ** 2 * (by_joint**2).sum(axis=(0, 2)), np.zeros(joints)]
    unknowns = np.r_[1 / start, chosen[..., 0].mean(axis=0)]
    known = partners != UNPAIRED

    def log_densities() -> tuple[Array, Array]:
        squares = cdist(design @ unknowns, centres, "sqeuclidean") + blur @ unknowns**2
        return -(TAILS + joints * size) / 2 * np.log1p(squares / TAILS), squares

    for _ in range(max_iter):
        logs, squares = log_densities()
        coupling = with_partners(np.exp(_SOFTNESS * (logs - logs.max(axis=1, keepdims=True))), partners)
        weights = TEMPERING * coupling * (TAILS + joints * size) / (TAILS + squares)
        mass, goals = weights.sum(axis=1), np.where(known[:, None], weights @ exact, weights @ centres)
        weighted = (design * np.sqrt(mass)[:, None, None]).reshape(-1, 2 * joints)
        curvature, pull = weighted.T @ weighted + np.diag(mass.sum() * blur), np.einsum("mfu,mf->u", design, goals)
        before, unknowns = unknowns, _step(unknowns, curvature, pull, TEMPERING * count * size, usual_gain)
        if np.abs(design @ (unknowns - before)).max() < 1e-2:
            break
    inverse, volume = unknowns[:joints], size * np.log(np.abs(unknowns[:joints])).sum() - np.log(np.diag(lower)).sum()
    likelihood = logsumexp(_SOFTNESS * log_densities()[0], axis=1).sum() / _SOFTNESS + count * volume
    prior = (np.log(np.abs(inverse) * usual_gain) ** 2).sum() / (2 * GAIN_SPREAD**2) if usual_gain else 0
    return Gains(columns, 1 / inverse, middle - unknowns[joints:] / inverse, float(TEMPERING * likelihood - prior))


def _step(unknowns: Array, curvature: Array, pull: Array, volume: float, usual_gain: float | None) -> Array:
    """A Newton step on ½uᵀHu − hᵀu − volume·Σ log|a| + the prior, which keeps the signs of a."""
    joints = len(unknowns) // 2
    inverse, gradient = unknowns[:joints], curvature @ unknowns - pull
    if usual_gain is None:
        return np.r_[inverse, unknowns[joints:] - np.linalg.solve(curvature[joints:, joints:], gradient[joints:])]
    gradient[:joints] += (np.log(np.abs(inverse) * usual_gain) / GAIN_SPREAD**2 - volume) / inverse
    bend = np.r_[(volume + GAIN_SPREAD**-2) / inverse**2, np.zeros(joints)]
    step = -np.linalg.solve(curvature + np.diag(bend), gradient)
    return unknowns + step / max(1, 2 * np.max(-step[:joints] / inverse))


_LOG_GAINS = np.linspace(-3, 3, 25) * GAIN_SPREAD
_DOUBT = 4.0  # log odds within which another matching is tried
_MOST_RIVALS, _ROUNDS = 10, 3
_MOST_DEMOS = 20
Refit = Callable[[np.ndarray, Array], Gains]


def size_ratio(source: Array, target: Array) -> float:
    """How much further the target's joints move than the source's, from `cosines` of both."""

    def size(features: Array) -> float:
        moves = features[..., 0].var(axis=0) + (features[..., 1:] ** 2).mean(axis=0).sum(axis=1)
        return float(np.sqrt(moves.mean()))

    return size(target) / size(source) if size(source) and size(target) else 1.0


def _single_joints(source: Array, target: Array, usual_gain: float) -> tuple[Array, Array]:
    """For each target joint, source joint and sign: the log probability of that match, and its best gain."""
    target = target[:_MOST_DEMOS]
    (count, joints, size), floor = target.shape, noise_floor(source)
    gains = usual_gain * np.outer([1, -1], np.exp(_LOG_GAINS))
    scaled = target.transpose(1, 0, 2)[:, None, None] / gains[..., None, None]  # (dt, 2, gains, m, K)
    logs = np.empty((joints, source.shape[1], *gains.shape))
    for column in range(source.shape[1]):
        centre, scatter = centre_and_scatter(source[:, [column]], floor)
        lower = np.linalg.cholesky(scatter)
        whiten = np.linalg.inv(lower)
        misses, shift = (
            (scaled - centre) @ whiten.T,
            whiten[:, 0] / np.linalg.norm(whiten[:, 0]),
        )
        along = misses @ shift
        squares = (misses**2).sum(axis=-1) - along**2 + (along - np.median(along, axis=-1, keepdims=True)) ** 2
        squares += floor * (usual_gain / gains[..., None]) ** 2 * (whiten**2).sum()
        volume = size * np.log(np.abs(gains)) + np.log(np.diag(lower)).sum()
        logs[:, column] = -(TAILS + size) / 2 * np.log1p(squares / TAILS).sum(axis=-1) - count * volume
    logs = TEMPERING * logs - _LOG_GAINS**2 / (2 * GAIN_SPREAD**2)
    return logsumexp(logs, axis=-1), gains[np.arange(2), logs.argmax(axis=-1)]


def _changes(best: Gains, scores: Array) -> Iterator[tuple[float, dict[int, tuple[int, int]]]]:
    """Each flip, swap or move to an unused joint: what single joints say that it loses, and the new (column, sign)."""
    columns, signs, tops = best.columns, (best.gains < 0).astype(int), scores.argmax(axis=2)
    now = scores[np.arange(len(columns)), columns, signs]
    free = set(range(scores.shape[1])) - set(columns if len(columns) <= scores.shape[1] else ())
    options = [{joint: (columns[joint], 1 - signs[joint])} for joint in range(len(columns))]
    options += [{j: (i, tops[j, i])} for j in range(len(columns)) for i in sorted(free - {columns[j]})]
    options += [
        {a: (columns[b], tops[a, columns[b]]), b: (columns[a], tops[b, columns[a]])}
        for a, b in combinations(range(len(columns)), 2)
    ]
    for change in options:
        yield float(sum(now[joint] - scores[joint][new] for joint, new in change.items())), change


def match_joints(source: Array, target: Array, usual_gain: float, refit: Refit) -> list[tuple[float, Gains]]:
    """The likely matchings with their probabilities, the likeliest first.

    Joints are assigned one by one. Doubtful choices are then tried on the whole arm, where joints that move
    together tell them apart.
    """
    scores, gains = _single_joints(source, target, usual_gain)
    either = scores.max(axis=2)
    columns = either.argmax(axis=1)  # a target with more joints uses some of the source's twice
    assigned, chosen = linear_sum_assignment(either - either.max(axis=1, keepdims=True), maximize=True)
    columns[assigned] = chosen
    joints, tried = np.arange(len(columns)), {}

    def attempt(columns: np.ndarray, signs: np.ndarray) -> None:
        if (key := (*columns, *signs)) not in tried:
            tried[key] = refit(columns, gains[joints, columns, signs])

    attempt(columns, scores[joints, columns].argmax(axis=1))
    for _ in range(_ROUNDS):
        best = max(tried.values(), key=lambda found: found.evidence)
        for loss, change in sorted(_changes(best, scores), key=lambda item: item[0])[:_MOST_RIVALS]:
            if loss < _DOUBT:
                columns, signs = best.columns.copy(), (best.gains < 0).astype(int)
                for joint, new in change.items():
                    columns[joint], signs[joint] = new
                attempt(columns, signs)
    ranked = sorted(tried.values(), key=lambda found: -found.evidence)
    return list(zip(softmax([found.evidence for found in ranked]).tolist(), ranked, strict=True))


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
