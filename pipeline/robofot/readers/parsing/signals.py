"""What columns' values say of them. All take (T, k) or (T,) with NaN where a value is missing."""

import numpy as np

from robofot.curves.trajectory import Array
from robofot.readers.parsing.meanings import Role

_MOST_SAMPLES = 2000
_LEAST_SAMPLES = 5
_HUGE = 1e7  # beyond any angle or count of an encoder


def known_rows(values: Array) -> Array:
    values = values[:_MOST_SAMPLES]
    return values[(np.abs(values) < 1e100).all(axis=1)]


def is_clock(values: Array) -> bool:
    """Whether it rises at every step, and about evenly."""
    steps = np.diff(values)
    if len(values) < 3 or not (steps > 0).all() or values[0] < 0:
        return False
    return bool(values[0] > _HUGE or np.percentile(steps, 90) < 3 * np.percentile(steps, 10))


def is_bookkeeping(values: Array) -> bool:
    """A counter, a date, or a flag that switches."""
    if len(values) < 3:
        return False
    whole = (values == np.round(values)).all()
    return bool(np.abs(values).min() > _HUGE or (whole and ((np.diff(values) == 1).all() or set(values) == {0, 1})))


def is_quaternion(values: Array) -> bool:
    """A constant 1, 0, 0, 0 could be anything, and is none."""
    unit = values.shape[1] == 4 and len(values) > 1 and np.abs((values**2).sum(axis=1) - 1).max() < 2e-3
    return bool(unit and (np.ptp(values, axis=0).max() > 0.01 or np.abs(values[0]).max() < 0.9999))


def is_rate_of(rates: Array, values: Array) -> bool:
    """Whether each of `rates` follows the steps of its column of `values`, all by one factor."""
    if rates.shape != values.shape or len(values) < _LEAST_SAMPLES:
        return False
    steps, means = np.diff(values, axis=0).ravel(), (rates[1:] + rates[:-1]).ravel()
    alike = steps @ means > 0.9 * np.linalg.norm(steps) * np.linalg.norm(means)
    return bool(alike and np.abs(steps - steps.mean()).max() > 1e-9)


def are_alike(first: Array, second: Array) -> bool:
    """Whether two sets of columns could be the same joints, as sent and as measured, or in degrees and in radians."""
    if first.shape != second.shape or not len(first):
        return False
    size = np.abs(first).mean()
    return any(np.abs(first - scale * second).mean() <= 0.1 * size for scale in (1, np.pi / 180, 180 / np.pi))


def unnamed_roles(values: Array) -> list[Role]:
    """Joints, but for a clock in front, the rates of the columns before, and a place with its quaternion."""
    values, roles = known_rows(values), [Role.JOINT] * values.shape[1]
    if len(values) < _LEAST_SAMPLES:
        return roles
    first = int(len(roles) > 1 and is_clock(values[:, 0]) and not is_clock(values[:, 1:].sum(axis=1) + _HUGE / 2))
    if first and (values[0, 0] == 0 or values[-1, 0] > 2 * np.pi):
        roles[0] = Role.TIME
    else:
        first = 0
    for count in range(3, min((len(roles) - first) // 2, 64) + 1):
        ours, theirs = (values[:, start : start + count] for start in (first, first + count))
        if is_rate_of(theirs, ours) and (len(roles) - first) % count in (0, 1, 2):
            rest = len(roles) - first - 2 * count
            return roles[: first + count] + [Role.VELOCITY] * count + [Role.OTHER] * rest
    for start in range(first + 3, min(len(roles), 128) - 3):
        if is_quaternion(values[:, start : start + 4]):
            roles[start - 3 : start + 4] = [Role.POSE] * 7
    return roles
