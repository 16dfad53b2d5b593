"""Applying one operator for all phases: the state that it stores, and how it maps an arm, a gripper and objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale, events
from robofot.data.grippers import GripperExamples, all_channels, resample_channels
from robofot.data.objects import resample_objects
from robofot.data.paths import by_distance, path_features
from robofot.data.statistics import medoid
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import KNOTS, Template, sample_smoothly, shapes_of
from robofot.fot.operator import Affine
from robofot.retarget.alignment import DurationMap, SpeedMap, TimeWarp, shared_events
from robofot.retarget.coupling import RELATED
from robofot.retarget.end_effector import EndEffectors, ik_samples, joined
from robofot.retarget.fitting import END_EFFECTOR, UNCHANGED, Fit, Side
from robofot.retarget.frames import ObjectFrame
from robofot.retarget.operator import ShapeOperator

PLAIN_OPEN = 100.0  # a gripper that no demonstration shows runs from this to 0, as Rethink's and LeRobot's do
_CLOSED = 0.5  # the gripper state, from 0 to 1, above which it counts as closed


@dataclass(frozen=True, eq=False)
class MappedMotion:
    """One mapped motion, at L times."""

    joints: Array  # (L, dt), without grippers
    times: Array  # as fractions of the duration
    duration: float  # s
    channels: Array  # (L, k), the grippers'
    objects: dict[str, Array]
    tracking_errors: Array  # (3,), as from `EndEffectors.track`; 0 if no end effector is followed
    source_times: Array  # (L,): the moment that each sample was mapped from, as a fraction of the source's duration


@dataclass(frozen=True, eq=False)
class MappedArm:
    """One mapped arm motion. Times are fractions of its duration."""

    joints: Array  # (L, dt), at `times`
    times: Array
    warp: TimeWarp
    outline: Array  # (KNOTS, dt): the whole motion at even times, whichever were asked for
    tracking_errors: Array


@dataclass(frozen=True, eq=False)
class ObjectMap:
    """Carries objects from the source's frame to the target's, for a map that leaves motions rigid."""

    source_names: tuple[str, ...]
    target_names: tuple[str, ...]
    yaw: float
    scale: float
    translation: Array

    def __call__(self, curve: Trajectory, arm: MappedArm) -> dict[str, Array]:
        objects = resample_objects(curve.objects, curve.phase, arm.warp.source_time(arm.times))
        frame, scales = ObjectFrame(self.yaw, self.translation), np.repeat([self.scale, 1], [3, 4])
        names = zip(self.source_names, self.target_names, strict=True)
        return {new: frame.to_base(scales * objects[old]) for old, new in names if old in objects}


@dataclass(frozen=True, eq=False)
class GripperMap:
    """Opens and closes the target's gripper when the source's did."""

    source: GripperScale
    target: GripperScale
    same: bool  # whether both sides have the same gripper, in the same units

    def channels(self, curve: Trajectory, arm: MappedArm, examples: GripperExamples) -> Array:
        """The target's gripper channels (L, k) for the source motion `curve`, at the times of its mapped `arm`."""
        if self.same:
            return resample_channels(all_channels(curve), curve.phase, arm.warp.source_time(arm.times))
        state = self.source.state(all_channels(curve))
        wanted = arm.warp.mapped_time(events(state, curve.phase))
        phase = np.linspace(0, 1, examples.channels.shape[1])
        matching = {}  # the event times of each demonstration with the same sequence of opening and closing
        for demo, demo_state in enumerate(map(self.target.state, examples.channels)):
            demo_events = events(demo_state, phase)
            if len(demo_events) == len(wanted) and (demo_state[0] > _CLOSED) == (state[0] > _CLOSED):
                matching[demo] = demo_events
        if not matching:  # for example a second attempt at a grasp, which no demonstration has
            mapped_state = np.interp(arm.warp.source_time(arm.times), curve.phase, state)
            return self.target.channels(mapped_state, examples.channels)
        nearest = min(matching, key=lambda demo: np.abs(matching[demo] - wanted).sum())
        demo_times = np.interp(arm.times, np.r_[0, wanted, 1], np.r_[0, matching[nearest], 1])
        return resample_channels(examples.channels[nearest], phase, demo_times)


