"""`robofot.cross_validate`: choosing a map's settings by cross-validation."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from robofot._progress import progress
from robofot.data.batch import Curves
from robofot.data.screening import screened
from robofot.errors import DataError, RobofotWarning, check_choice, check_number
from robofot.fot.base import CurveMap
from robofot.fot.estimator import FOT

_MIN_TRAJECTORIES = 3  # on each side, however few the folds


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `cross_validate`.

    Attributes:
        best_params: The settings with the lowest held-out distance.
        best_map: A map with those settings, fitted on all trajectories.
        distances: Each candidate's settings and its mean held-out energy distance, in the target's units.
    """

    best_params: dict[str, Any]
    best_map: CurveMap
    distances: list[tuple[dict[str, Any], float]]


def cross_validate(
    source: Curves,
    target: Curves,
    grid: Mapping[str, Sequence[Any]] | None = None,
    *,
    estimator: CurveMap | None = None,
    folds: int = 3,
    seed: int = 0,
) -> Selection:
    """Choose a map's settings by grid search with k-fold cross-validation.

    Each fold holds out trajectories of both sides, maps those of the source, and measures their energy distance to
    those of the target. Unlike the transport cost, that distance grows when a map collapses to the mean.

    Args:
        source: Trajectories, or an array (n, T, d).
        target: Trajectories, or an array (m, T′, d′).
        grid: The values to try for each setting, in every combination. By default, basis sizes and the map's
            penalty weights.
        estimator: The map to tune, `FOT()` by default. It is not changed.
        folds: The number of folds, at least 2.
        seed: Seeds the assignment of trajectories to folds.

    Returns:
        A `Selection`, with `best_params`, the fitted `best_map`, and every candidate's `distances`.

    Raises:
        DataError: If a side has fewer than 3 trajectories, or fewer than `folds`.
        SettingError: If `grid` names an unknown setting or has an invalid value.
    """
    estimator = FOT() if estimator is None else estimator
    estimator.check_settings()
    check_number("folds", folds, 2, whole=True)
    sources, targets = screened(source, "source"), screened(target, "target")
    needed = max(folds, _MIN_TRAJECTORIES)
    if min(len(sources), len(targets)) < needed:
        raise DataError(
            f"{folds} folds need at least {needed} trajectories on each side, but the source has {len(sources)} and "
            f"the target {len(targets)}. Lower folds, or keep the default settings."
        )
    candidates = list(ParameterGrid(dict(grid or _default_grid(estimator))))
    for name in candidates[0]:
        check_choice("setting", name, estimator.get_params())
    rng = np.random.default_rng(seed)
    source_folds = rng.permutation(len(sources)) % folds
    target_folds = rng.permutation(len(targets)) % folds

    def held_out_distance(params: dict[str, Any], fold: int) -> float:
        train = sources.take(np.flatnonzero(source_folds != fold)), targets.take(np.flatnonzero(target_folds != fold))
        held = sources.take(np.flatnonzero(source_folds == fold)), targets.take(np.flatnonzero(target_folds == fold))
        return -clone(estimator).set_params(**params).fit(*train).score(*held)

    distances = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobofotWarning)  # poor candidates are expected
        for params in progress(candidates, "Cross-validating", len(candidates)):
            distances.append((params, float(np.mean([held_out_distance(params, fold) for fold in range(folds)]))))
    best, _ = min(distances, key=lambda item: item[1])
    return Selection(best, clone(estimator).set_params(**best).fit(sources, targets), distances)


def _default_grid(estimator: CurveMap) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {"n_basis": [4, 6, 10] if estimator.method == "motion-fot" else [5, 10, 20]}
    if isinstance(estimator, FOT):
        grid["eta"] = [1e-4, 1e-3, 1e-2]
        if estimator.coupling in ("entropic", "entropic-power"):
            grid["epsilon"] = [0.01, 0.1]
        if estimator.coupling in ("power", "entropic-power"):
            grid["gamma"] = [-1, -0.1, 0.1]
    elif getattr(estimator, "default_regularisation", 0):
        grid["regularisation"] = [1e-3, 3e-2, 1]
    return grid
