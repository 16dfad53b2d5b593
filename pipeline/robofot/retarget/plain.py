"""Plain retargeting, for a target with no demonstrations: its grip follows the source's, and nothing is learnt."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from robofot.data.batch import Batch, evenly_spaced
from robofot.data.grasps import GripperScale
from robofot.data.grippers import GripperExamples, arm_side
from robofot.data.statistics import medoid
from robofot.data.trajectory import Array, resample_grid
from robofot.data.warps import KNOTS, shapes_of, shared_template
from robofot.fot.operator import Affine
from robofot.kinematics.chains import Chain
from robofot.kinematics.matching import RobotLike, rig_for
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import get_robot
from robofot.retarget.alignment import DurationMap, SpeedMap
from robofot.retarget.end_effector import IDLE_SHARE, POSE_SIZE, EndEffectors, about_z, out_of_reach
from robofot.retarget.explanation import Explanation, Workspace
from robofot.retarget.fitting import END_EFFECTOR
from robofot.retarget.mapping import PLAIN_OPEN, Following, MotionMap, ObjectMap
from robofot.retarget.offsets import GivenOffset, Offsets, pose_columns
from robofot.retarget.operator import ShapeOperator

_TRIED = 8  # motions on which a placement of the task is tried
_ENOUGH = 0.85  # the share of them that must be within reach
_SEEDS, _REACH_SAMPLES = 24, 500  # random configurations, to find a posture and to measure the reach
_SAME_SIZE = 0.7  # the ratio of two reaches down to which the task keeps its size
_SMALLER = 0.8  # times that ratio, since a small arm has less room to spare
_DISTANCES, _HEIGHTS = (0.6, 0.45), (-0.1, 0.15, -0.3)  # of its reach from the shoulder, where a moved task is tried
_NEAR_LIMIT = 0.15  # rad
# A posture's cost, in radians from the rest pose: for each metre that it misses by, and for being near a limit.
_MISS_COST, _LIMIT_COST = 100, 10


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One placement of the task before the target."""

    offsets: Offsets
    scale: float
    affine: Affine
    posture: Array  # (KNOTS, d)
    reached: float  # the share of the motions


def retarget_plainly(
    source: Batch, ours: EndEffectors, robot: RobotLike, base: GivenOffset, tool: GivenOffset, seed: int
) -> tuple[MotionMap, Explanation, GripperExamples]:
    """The bases are taken to stand alike. If the target cannot reach the task then, it is moved and scaled."""
    gripper = GripperScale.of(source, ours.robot)
    poses = ours.poses(source.arm.grid(KNOTS))
    states = gripper.states(source.trajectories, KNOTS) if gripper else None
    template = shared_template(poses, states)
    shapes = shapes_of(poses, template.log_speeds(poses, states))

    rig, leaders = _target_rig(shapes, robot)
    theirs = EndEffectors(rig.robot.name, tuple(rig.end_effectors), tuple(rig.chains), rig.columns)
    search = _Search(ours, theirs, rig, leaders, shapes, tool, np.random.default_rng(seed))
    chosen = search.attempt(np.zeros(6) if base is None else np.r_[base, 0, 0, 0][:6], 1.0)
    if base is None and chosen.reached < _ENOUGH:
        chosen = search.best_placement(chosen)

    grippers, scales = _grippers(source, ours, leaders, rig)
    names = tuple(dict.fromkeys(name for item in source.trajectories for name in item.objects))
    rate = max(round(source.rate), 1) if source.timed else None
    operator = ShapeOperator.constant(chosen.affine.operator, KNOTS)
    motion_map = MotionMap(
        template=template,
        speed_map=SpeedMap.identity(),
        duration_map=DurationMap(0.0, 0.0, 1.0, None, rate, source.length),
        operator=replace(operator, centre=operator.centre + chosen.affine.intercept),
        following=Following(ours, theirs, chosen.posture),
        gripper_scale=gripper,
        gripper_map=None,
        object_map=ObjectMap(names, names, 0.0, chosen.scale, np.zeros(3)) if names else None,
        plain_grippers=scales,
    )
    explanation = Explanation(
        prior=END_EFFECTOR,
        trust=0.0,
        trust_estimated=False,
        simulated=False,
        source_names=ours.names,
        target_names=theirs.names,
        target_joints=rig.joints,
        matrix=chosen.affine.operator,
        source_sizes=poses.std(axis=(0, 1)),
        local_trust=np.zeros((KNOTS, len(chosen.affine.operator))),
        coupling=np.zeros((len(source), 0)),
        offsets=np.array([chosen.offsets.xyz_rpy] * len(leaders)),
        links=tuple((leader, follower) for follower, leader in enumerate(leaders)),
        workspace=Workspace(np.zeros((0, KNOTS, len(rig.joints))), theirs),
        findings=_findings(chosen, base_given=base is not None),
    )
    return motion_map, explanation, grippers