@dataclass(frozen=True, eq=False)
class Following:
    """What following an end effector needs: both robots, and the target's preferred joints at each phase."""

    source: EndEffectors
    target: EndEffectors
    posture: Array  # (T, dt)

    def track(self, poses: Array, phases: Array) -> tuple[Array, Array]:
        """`EndEffectors.track` for (n, L) poses at these (n, L) phases."""
        postures = np.broadcast_to(self.posture, (len(phases), *self.posture.shape))
        return self.target.track(poses, sample_smoothly(postures, phases))


@dataclass(frozen=True, eq=False)
class MotionMap:
    """All that a fitted MotionFOT needs to map a motion."""

    template: Template | None  # None if time is not warped
    speed_map: SpeedMap
    duration_map: DurationMap
    operator: ShapeOperator
    following: Following | None
    gripper_scale: GripperScale | None  # the source's
    gripper_map: GripperMap | None  # None if the source's gripper does not predict the target's
    object_map: ObjectMap | None = None
    affine: Affine | None = None  # the operator before weighting by trust; format version 2 lacks it
    plain_grippers: tuple[GripperScale, ...] = ()  # with no demonstrations, the source's gripper for each target arm
    STORED_AS: ClassVar = {
        "speed_map": "rhythm",
        "duration_map": "pace",
        "gripper_scale": "grip_scale",
        "gripper_map": "grip",
    }

    @classmethod
    def of(cls, fit: Fit, source: Side, target: Side) -> "MotionMap":
        following, gripper_map = None, None
        if fit.prior == END_EFFECTOR and source.end_effectors and target.end_effectors:
            posture = _typical_posture(shapes_of(target.grid, fit.target.log_speeds))
            following = Following(source.end_effectors, target.end_effectors, posture)
        if source.gripper_scale and target.gripper_scale and fit.trust.overall >= RELATED:
            same = fit.prior == UNCHANGED and source.gripper_scale.is_like(target.gripper_scale)
            if same or len(shared_events(fit.source, fit.target)):
                gripper_map = GripperMap(source.gripper_scale, target.gripper_scale, same)
        duration_map = DurationMap.between(source.batch, target.batch, fit.trust.overall)
        return cls(
            fit.source.template,
            fit.speed_map,
            duration_map,
            fit.operator,
            following,
            source.gripper_scale,
            gripper_map,
            affine=fit.affine,
        )

    @property
    def rate(self) -> float | None:
        """The target's, in Hz. None if it is an array."""
        return self.duration_map.rate

    def map(self, motions: Batch, grippers: GripperExamples, times: Array | None) -> list[MappedMotion]:
        """Each motion at the target's rate, or at these fractions of its duration. `grippers` are the target's."""
        if times is not None:
            fractions = [times] * len(motions)
        elif motions.timed:
            fractions = [np.linspace(0, 1, self.duration_map.samples(duration)) for duration in motions.durations]
        else:
            length = motions.length if self.duration_map.rate else self.duration_map.length
            fractions = [np.linspace(0, 1, length)] * len(motions)
        arms, mapped = self._map_arms(motions, fractions), []
        for row, (arm, channels) in enumerate(zip(arms, self._map_grippers(motions, arms, grippers), strict=True)):
            objects = self.object_map(motions.trajectories[row], arm) if self.object_map and motions.timed else {}
            duration = self.duration_map(motions.trajectories[row].duration if motions.timed else 1)
            source_times = arm.warp.source_time(arm.times)
            mapped.append(
                MappedMotion(arm.joints, arm.times, duration, channels, objects, arm.tracking_errors, source_times)
            )
        return mapped

    def features(self, motions: Batch) -> Array:
        """Vectors whose squared distance is the transport cost: that between two paths, whatever their timing."""
        assert self.affine
        mapped = self.affine(self._coordinates(motions.arm.grid(len(self.operator.origin))))
        return path_features(by_distance(mapped))

    def _map_arms(self, motions: Batch, times: Sequence[Array]) -> list[MappedArm]:
        """Map the arm of each motion, and sample it at its own `times`, from 0 to 1."""
        arm = motions.arm
        curves = self._coordinates(arm.grid(len(self.operator.origin)))
        log_speeds = self._log_speeds(curves, motions)
        scores = self.operator.scores(shapes_of(curves, log_speeds) if self.template else curves)
        warps = list(map(TimeWarp.of, log_speeds, self.speed_map(log_speeds, scores)))
        if arm.array is None:
            splines = [PchipInterpolator(curve.phase, curve.positions) for curve in arm.trajectories]
        else:
            splines = [PchipInterpolator(np.linspace(0, 1, arm.length), curve) for curve in arm.array]

        def sample(rows: Sequence[int], at: Array) -> Array:
            """The mapped coordinates (rows, L, dt) at the mapped trajectories' times `at`."""
            source = self._coordinates(np.array([splines[row](warps[row].source_time(at)) for row in rows]))
            samples = zip(rows, source, strict=True)
            return np.array([self.operator.at(warps[row].phase(at), values, scores[row]) for row, values in samples])

        if self.following:
            return self._solve_joints(self.following, sample, warps, arm.durations, times)
        outlines = sample(range(len(arm)), np.linspace(0, 1, KNOTS))
        return [
            MappedArm(sample([row], at)[0], at, warps[row], outlines[row], np.zeros(3)) for row, at in enumerate(times)
        ]

    def _map_grippers(self, motions: Batch, arms: Sequence[MappedArm], examples: GripperExamples) -> list[Array]:
        """Each mapped motion's gripper channels: from the source's gripper, or else from the nearest demonstration."""
        channels = {}
        for row, curve in enumerate(motions.trajectories):
            if self.plain_grippers and self.plain_grippers[0].matches(curve):
                at = arms[row].warp.source_time(arms[row].times)
                states = np.column_stack([scale.state(all_channels(curve)) for scale in self.plain_grippers])
                channels[row] = PLAIN_OPEN * (1 - resample_channels(states, curve.phase, at))
            if self.gripper_map and self.gripper_map.source.matches(curve):
                channels[row] = self.gripper_map.channels(curve, arms[row], examples)
        rest = [row for row in range(len(arms)) if row not in channels]
        if rest:
            outlines, times = np.array([arms[row].outline for row in rest]), [arms[row].times for row in rest]
            channels.update(zip(rest, examples.channels_for(outlines, times), strict=True))
        return [channels[row] for row in range(len(arms))]

    def _coordinates(self, joints: Array) -> Array:
        """The source's coordinates that the operator acts on."""
        return self.following.source.poses(joints) if self.following else joints

    def _log_speeds(self, curves: Array, motions: Batch) -> Array:
        """Each motion's warp onto the template. Its gripper guides the warp, if it has the fitted source's."""
        log_speeds = np.zeros((len(curves), KNOTS - 1))
        if not self.template:
            return log_speeds
        has_gripper, gripper_states = np.zeros(len(curves), dtype=bool), []
        for row, curve in enumerate(motions.trajectories):
            states = self.gripper_scale.states([curve], curves.shape[1]) if self.gripper_scale else None
            if states is not None:
                has_gripper[row] = True
                gripper_states.append(states)
        if has_gripper.any():
            log_speeds[has_gripper] = self.template.log_speeds(curves[has_gripper], np.concatenate(gripper_states))
        if not has_gripper.all():
            log_speeds[~has_gripper] = self.template.log_speeds(curves[~has_gripper], None)
        return log_speeds

    def _solve_joints(
        self,
        following: Following,
        sample_poses: Callable[[Sequence[int], Array], Array],
        warps: Sequence[TimeWarp],
        source_durations: Array,
        times: Sequence[Array],
    ) -> list[MappedArm]:
        """Inverse kinematics, with motions that need as many poses solved together."""
        seconds = np.array([self.duration_map(duration) for duration in source_durations])
        counts = ik_samples(seconds)
        arms = {}
        for count in np.unique(counts):
            rows, knots = np.flatnonzero(counts == count).tolist(), np.linspace(0, 1, count)
            phases = np.array([warps[row].phase(knots) for row in rows])
            solutions, tracking_errors = following.track(sample_poses(rows, knots), phases)
            for row, joints_at, errors in zip(rows, joined(solutions), tracking_errors, strict=True):
                outline = joints_at(np.linspace(0, 1, KNOTS))
                arms[row] = MappedArm(joints_at(times[row]), times[row], warps[row], outline, errors)
        return [arms[row] for row in range(len(warps))]


def _typical_posture(shapes: Array) -> Array:
    """The most typical of (n, T, d) shapes, smoothed over 1% of its duration to remove sensor noise."""
    return gaussian_filter1d(shapes[medoid(shapes)], shapes.shape[1] / 100, axis=0, mode="nearest")
