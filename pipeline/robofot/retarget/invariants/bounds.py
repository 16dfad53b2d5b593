"""Bounds that all the demonstrations keep, over their whole way or a part of it, and moving a path inside them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.activity import runs
from robofot.data.trajectory import Array
from robofot.retarget.end_effector import IDLE_SHARE, EndEffectors
from robofot.retarget.invariants.quantities import DISTANCE, JOINT, OFFSET, POSITION, TILT, Quantities

_STILL = 0.02  # rad; a joint with a smaller range holds still
_LEVEL, _USUAL_TILT = np.radians([15, 5.5])  # the most and the median tilt of a cup that a person carries level
_SAME_HEIGHT, _SAME_DISTANCE = 0.015, 0.06  # m, by which a height, or the offset between two hands, may vary in a part
_MIN_SPAN, _SPAN_MARGIN = 0.2, 0.04  # of the way: the shortest part, and how much of it a motion may miss at each end
_MIN_TRAVEL = 0.1  # m in a part; whatever is kept while the arm hardly moves shows nothing
_TOGETHER = 0.6  # of the hands' travel, by which their offset may vary if they work together

# By kind: the most that a bound is widened because there are few demonstrations, and what else a check lets pass.
_MAX_MARGIN = {JOINT: 0.05, POSITION: 0.012, TILT: np.radians(4), OFFSET: 0.012, DISTANCE: 0.012}
_TOLERANCE = {JOINT: 0.02, POSITION: 0.01, TILT: np.radians(6), OFFSET: 0.02, DISTANCE: 0.02}

_SMOOTHING = (5, 4, 4, 3, 3, 2, 2, 2, 1.5, 1.5, 1, 1)  # points, in each round of a correction
_MAX_STEP = 0.1  # rad in a round; a stretched arm would overshoot
_TASK_WEIGHT, _OUTSIDE_WEIGHT, _POSITION_WEIGHT = 300.0, 40.0, 10.0  # beside 1 for the change of a joint


@dataclass(frozen=True)
class Bound:
    quantity: int
    begin: float  # phases, from 0 to 1
    end: float
    lower: float
    upper: float
    tolerance: float
    # Whether it belongs to the task, as a level cup does. The others only show where the demonstrations happen to go,
    # and a related source or a new placement may lead further.
    of_the_task: bool
    text: str


def _longest_run(inside: np.ndarray) -> slice:
    found = runs(inside)
    first, last = found[np.diff(found).argmax()] if len(found) else (0, -1)
    return slice(first, last + 1)


def _narrow_span(values: Array, width: float) -> slice:
    """The longest part of (m, K) values that lies within this width."""
    low, high, best = values.min(axis=0), values.max(axis=0), slice(0, 0)
    for first in range(0, len(low), 2):
        count = int((np.maximum.accumulate(high[first:]) - np.minimum.accumulate(low[first:]) <= width).sum())
        best = slice(first, first + count) if count > best.stop - best.start else best
    return best


def _level_span(tilts: Array) -> slice:
    """The longest part in which (m, K) tilts are small, without where they are already growing."""
    span = _longest_run(tilts.max(axis=0) < _LEVEL)
    usual = tilts[:, span].mean(axis=0)
    if not len(usual) or np.median(usual) > _USUAL_TILT:
        return slice(0, 0)
    settled = span.start + np.flatnonzero(usual <= 1.5 * np.median(usual) + np.radians(0.5))
    return slice(span.start and int(settled[0]), span.stop if span.stop == tilts.shape[1] else int(settled[-1]) + 1)


def level_directions(paths: Array, end_effectors: EndEffectors | None) -> Array:
    """For each end effector, the direction that stays up for the longest part of (m, K, d) paths."""
    found = []
    for chain in end_effectors.chains if end_effectors else ():
        assert end_effectors
        ups = chain.forward(paths[..., end_effectors.columns])[1][..., 2, :]
        candidates = ups.mean(axis=0)[::5]
        candidates /= np.linalg.norm(candidates, axis=1, keepdims=True) + 1e-12
        spans = [_longest_run((ups @ up).min(axis=0) > np.cos(_LEVEL)) for up in candidates]
        up = ups[:, max(spans, key=lambda span: span.stop - span.start)].sum(axis=(0, 1))
        found.append(up / np.linalg.norm(up) if up.any() else candidates[0])
    return np.reshape(found, (-1, 3))


@dataclass(frozen=True, eq=False)
class _Evidence:
    quantities: Quantities
    values: Array  # (m, K, quantities), at even phases

    def travel(self, span: slice) -> Array:
        """How far each end effector typically gets within a part, in metres."""
        positions = self.values[:, span][..., self.quantities.kinds == POSITION]
        sizes = np.ptp(positions, axis=1).reshape(len(positions), -1, 3)
        return np.median(np.linalg.norm(sizes, axis=2), axis=0)

    def bound(self, quantity: int, span: slice, of_the_task: bool) -> Bound:
        kind, subject, axis = self.quantities.labels[quantity]
        values, last = self.values[:, span, quantity], self.values.shape[1] - 1
        lows, highs = values.min(axis=1), values.max(axis=1)
        below, above = (min(float(ends.std(ddof=1)), _MAX_MARGIN[kind]) for ends in (lows, highs))
        begin, end = span.start / last, (span.stop - 1) / last
        text = _described(kind, subject, axis, lows.min(), highs.max())
        if begin > 0 or end < 1:
            text += f", from {begin:.0%} to {end:.0%} of the way"
        return Bound(
            quantity,
            begin + _SPAN_MARGIN * (begin > 0),
            end - _SPAN_MARGIN * (end < 1),
            -1.0 if kind == TILT else float(lows.min() - below),
            float(highs.max() + above),
            float(max(_TOLERANCE[kind], 0.7 * highs.max() if kind == TILT else 0)),
            of_the_task,
            text,
        )

    def in_a_part(self, quantity: int, span: slice, arms: Sequence[int], of_the_task: bool) -> Iterator[Bound]:
        if span.stop - span.start >= _MIN_SPAN * self.values.shape[1] and self.travel(span)[arms].min() > _MIN_TRAVEL:
            yield self.bound(quantity, span, of_the_task)


def _described(kind: str, subject: str, axis: str, low: float, high: float) -> str:
    centimetres = f"{round(100 * low)} to {round(100 * high)} cm"
    if kind == JOINT:
        return f"{subject} " + ("holds still" if high - low < _STILL else f"stays between {low:.2f} and {high:.2f}")
    if kind == TILT:
        return f"{subject} stays level within {max(np.degrees(high), 1):.0f}°"
    if kind == POSITION:
        return f"{subject} stays at {centimetres} in {axis}"
    return f"{subject} stay {centimetres} apart" + f" in {axis}" * (kind == OFFSET)


def find_bounds(quantities: Quantities, paths: Array, aligned: bool, moved_objects: int) -> list[Bound]:
    """For (m, K, d) paths. Parts of the way are only looked at if they are `aligned`."""
    evidence, whole, bounds = _Evidence(quantities, quantities(paths)), slice(0, paths.shape[1]), list[Bound]()
    links = list(quantities.end_effectors.names) if quantities.end_effectors else []
    travel = evidence.travel(whole) if links else np.zeros(1)
    # Two arms that each have an object, or of which one is idle, go their own ways.
    related = moved_objects < 2 and travel.min() > max(IDLE_SHARE * travel.max(), _MIN_TRAVEL)
    for quantity, (kind, subject, axis) in enumerate(quantities.labels):
        values = evidence.values[..., quantity]
        if kind == TILT:
            span = _level_span(values)
            if aligned or span == whole:
                bounds += evidence.in_a_part(quantity, span, [links.index(subject)], True)
        elif kind in (OFFSET, DISTANCE):
            # An object that both hold may lie at any heading.
            holds = related and (not moved_objects or kind == DISTANCE or axis == "z")
            bounds.append(evidence.bound(quantity, whole, bool(holds and np.ptp(values) < _TOGETHER * travel.min())))
            if holds and aligned and (span := _narrow_span(values, _SAME_DISTANCE)) != whole:
                bounds += evidence.in_a_part(quantity, span, [0, 1], True)
        else:
            bounds.append(evidence.bound(quantity, whole, False))
            if axis == "z" and aligned and (span := _narrow_span(values, _SAME_HEIGHT)) != whole:
                bounds += evidence.in_a_part(quantity, span, [links.index(subject)], False)
    return bounds


def excess(bound: Bound, values: Array, phases: Array) -> Array:
    """By how much (..., quantities) values at these phases are above the bound, or negative, below it."""
    own = values[..., bound.quantity]
    return (own - own.clip(bound.lower, bound.upper)) * ((bound.begin <= phases) & (phases <= bound.end))


def corrections(
    quantities: Quantities, bounds: Sequence[Bound], paths: Array, phases: Array, free: np.ndarray
) -> Array:
    """Small and smooth changes to the `free` joints of (n, K, d) paths that bring them inside the bounds."""
    changes, rows = np.zeros_like(paths), np.arange(len(paths))
    # What is inside is held too, or each step would undo the last. Where bounds conflict, the task's come first.
    of_the_task = np.isin(np.arange(len(quantities.kinds)), [it.quantity for it in bounds if it.of_the_task])
    urgent = np.where(of_the_task, _TASK_WEIGHT, _OUTSIDE_WEIGHT)
    kept = np.where(of_the_task, _TASK_WEIGHT, np.where(quantities.kinds == POSITION, _POSITION_WEIGHT, 0))
    distances_from_ends = np.abs(np.arange(paths.shape[1]) - [[0], [paths.shape[1] - 1]])
    for width in _SMOOTHING:
        moved = paths[rows] + changes[rows]
        values = quantities(moved)
        errors = np.zeros_like(values)
        for bound in bounds:
            own, other = excess(bound, values, phases[rows]), errors[..., bound.quantity]
            errors[..., bound.quantity] = np.where(np.abs(own) > np.abs(other), own, other)
        errors /= quantities.units
        outside = np.abs(errors).max(axis=2) > 1e-3
        if not outside.any():
            break
        # A step of damped least squares at each point that is outside.
        jacobians = quantities.jacobians(moved[outside]) / quantities.units[:, None] * free
        weighted = (jacobians * np.where(errors[outside], urgent, kept)[..., None]).swapaxes(1, 2)
        steps = np.zeros_like(moved)
        normal = weighted @ jacobians + np.eye(paths.shape[2])
        steps[outside] = -np.linalg.solve(normal, weighted @ errors[outside][..., None])[..., 0]
        steps /= (np.abs(steps).max(axis=2, keepdims=True) / _MAX_STEP).clip(1)
        # An end that is inside stays where it is, since all demonstrations may start or stop there.
        fades = 1 - ~outside[:, [0, -1]] @ np.exp(-((distances_from_ends / width) ** 2))
        changes[rows] += fades[..., None] * gaussian_filter1d(steps, width, axis=1, mode="nearest")
        rows = rows[outside.any(axis=1)]
    return changes
