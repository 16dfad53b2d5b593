"""The simulated curves of the paper's studies. It gives no parameters; these were fixed before any run.

What each study measures for one seed: a value for each (row, column) of its table.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robofot.data.bases import make_basis
from robofot.data.statistics import spread, wasserstein_distance
from robofot.data.trajectory import Array
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT
from robofot.retarget.registry import make_map

Generator = np.random.Generator
GRID = np.linspace(0, 1, 50)
CURVES = 30
TRUE_SIZE = 15

# The mean amplitude, frequency, phase and level of each component of A sin(ωx + φ) + m.
_COMPONENTS = {
    "source": [(1.0, 6.0, 0.0, 0.0), (0.6, 9.0, 1.5, 2.5)],
    "target": [(1.5, 9.0, 1.0, 1.0), (0.8, 5.0, 3.0, -2.0), (1.2, 12.0, 0.0, 4.0)],
}
_DEVIATIONS = (0.2, 0.5, 0.3, 0.3)


def sinusoids(rng: Generator, side: str, components: int, count: int = CURVES) -> Array:
    means = np.array(_COMPONENTS[side])[np.arange(count) % components]
    amplitude, frequency, phase, level = rng.normal(means, _DEVIATIONS).T[..., None]
    return (amplitude * np.sin(frequency * GRID + phase) + level)[..., None]


def coefficients(rng: Generator, count: int, size: int = TRUE_SIZE) -> Array:
    """Centred, skewed, and falling with their order."""
    return (rng.gamma(4, 0.5, (count, size)) - 2) / np.arange(1, size + 1)


def expanded(values: Array, basis: str = "cosine") -> Array:
    return (values @ make_basis(basis, values.shape[1])(GRID).T)[..., None]


def known_operator(rng: Generator) -> Array:
    """Symmetric and positive, so that it is the optimal transport and can be identified at all."""
    orders = np.arange(TRUE_SIZE)
    root = np.eye(TRUE_SIZE) + 0.25 * rng.standard_normal((TRUE_SIZE,) * 2) * 0.5 ** np.abs(orders[:, None] - orders)
    return root @ root.T


def swiss_rolls(rng: Generator) -> Array:
    angle = 1.5 * np.pi * (1 + 2 * GRID) + rng.normal(0, 0.08, (CURVES, 1))
    radius = angle / 7 * rng.normal(1, 0.05, (CURVES, 1))
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def waves(rng: Generator) -> Array:
    height = rng.normal(1, 0.12, (CURVES, 1)) * np.sin(3 * np.pi * GRID + rng.normal(0, 0.15, (CURVES, 1)))
    return np.stack([np.broadcast_to(4 * GRID - 2, height.shape), height + rng.normal(0, 0.1, (CURVES, 1))], axis=-1)


Values = dict[tuple[str, str], float]
CASES = ((1, 1), (1, 2), (2, 1), (2, 2), (2, 3))
AMOUNTS = (0, 0.25, 0.5, 0.75, 1)
NOISE = 0.3
_UNSEEN = 120


def loss(pushed: Array, target: Array) -> float:
    """The paper's: the squared Wasserstein distance, for each sample of a curve."""
    return wasserstein_distance(pushed, target) ** 2


def contestants(seed: int) -> dict[str, CurveMap]:
    """The rivals see raw sample vectors, as in the paper."""
    raw: dict[str, Any] = {"basis": "samples", "n_basis": len(GRID), "detail": False, "seed": seed}
    rivals = {name.upper(): make_map(name, **raw) for name in ("gpot", "lsot", "dsot")}
    return rivals | {"FOT, paper's settings": FOT.paper(seed=seed), "FOT": FOT(seed=seed)}


def mixture_pair(rng: np.random.Generator, case: tuple[int, int], count: int = CURVES) -> tuple[Array, Array]:
    return sinusoids(rng, "source", case[0], count), sinusoids(rng, "target", case[1], count)


def mixtures(seed: int) -> Values:
    values = {}
    for case in CASES:
        rng = np.random.default_rng([seed, *case])
        parts = {"fitted": mixture_pair(rng, case), "unseen": mixture_pair(rng, case, _UNSEEN)}
        for name, estimator in contestants(seed).items():
            estimator.fit(*parts["fitted"])
            for part, (source, target) in parts.items():
                values[f"{case[0]}→{case[1]}, {part}", name] = loss(estimator.transform(source), target)
    return values


def _operator_errors(seed: int, size: int, count: int) -> dict[str, float]:
    """On unseen curves, against the true operator's push, as a share of the target's variance."""
    rng = np.random.default_rng(seed)
    operator, unseen = known_operator(rng), coefficients(rng, _UNSEEN)
    source, target = coefficients(rng, count), coefficients(rng, count) @ operator.T
    truth, errors = expanded(unseen @ operator.T), {}
    for kind in ("full", "diagonal"):
        fot = FOT(size, operator=kind, detail=False, init="moments").fit(expanded(source), expanded(target))
        errors[kind] = float(np.mean((fot.transform(expanded(unseen)) - truth) ** 2) / spread(truth) ** 2)
    return errors


