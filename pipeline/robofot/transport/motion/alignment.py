"""Bringing both sets onto one clock, so that the cost ignores their timing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robofot.curves.grasps import usual_events
from robofot.curves.registration import KNOTS, warps_of
from robofot.curves.templates import Template, shapes_of, shared_template
from robofot.curves.trajectory import Array
from robofot.transport.solver.operator import Affine

_LOOSER = 1.5  # how much more the demonstrations may disagree on the pushes' clock than on their own
_CLOSER = 0.5  # of the mean motions' mismatch, that one warp for all must stay under
_SAME_MOMENT = 0.05  # of the duration


@dataclass(frozen=True, eq=False)
class Timed:
    """Curves (n, T, d) as recorded, their gripper's states (n, T, 1), and their timing against a template."""

    curves: Array
    grips: Array | None
    log_speeds: Array
    template: Template | None

    @classmethod
    def registered(cls, curves: Array, grips: Array | None) -> "Timed":
        template = shared_template(curves, grips)
        return cls(curves, grips, template.log_speeds(curves, grips), template)

    def as_recorded(self) -> "Timed":
        return Timed(self.curves, self.grips, np.zeros_like(self.log_speeds), None)

    @cached_property
    def shapes(self) -> Array:
        return shapes_of(self.curves, self.log_speeds)

    @cached_property
    def grip_shapes(self) -> Array | None:
        return None if self.grips is None else shapes_of(self.grips, self.log_speeds)

    @property
    def events(self) -> Array:
        """The phases at which the gripper usually acts."""
        return np.zeros(0) if self.grip_shapes is None else usual_events(self.grip_shapes)

    @property
    def smoothing(self) -> float:
        return self.template.smoothing if self.template else 0.0


def shared_events(source: Timed, target: Timed) -> Array:
    """The grippers' events, if both have as many at the same phases, and otherwise none."""
    ours, theirs = source.events, target.events
    agree = len(ours) == len(theirs) and np.abs(ours - theirs).max(initial=0) < _SAME_MOMENT
    return (ours + theirs) / 2 if agree else np.zeros(0)


def _after(warp: Array, log_speeds: Array) -> Array:
    """The timing of curves once their common shape is itself retimed by the log speeds `warp`."""
    even, phases = np.linspace(0, 1, KNOTS), warps_of(warp[None], KNOTS)[0]
    times = np.array([np.interp(phases, even, own) for own in warps_of(log_speeds, KNOTS)])
    return np.log(np.diff(times, axis=1) * (KNOTS - 1))


def aligned(source: Timed, target: Timed, affine: Affine) -> Timed:
    """The target, registered among itself, on the clock of the source's pushes, as far as it is like them."""
    template = Template.of_shapes(affine(source.shapes), source.grip_shapes, max(source.smoothing, target.smoothing))

    def moves(timed: Timed) -> Array:
        return (timed.shapes - timed.shapes.mean(axis=1, keepdims=True)) * template.weights

    def mismatch(timed: Timed) -> float:
        knots = np.linspace(0, timed.shapes.shape[1] - 1, KNOTS).round().astype(int)
        return float(np.mean((moves(timed).mean(axis=0)[knots] - template.course * template.weights) ** 2))

    each = replace(target, log_speeds=template.log_speeds(target.curves, target.grips))
    disagreement = [moves(timed).var(axis=0).mean() for timed in (each, target)]
    if disagreement[0] <= _LOOSER * disagreement[1] and mismatch(each) <= disagreement[1] + _CLOSER * mismatch(target):
        return each
    grip = None if target.grip_shapes is None else target.grip_shapes.mean(axis=0, keepdims=True)
    warp = template.log_speeds(target.shapes.mean(axis=0, keepdims=True), grip)[0]
    together = replace(target, log_speeds=_after(warp, target.log_speeds))
    return (
        together if len(shared_events(source, together)) or mismatch(together) < _CLOSER * mismatch(target) else target
    )
