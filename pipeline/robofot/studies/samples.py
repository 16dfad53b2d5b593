"""The simulated curves of the paper's studies. It gives no parameters; these were fixed before any run."""

import numpy as np

from robofot.curves.bases import make_basis
from robofot.curves.trajectory import Array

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
