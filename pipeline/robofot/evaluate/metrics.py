"""A predictor's errors on every window of the test recordings."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np

from robofot._schema import Record
from robofot.data.batch import Batch, Curves
from robofot.data.grippers import arm_columns
from robofot.data.trajectory import Array
from robofot.kinematics.rigs import Rig

_INTERVAL_SIGMAS = NormalDist().inv_cdf(0.95)  # half the width of a 90% interval

# Limits on time and memory.
_RECORDINGS_AT_ONCE = 50
_KINEMATICS_WINDOWS = 2000  # of those recordings
_EXAMPLE_WINDOWS = 100


class Predictor(Protocol):
    past: int
    future: int
    joints_: tuple[str, ...]

    def windows(self, curves: Curves) -> tuple[Array, Array]: ...

    def predict(self, windows: Any, return_std: bool = False) -> Any: ...


class Scores(Record):
    """Errors are mean squares in rad²."""

    mse: float
    mse_by_joint: dict[str, float]
    mse_by_horizon: list[float]
    windows: int
    error_by_group: dict[str, float]  # summed over the windows of each recording, or group of them
    hand_cm: float | None = None  # the end effector's mean position error
    nll: float | None = None  # of one angle; this and the coverage are the neural processes'
    coverage: float | None = None  # of their 90% intervals


class Example(Record):
    """Forecasts that tile the first test recording, for the joint that moves most."""

    joint: str
    truth: list[list[float]]
    predicted: list[list[float]]


def _end_effector_cm(rig: Rig, predicted: Array, truth: Array) -> float:
    every = int(np.ceil(len(truth) / _KINEMATICS_WINDOWS))
    gaps = rig.end_effector_positions(predicted[::every]) - rig.end_effector_positions(truth[::every])
    return 100 * float(np.linalg.norm(gaps, axis=-1).mean())


def score(model: Predictor, test: Batch, groups: Sequence[str], rig: Rig | None, with_std: bool) -> Scores:
    """`test` is resampled for the model already, and `groups` has a label for each of its recordings."""
    arm, as_recorded = arm_columns(model.joints_), [model.joints_.index(joint) for joint in test.joints]
    sums: dict[str, Any] = defaultdict(float)
    by_window = []
    for start in range(0, len(test), _RECORDINGS_AT_ONCE):
        past, truth = model.windows(test.trajectories[start : start + _RECORDINGS_AT_ONCE])
        predicted, deviation = model.predict(past, True) if with_std else (model.predict(past), None)
        errors = (predicted - truth)[..., arm]
        by_window.append((errors**2).mean(axis=(1, 2)))
        sums["squares"] += (errors**2).sum(axis=0)
        if rig is not None:
            sums["hand_cm"] += len(past) * _end_effector_cm(rig, predicted[..., as_recorded], truth[..., as_recorded])
        if deviation is not None:
            sigmas = errors / deviation[..., arm]
            sums["nll"] += len(past) * np.mean(sigmas**2 / 2 + np.log(deviation[..., arm] * np.sqrt(2 * np.pi)))
            sums["coverage"] += len(past) * np.mean(np.abs(sigmas) <= _INTERVAL_SIGMAS)

    window_errors = np.concatenate(by_window)
    counts = [len(recording.time) - model.past - model.future + 1 for recording in test.trajectories]
    by_group = dict.fromkeys(groups, 0.0)
    for group, part in zip(groups, np.split(window_errors, np.cumsum(counts)[:-1]), strict=True):
        by_group[group] += float(part.sum())
    squares = sums.pop("squares") / len(window_errors)
    return Scores(
        mse=float(squares.mean()),
        mse_by_joint={model.joints_[column]: error for column, error in zip(arm, squares.mean(axis=0), strict=True)},
        mse_by_horizon=squares.mean(axis=1).tolist(),
        windows=len(window_errors),
        error_by_group=by_group,
        **{key: float(total / len(window_errors)) for key, total in sums.items()},
    )


def example(model: Predictor, test: Batch) -> Example:
    past, truth = (windows[:: model.future][:_EXAMPLE_WINDOWS] for windows in model.windows(test.trajectories[:1]))
    arm = arm_columns(model.joints_)
    joint = arm[np.ptp(truth[..., arm], axis=(0, 1)).argmax()]
    return Example(
        joint=model.joints_[joint],
        truth=truth[..., joint].round(5).tolist(),
        predicted=model.predict(past)[..., joint].round(5).tolist(),
    )