def _findings(chosen: _Attempt, base_given: bool) -> tuple[str, ...]:
    x, y, z = chosen.offsets.base_position
    lines = ["With no demonstrations, nothing is known of the target's cell. The objects keep the source's frame."]
    if not base_given and (x or y or z):
        lines.append(f"To be within the target's reach, the task was moved by x {x:+.2f}, y {y:+.2f} and z {z:+.2f} m.")
    elif not base_given:
        lines.append("The target's base is taken to stand where the source's did; `base_offset` says otherwise.")
    if chosen.scale != 1:
        lines.append(f"It was first scaled to {chosen.scale:.2f} of its size, as the target's reach is smaller.")
    return tuple(lines)


def _target_rig(shapes: Array, robot: RobotLike) -> tuple[Rig, list[int]]:
    """As many of the target's arms as the source uses, and the source's end effector for each."""
    travel = np.sqrt(shapes.var(axis=1).mean(axis=0).reshape(-1, POSE_SIZE).sum(axis=1))
    working, arms = np.flatnonzero(travel >= IDLE_SHARE * travel.max()).tolist(), get_robot(robot).arms
    if len(working) != len(arms):
        return rig_for(arms[-1], robot), [int(travel.argmax())]
    # A known robot's left arm comes first, and the source's left arm is the one further along y.
    sideways = shapes[..., 1::POSE_SIZE].mean(axis=(0, 1))
    return rig_for(sum(arms, ()), robot), sorted(working, key=lambda leader: -sideways[leader])


def _grippers(
    source: Batch, ours: EndEffectors, leaders: list[int], rig: Rig
) -> tuple[GripperExamples, tuple[GripperScale, ...]]:
    """A channel for each target arm whose leader has a gripper that moves, and that gripper."""
    scales = {}
    for leader, link in zip(leaders, rig.end_effectors, strict=True):
        side = arm_side(link)
        if scale := GripperScale.of(source, ours.robot, ours.side(leader)):
            scales[f"{side}_gripper" if side else "gripper"] = scale
    if not scales:
        return GripperExamples.none(rig.joints), ()
    # An input without a gripper gets this one example's, which stays open.
    arms, channels = np.zeros((1, KNOTS, len(rig.joints))), np.full((1, 2, len(scales)), PLAIN_OPEN)
    return GripperExamples(rig.joints, (), tuple(scales), None, arms, channels, "high"), tuple(scales.values())


