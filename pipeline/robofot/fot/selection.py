"""Choosing a map's settings by cross-validation."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from robofot._progress import progress
from robofot.data.batch import Curves, as_batch
from robofot.errors import DataError, RobofotWarning, check_choice, check_number
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT


@dataclass(frozen=True, eq=False)
class Selection:
    """The best settings, a map fitted with them on all curves, and each candidate's energy distance."""

    best_params: dict[str, Any]
    best_map: CurveMap
    distances: list[tuple[dict[str, Any], float]]


def _default_grid(estimator: CurveMap) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {"n_basis": [4, 6, 10] if estimator.method == "motion-fot" else [5, 10, 20]}
    if not isinstance(estimator, FOT):
        return grid | ({"regularisation": [1e-3, 3e-2, 1]} if getattr(estimator, "default_regularisation", 0) else {})
    penalties = {"entropic": {"epsilon": [0.01, 0.1]}, "power": {"gamma": [-1, -0.1, 0.1]}, "exact": {}}
    return grid | {"eta": [1e-4, 1e-3, 1e-2]} | penalties[estimator.coupling]


def cross_validate(
    source: Curves,
    target: Curves,
    grid: Mapping[str, Sequence[Any]] | None = None,
    *,
    estimator: CurveMap | None = None,
    folds: int = 3,
    seed: int = 0,
) -> Selection:
    """Try every combination in `grid` (by default basis sizes, η and the coupling's penalty).

    Each fold holds out source and target curves, pushes the former and takes their energy distance to
    the latter. Unlike the transport cost, that distance gets worse when a map collapses to the mean.
    """
    estimator = FOT() if estimator is None else estimator
    estimator.check_settings()
    check_number("folds", folds, 2, whole=True)
    sides = as_batch(source, "source"), as_batch(target, "target")
    if min(map(len, sides)) < max(folds, 3):
        raise DataError(
            f"{folds} folds need at least {max(folds, 3)} curves a side; there are {len(sides[0])} source and "
            f"{len(sides[1])} target curves. Lower folds, or keep the default settings."
        )
    candidates = list(ParameterGrid(dict(grid or _default_grid(estimator))))
    for name in candidates[0]:
        check_choice("setting", name, estimator.get_params())
    rng = np.random.default_rng(seed)
    labels = [rng.permutation(len(side)) % folds for side in sides]

    def held_out_distance(params: dict[str, Any], fold: int) -> float:
        kept = [side.take(np.flatnonzero(label != fold)) for side, label in zip(sides, labels, strict=True)]
        held = [side.take(np.flatnonzero(label == fold)) for side, label in zip(sides, labels, strict=True)]
        return -clone(estimator).set_params(**params).fit(*kept).score(*held)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # poor candidates are expected
        distances = [
            (params, float(np.mean([held_out_distance(params, fold) for fold in range(folds)])))
            for params in progress(candidates, "Cross-validating", len(candidates))
        ]
    best = min(distances, key=lambda item: item[1])[0]
    return Selection(best, clone(estimator).set_params(**best).fit(*sides), distances)
