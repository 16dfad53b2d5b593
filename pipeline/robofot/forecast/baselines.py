"""Windows, and the predictors that need no network: hold the last sample, hold the last velocity, a linear filter.

Each baseline is a (past − 1, future) matrix from one joint's past offsets to its future ones.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robofot.data.folds import Series
from robofot.data.trajectory import Array

RIDGE = 1e-5  # of the Gram matrix's trace
_MAX_WINDOWS = 500_000


def all_windows(series: Series, length: int, most: int | None = None) -> Array:
    """Every run of `length` samples, (n, length, d), or about `most` of them, evenly spread."""
    views = [sliding_window_view(values, length, axis=0) for values in series if len(values) >= length]
    stride = 1 if most is None else int(np.ceil(sum(map(len, views)) / most))
    return np.concatenate([view[index % stride :: stride] for index, view in enumerate(views)]).transpose(0, 2, 1)


def fit_filter(windows: Array, past: int, ridge: float = RIDGE) -> Array:
    """One ridge regression for all joints, on offsets from the last past sample of (n, past + future, d)."""
    offsets = (windows - windows[:, past - 1 : past]).transpose(0, 2, 1).reshape(-1, windows.shape[1])
    inputs, outputs = offsets[:, : past - 1], offsets[:, past:]
    gram = inputs.T @ inputs
    return np.linalg.solve(gram + (ridge * np.trace(gram) + 1e-300) * np.eye(past - 1), inputs.T @ outputs)


def apply_filter(weights: Array, past: Array) -> Array:
    return past[:, -1:] + weights.T @ (past[:, :-1] - past[:, -1:])


def baseline_weights(name: str, series: Series, past: int, future: int) -> Array:
    if name == "linear":
        return fit_filter(all_windows(series, past + future, _MAX_WINDOWS), past)
    weights = np.zeros((past - 1, future))
    if name == "constant-velocity":
        weights[-1] = -np.arange(1, future + 1)
    return weights
