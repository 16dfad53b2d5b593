"""A predictor's errors on every window of the test recordings."""

from typing import Any

import numpy as np
from scipy.stats import norm

from robofot.curves.batch import Batch
from robofot.forecast.forecaster import Forecaster
from robofot.robots.models import Rig

COVERAGE = 0.9
_CURVES_AT_ONCE = 50
_HAND_WINDOWS = 2000  # of those at once


def score(model: Forecaster, test: Batch, rig: Rig | None) -> dict[str, Any]:
    """MSE in rad², in all, by joint and by horizon; the hand's mean error in cm; and for the neural processes
    the negative log likelihood of one angle and the coverage of their 90% intervals."""
    uncertain = model.name in ("anp", "ranp")
    sums: dict[str, Any] = {}
    count = 0
    for start in range(0, len(test), _CURVES_AT_ONCE):
        past, truth = model.windows(test.take(range(start, min(start + _CURVES_AT_ONCE, len(test)))).curves)
        mean, deviation = model.predict(past, return_std=True) if uncertain else (model.predict(past), None)
        means = {"squares": ((mean - truth) ** 2).mean(axis=0)}
        order = [model.joints_.index(joint) for joint in test.joints]
        if rig is not None:
            some = slice(None, None, -(-len(past) // _HAND_WINDOWS))
            gaps = rig.hand_positions(mean[some][..., order]) - rig.hand_positions(truth[some][..., order])
            means["hand_cm"] = 100 * np.linalg.norm(gaps, axis=-1).mean()
        if deviation is not None:
            means["nll"] = -norm.logpdf(truth, mean, deviation).mean()
            means["coverage"] = np.mean(np.abs(mean - truth) <= norm.ppf((1 + COVERAGE) / 2) * deviation)
        sums = {key: sums.get(key, 0) + value * len(past) for key, value in means.items()}
        count += len(past)
    squares = sums.pop("squares") / count
    return {
        "mse": float(squares.mean()),
        "mse_by_joint": dict(zip(model.joints_, squares.mean(axis=0).tolist(), strict=True)),
        "mse_by_horizon": squares.mean(axis=1).tolist(),
        **{key: float(value / count) for key, value in sums.items()},
    }


def example(model: Forecaster, test: Batch) -> dict[str, Any]:
    """Forecasts that tile the first test recording, for its liveliest joint."""
    past, truth = (windows[:: model.future][:100] for windows in model.windows(test.take([0]).curves))
    joint = int(np.ptp(truth, axis=(0, 1)).argmax())
    return {
        "joint": model.joints_[joint],
        "truth": truth[..., joint].round(5).tolist(),
        "predicted": model.predict(past)[..., joint].round(5).tolist(),
    }
