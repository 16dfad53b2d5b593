"""From evenly sampled series to windows.

Predictors with no network: hold the last sample, hold the last velocity, or filter linearly.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from robofot.data.trajectory import Array
from robofot.errors import DataError

Series = Sequence[Array]


def long_enough(series: Series, span: int, role: str) -> list[Array]:
    """The series that hold a window; the caller reports those that do not."""
    kept = [values for values in series if len(values) >= span]
    if not kept:
        raise DataError(
            f"No {role} curve has the {span} samples that one window needs (the longest has "
            f"{max(map(len, series))}). Lower past or future, or raise the clock's rate or length."
        )
    return kept


def all_windows(series: Series, span: int, most: int | None = None) -> Array:
    """Every run of `span` samples, (n, span, d), or about `most` of them, evenly spread."""
    views = [sliding_window_view(values, span, axis=0) for values in series if len(values) >= span]
    stride = 1 if most is None else -(-sum(map(len, views)) // most)
    return np.concatenate([view[index % stride :: stride] for index, view in enumerate(views)]).transpose(0, 2, 1)


RIDGE = 1e-5  # of the Gram matrix's trace
_MOST_WINDOWS = 500_000


def hold_last(past: int, future: int) -> Array:
    """Each baseline is a (past − 1, future) matrix from past offsets to future ones, for any joint."""
    return np.zeros((past - 1, future))


def constant_velocity(past: int, future: int) -> Array:
    weights = hold_last(past, future)
    weights[-1] = -np.arange(1, future + 1)
    return weights


def fit_filter(windows: Array, past: int, ridge: float = RIDGE) -> Array:
    """One ridge regression for all joints, on offsets from the last sample of (n, past + future, d)."""
    offsets = (windows - windows[:, past - 1 : past]).transpose(0, 2, 1).reshape(-1, windows.shape[1])
    inputs, outputs = offsets[:, : past - 1], offsets[:, past:]
    gram = inputs.T @ inputs
    return np.linalg.solve(gram + (ridge * np.trace(gram) + 1e-300) * np.eye(past - 1), inputs.T @ outputs)


def apply_filter(weights: Array, past: Array) -> Array:
    return past[:, -1:] + weights.T @ (past[:, :-1] - past[:, -1:])


def baseline_weights(name: str, series: Series, past: int, future: int) -> Array:
    if name == "linear":
        return fit_filter(all_windows(series, past + future, _MOST_WINDOWS), past)
    return (hold_last if name == "hold-last" else constant_velocity)(past, future)
