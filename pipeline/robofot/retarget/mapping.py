"""A push's gripper: the target's own channels, acting when the source's did.

A fitted MotionFOT at work: all that it stores, and how it pushes a motion.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from robofot.data.batch import Batch
from robofot.data.grippers import GripperExamples, GripperScale, all_channels, events
from robofot.data.layout import retimed
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS, Template, shapes_of
from robofot.retarget.alignment import Course, Pace, Rhythm, shared_events
from robofot.retarget.coupling import RELATED
from robofot.retarget.end_effector import EndEffectors, posture_at, typical_posture
from robofot.retarget.fitting import END_EFFECTOR, KEPT, Fit, Side
from robofot.retarget.operator import ShapeOperator


@dataclass(frozen=True, eq=False)
class GripCarrier:
    source: GripperScale
    target: GripperScale
    same: bool  # whether the two are one gripper, in the same units

    def channels(self, curve: Trajectory, course: Course, times: Array, target: GripperExamples) -> Array:
        """The push's channels at `times`, (L, k)."""
        if self.same:
            return retimed(all_channels(curve), curve.phase, course.source_time(times))
        state = self.source.state(all_channels(curve))
        wanted, even = course.pushed_time(events(state, curve.phase)), np.linspace(0, 1, target.channels.shape[1])
        shown = [
            (np.abs(moments - wanted).sum(), demo, moments)
            for demo, own in enumerate(self.target.state(target.channels))
            if len(moments := events(own, even)) == len(wanted) and (own[0] > 0.5) == (state[0] > 0.5)
        ]
        if not shown:  # a second try at a grasp, say, which no demonstration has
            return self.target.channels(np.interp(course.source_time(times), curve.phase, state), target.channels)
        _, demo, moments = min(shown, key=lambda item: item[:2])
        return retimed(target.channels[demo], even, np.interp(times, np.r_[0, wanted, 1], np.r_[0, moments, 1]))


_SOLVED_RATE = 15  # poses a second for which joints are solved; a spline joins them


@dataclass(frozen=True, eq=False)
class Following:
    """The two robots, and the demonstrations' joints at each phase."""

    source: EndEffectors
    target: EndEffectors
    posture: Array


@dataclass(frozen=True, eq=False)
class Push:
    """One pushed arm motion. `misses` are as in `EndEffectors.reach`, and 0 where no hand is followed."""

    arm: Array
    times: Array
    course: Course
    whole: Array  # at even times, whichever were asked for
    misses: Array


@dataclass(frozen=True, eq=False)
class MotionMap:
    template: Template | None  # None where time is left as it was recorded
    rhythm: Rhythm
    pace: Pace
    operator: ShapeOperator
    following: Following | None
    grip_scale: GripperScale | None
    grip: GripCarrier | None  # None where the source's gripper says nothing of the target's

    @classmethod
    def of(cls, fit: Fit, source: Side, target: Side) -> "MotionMap":
        following, grip, trust = None, None, fit.trust.overall
        if fit.prior == END_EFFECTOR and source.end_effectors and target.end_effectors:
            following = Following(
                source.end_effectors,
                target.end_effectors,
                typical_posture(shapes_of(target.grid, fit.target.log_speeds)),
            )
        if source.scale and target.scale and trust >= RELATED:
            same = fit.prior == KEPT and source.scale.is_like(target.scale)
            if same or len(shared_events(fit.source, fit.target)):
                grip = GripCarrier(source.scale, target.scale, same)
        pace = Pace.between(source.whole, target.whole, trust)
        return cls(fit.source.template, fit.rhythm, pace, fit.operator, following, source.scale, grip)

    def _coordinates(self, joints: Array) -> Array:
        return self.following.source.poses(joints) if self.following else joints

    def _log_speeds(self, curves: Array, whole: Batch) -> Array:
        log_speeds = np.zeros((len(curves), KNOTS - 1))
        if self.template:
            grips = [
                self.grip_scale and self.grip_scale.states([curve], curves.shape[1]) for curve in whole.trajectories
            ]
            known = np.array([grip is not None for grip in grips] or [False] * len(curves))
            if known.any():
                states = np.concatenate([grip for grip in grips if grip is not None])
                log_speeds[known] = self.template.log_speeds(curves[known], states)
            if not known.all():
                log_speeds[~known] = self.template.log_speeds(curves[~known], None)
        return log_speeds

    def __call__(self, whole: Batch, arm: Batch, times: Sequence[Array]) -> Iterator[Push]:
        """Push the `arm` of each motion in `whole`, and sample it at its own `times`, from 0 to 1."""
        curves = self._coordinates(arm.grid(len(self.operator.origin)))
        log_speeds = self._log_speeds(curves, whole)
        amounts = self.operator.amounts(shapes_of(curves, log_speeds) if self.template else curves)
        courses = list(map(Course.of, log_speeds, self.rhythm(log_speeds, amounts)))
        if arm.array is None:
            paths = [PchipInterpolator(curve.phase, curve.positions) for curve in arm.trajectories]
        else:
            paths = [PchipInterpolator(np.linspace(0, 1, arm.length), curve) for curve in arm.array]

        def pushed(rows: Sequence[int], at: Array) -> Array:
            values = self._coordinates(np.array([paths[row](courses[row].source_time(at)) for row in rows]))
            each = zip(rows, values, strict=True)
            return np.array([self.operator.at(courses[row].phase(at), own, amounts[row]) for row, own in each])

        if not self.following:
            for row, (at, even) in enumerate(
                zip(times, pushed(range(len(arm)), np.linspace(0, 1, KNOTS)), strict=True)
            ):
                yield Push(pushed([row], at)[0], at, courses[row], even, np.zeros(3))
            return
        seconds = np.array([self.pace.duration(duration) for duration in arm.durations])
        counts, made = KNOTS * np.ceil(seconds * _SOLVED_RATE / KNOTS).clip(1, 10).astype(int), {}
        for count in np.unique(counts):
            rows, knots = np.flatnonzero(counts == count).tolist(), np.linspace(0, 1, count)
            postures = posture_at(self.following.posture, np.array([courses[row].phase(knots) for row in rows]))
            solved = self.following.target.reach(pushed(rows, knots), postures)
            for row, joints, misses in zip(rows, *solved, strict=True):
                path = CubicSpline(knots, joints)
                # A spline overshoots beside a joint's limit.
                at_times = path(times[row]).clip(joints.min(axis=0), joints.max(axis=0))
                made[row] = Push(at_times, times[row], courses[row], path(np.linspace(0, 1, KNOTS)), misses)
        yield from (made[row] for row in range(len(arm)))