@dataclass(frozen=True, eq=False)
class _Search:
    ours: EndEffectors
    theirs: EndEffectors
    rig: Rig
    leaders: list[int]
    shapes: Array
    tool: GivenOffset
    rng: np.random.Generator

    def attempt(self, base: Array, scale: float) -> _Attempt:
        """The better of the two ways round in which a gripper with two fingers can grasp."""
        turns = (0.0,) if self.tool is not None and len(self.tool) == 6 else (0.0, np.pi)
        attempts = [self._attempt(self._offsets(base, scale, turn), scale) for turn in turns]
        middle = np.mean(_limits(self.theirs.chains[0]), axis=0)
        return max(attempts, key=lambda it: (it.reached, -np.abs(it.posture - middle).max()))

    def best_placement(self, best: _Attempt) -> _Attempt:
        """Put the task's centre before the shoulder, at a few distances and heights."""
        reach, shoulder = _reach(self.theirs.chains[0], self.rng)
        ratio = reach / _reach(self.ours.chains[self.leaders[0]], self.rng)[0]
        scale = 1.0 if ratio > _SAME_SIZE else round(_SMALLER * ratio, 2)
        positions = self.shapes.reshape(-1, len(self.ours.chains), POSE_SIZE)[:, self.leaders, :3]
        if len(self.leaders) > 1:
            shoulder[1] = 0  # between both arms
        for height, distance in product(_HEIGHTS, _DISTANCES):
            shift = shoulder + reach * np.array([distance, 0, height]) - scale * positions.mean(axis=(0, 1))
            best = max(best, self.attempt(np.r_[shift, 0, 0, 0], scale), key=lambda it: it.reached)
            if best.reached >= _ENOUGH:
                break
        return best

    def _offsets(self, base: Array, scale: float, turn: float) -> Offsets:
        """The tool's offset makes the two grips coincide, but for a `turn`, unless the user gave it."""
        own, other = (Rotation.from_euler("xyz", it.grip[3:]).as_matrix() for it in (self.ours, self.theirs))
        rotation = own @ about_z(turn) @ other.T
        if self.tool is not None and len(self.tool) == 6:
            rotation = Rotation.from_euler("xyz", list(self.tool[3:])).as_matrix()
        position = scale * self.ours.grip[:3] - rotation @ self.theirs.grip[:3] if self.tool is None else self.tool[:3]
        return Offsets(base[:3], Rotation.from_euler("xyz", base[3:]).as_matrix(), np.array(position, float), rotation)

    def _attempt(self, offsets: Offsets, scale: float) -> _Attempt:
        each = offsets.after_scaling(scale)
        matrix = np.zeros((POSE_SIZE * len(self.leaders), self.shapes.shape[2]))
        for follower, leader in enumerate(self.leaders):
            matrix[pose_columns(follower), pose_columns(leader)] = each.operator
        affine = Affine(matrix, np.tile(each.intercept, len(self.leaders)))
        posture = self._posture(affine(self.shapes[medoid(self.shapes)]))
        tried = affine(self.shapes[evenly_spaced(len(self.shapes), _TRIED)])
        _, errors = self.theirs.track(tried, np.tile(posture, (len(tried), 1, 1)))
        return _Attempt(offsets, scale, affine, posture, float(np.mean(~out_of_reach(errors))))

    def _posture(self, poses: Array) -> Array:
        """Joints (KNOTS, d) along a path: of several that follow it step by step, the nearest to the rest pose."""
        lower, upper = _limits(self.theirs.chains[0])
        rest = np.array([self.rig.robot.rest[name] for name in self.rig.joints])
        joints = np.vstack([rest, lower + (upper - lower) * self.rng.uniform(0.2, 0.8, (_SEEDS, len(rest)))])
        path, solutions = resample_grid(poses[None], KNOTS // 4)[0], []
        for index, pose in enumerate(path):
            joints = self.theirs.reach(np.tile(pose, (len(joints), 1)), joints, iterations=8 if index else 60)
            solutions.append(joints)
        candidates = np.stack(solutions, axis=1)

        misses = np.linalg.norm(self.theirs.poses(candidates) - path, axis=2).max(axis=1)
        jumps = np.abs(np.diff(candidates, axis=1)).max(axis=(1, 2))
        near_limits = (np.minimum(candidates - lower, upper - candidates) < _NEAR_LIMIT).mean(axis=(1, 2))
        from_rest = np.sqrt(((candidates - rest) ** 2).mean(axis=(1, 2)))
        best = np.argmin(_MISS_COST * misses + jumps + _LIMIT_COST * near_limits + from_rest)
        return gaussian_filter1d(resample_grid(candidates[[best]], KNOTS)[0], 1.5, axis=0, mode="nearest")


def _limits(chain: Chain) -> tuple[Array, Array]:
    """A joint that has none, or very wide ones, gets half a turn each way."""
    return chain.lower.clip(-np.pi), chain.upper.clip(None, np.pi)


def _reach(chain: Chain, rng: np.random.Generator) -> tuple[float, Array]:
    """How far the end effector gets from the shoulder, and where that is: on the first axis, beside the second."""
    first, shoulder = chain.steps[0], chain.steps[0].offset.copy()
    if len(chain.steps) > 1:
        shoulder += first.rotation @ first.axis * (first.axis @ chain.steps[1].offset)
    positions, _ = chain.forward(rng.uniform(*_limits(chain), (_REACH_SAMPLES, len(chain.lower))))
    return float(np.linalg.norm(positions - shoulder, axis=1).max()), shoulder