def basis_size(seed: int) -> Values:
    sizes = (1, 2, 3, 5, 8, 15, 25)
    return {(str(k), kind): error for k in sizes for kind, error in _operator_errors(seed, k, CURVES).items()}


def sample_size(seed: int) -> Values:
    counts = (10, 30, 100, 300, 1000)
    return {(str(n), kind): error for n in counts for kind, error in _operator_errors(seed, TRUE_SIZE, n).items()}


def noisy_pushes(seed: int) -> tuple[dict[str, Array], Array]:
    """Each method's push of noisy curves after fitting on noisy ones, and the clean target."""
    rng = np.random.default_rng(seed)
    clean = mixture_pair(rng, (2, 2))
    source, target = (curves + rng.normal(0, NOISE, curves.shape) for curves in clean)
    methods = contestants(seed) | {"FOT, 8 functions": FOT(8)}
    methods |= {f"FOT, paper's settings, η = {eta}": FOT.paper(eta=eta) for eta in (1, 40)}
    return {name: estimator.fit_transform(source, target) for name, estimator in methods.items()}, clean[1]


def noise(seed: int) -> Values:
    pushes, clean = noisy_pushes(seed)
    values = {}
    for name, pushed in pushes.items():
        values[name, "loss to the clean target"] = loss(pushed, clean)
        values[name, "roughness over the clean target's"] = float(
            np.diff(pushed, 2, axis=1).std() / np.diff(clean, 2, axis=1).std()
        )
    return values


def bases(seed: int) -> Values:
    """The curves are polynomials of degree 5, so the Hermite polynomials are the given basis."""
    rng = np.random.default_rng(seed)

    def draw(count: int) -> list[Array]:
        scales = (np.ones(6), np.array([0.5, 1, 3, 2, 4, 3]))
        return [expanded((coefficients(rng, count, 6) + 0.3) * scale, "hermite") for scale in scales]

    fitted, unseen = draw(CURVES), draw(_UNSEEN)
    names = {"FPCA": "fpca", "given (Hermite polynomials)": "hermite", "wrong (Gaussian kernel)": "gaussian"}
    return {
        (str(size), name): loss(FOT(size, basis=basis, detail=False).fit(*fitted).transform(unseen[0]), unseen[1])
        for size in (2, 4, 6, 10)
        for name, basis in names.items()
    }


def penalised(seed: int) -> tuple[dict[str, FOT], Array, Array]:
    source, target = mixture_pair(np.random.default_rng(seed), (2, 3), 24)
    settings: dict[str, dict[str, Any]] = {
        "entropic, ε = 0.3": {"epsilon": 0.3},
        "entropic, ε = 0.01": {"epsilon": 0.01},
        "exact": {"coupling": "exact"},
        "power, γ = −1": {"coupling": "power", "gamma": -1},
        "power, γ = +1": {"coupling": "power", "gamma": 1},
    }
    return {name: FOT(**values).fit(source, target) for name, values in settings.items()}, source, target


def penalties(seed: int) -> Values:
    fits, source, target = penalised(seed)
    values = {}
    for name, fot in fits.items():
        shares = fot.coupling_ / fot.coupling_.sum(axis=1, keepdims=True)
        values[name, "loss"] = loss(fot.transform(source), target)
        values[name, "spread ratio"] = fot.spread_ratio_
        values[name, "partners of a curve"] = float(np.mean(1 / (shares**2).sum(axis=1)))
    return values


def unrolling(seed: int) -> tuple[list[Array], Array]:
    rng = np.random.default_rng(seed)
    source, target = swiss_rolls(rng), waves(rng)
    fot = FOT().fit(source, target)
    return [fot.interpolate(source, amount) for amount in AMOUNTS], target


def swiss_roll(seed: int) -> Values:
    steps, target = unrolling(seed)
    ends = {"distance to the source": steps[0], "distance to the target": target}
    return {
        (str(amount), name): round(wasserstein_distance(curves, end), 6)
        for amount, curves in zip(AMOUNTS, steps, strict=True)
        for name, end in ends.items()
    }


# Each study's measure, the title of its table, and what its rows are.
STUDIES: dict[str, tuple[Callable[[int], Values], str, str]] = {
    "mixtures": (mixtures, "Wasserstein loss on sinusoid mixtures", "components"),
    "basis-size": (basis_size, "Relative error of the push against basis size, 30 curves", "basis functions"),
    "sample-size": (sample_size, "Relative error of the push against sample size, 15 functions", "curves"),
    "noise": (noise, f"Pushing curves with noise of deviation {NOISE}", "method"),
    "bases": (bases, "Wasserstein loss on unseen curves, by basis", "basis functions"),
    "penalties": (penalties, "The coupling's penalty", "penalty"),
    "swiss-roll": (swiss_roll, "Wasserstein distances along the interpolation", "amount"),
}
