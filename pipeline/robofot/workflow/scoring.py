"""A predictor's errors on every window of the test recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import norm

from robofot.data.batch import Batch
from robofot.forecast.forecaster import Forecaster
from robofot.forecast.neural_processes import REACH
from robofot.forecast.settings import PROCESSES
from robofot.kinematics.rigs import Rig
from robofot.workflow.records import Example, Scores

_CURVES_AT_ONCE = 50
_HAND_WINDOWS = 2000  # of those at once


def score(model: Forecaster, test: Batch, groups: Sequence[str], rig: Rig | None) -> Scores:
    """`test` is on the model's clock already, and `groups` has a label for each of its curves."""
    sums: dict[str, Any] = {}
    by_window = []
    for start in range(0, len(test), _CURVES_AT_ONCE):
        past, truth = model.windows(test.take(range(start, min(start + _CURVES_AT_ONCE, len(test)))).curves)
        mean, deviation = model.predict(past, True) if model.name in PROCESSES else (model.predict(past), None)
        misses = (mean - truth)[..., model._arm]
        means = {"squares": (misses**2).mean(axis=0)}
        by_window.append((misses**2).mean(axis=(1, 2)))
        order = [model.joints_.index(joint) for joint in test.joints]
        if rig is not None:
            some = slice(None, None, -(-len(past) // _HAND_WINDOWS))
            gaps = rig.end_effector_positions(mean[some][..., order]) - rig.end_effector_positions(
                truth[some][..., order]
            )
            means["hand_cm"] = 100 * np.linalg.norm(gaps, axis=-1).mean()
        if deviation is not None:
            means["nll"] = -norm.logpdf(misses, 0, deviation[..., model._arm]).mean()
            means["coverage"] = np.mean(np.abs(misses) <= REACH * deviation[..., model._arm])
        sums = {key: sums.get(key, 0) + value * len(past) for key, value in means.items()}
    errors = np.concatenate(by_window)
    counts = [len(curve.time) - model.past - model.future + 1 for curve in test.trajectories]
    by_group = dict.fromkeys(groups, 0.0)
    for group, part in zip(groups, np.split(errors, np.cumsum(counts)[:-1]), strict=True):
        by_group[group] += float(part.sum())
    squares = sums.pop("squares") / len(errors)
    return Scores(
        mse=float(squares.mean()),
        mse_by_joint=dict(
            zip((model.joints_[index] for index in model._arm), squares.mean(axis=0).tolist(), strict=True)
        ),
        mse_by_horizon=squares.mean(axis=1).tolist(),
        windows=len(errors),
        error_by_group=by_group,
        **{key: float(value / len(errors)) for key, value in sums.items()},
    )


def example(model: Forecaster, test: Batch) -> Example:
    past, truth = (windows[:: model.future][:100] for windows in model.windows(test.take([0]).curves))
    joint = model._arm[np.ptp(truth[..., model._arm], axis=(0, 1)).argmax()]
    return Example(
        joint=model.joints_[joint],
        truth=truth[..., joint].round(5).tolist(),
        predicted=model.predict(past)[..., joint].round(5).tolist(),
    )
