"""Plain retargeting, for a target with no demonstrations: its grip follows the source's, and nothing is learnt."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from robofot.data.batch import Batch, evenly_spaced
from robofot.data.grasps import GripperScale
from robofot.data.grippers import GripperExamples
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
from robofot.retarget.mapping import Following, GripperMap, MotionMap, ObjectMap
from robofot.retarget.offsets import GivenOffset, Offsets, pose_columns
from robofot.retarget.operator import ShapeOperator

_TRIED = 8  # motions on which a placement of the task is tried
_ENOUGH = 0.85  # the share of them that must be within reach
_SEEDS, _REACH_SAMPLES = 24, 500  # random configurations, to find a posture and to measure the reach
_SAME_SIZE = 0.7  # the ratio of two reaches down to which the task keeps its size
_DISTANCES, _HEIGHTS = (0.6, 0.45), (-0.1, 0.15, -0.3)  # of its reach from the shoulder, where a moved task is tried


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One placement of the task before the target."""

    offsets: list[Offsets]  # for each link
    scale: float
    affine: Affine
    posture: Array  # (KNOTS, d)
    reached: float  # the share of the motions


def retarget_plainly(
    source: Batch, ours: EndEffectors, robot: RobotLike, base: GivenOffset, tool: GivenOffset, seed: int
) -> tuple[MotionMap, Explanation, GripperExamples]:
    """The bases are taken to stand alike. If the target cannot reach the task then, it is moved and scaled."""
    scale = GripperScale.of(source, ours.robot)
    poses = ours.poses(source.arm.grid(KNOTS))
    states = scale.states(source.trajectories, KNOTS) if scale else None
    template = shared_template(poses, states)
    shapes = shapes_of(poses, template.log_speeds(poses, states))

    rig, leaders = _target_rig(shapes, robot)
    theirs = EndEffectors(rig.robot.name, tuple(rig.end_effectors), tuple(rig.chains), rig.columns)
    search = _Search(ours, theirs, rig, leaders, shapes, tool, np.random.default_rng(seed))
    chosen = search.attempt(np.zeros(6) if base is None else np.r_[base, 0, 0, 0][:6], 1.0)
    moved = base is None and chosen.reached < _ENOUGH
    if moved:
        chosen = search.best_placement(chosen)

    grippers, gripper_map = _gripper(rig, scale)
    names = tuple(dict.fromkeys(name for item in source.trajectories for name in item.objects))
    motion_map = MotionMap(
        template=template,
        speed_map=SpeedMap.identity(),
        duration_map=DurationMap(
            0.0, 0.0, 1.0, None, max(round(source.rate), 1) if source.timed else None, source.length
        ),
        operator=replace(
            ShapeOperator.constant(chosen.affine.operator, KNOTS), centre=np.tile(chosen.affine.intercept, (KNOTS, 1))
        ),
        following=Following(ours, theirs, chosen.posture),
        gripper_scale=scale,
        gripper_map=gripper_map,
        object_map=ObjectMap(names, names, 0.0, chosen.scale, np.zeros(3)) if names else None,
    )
    x, y, z = chosen.offsets[0].base_position
    findings = ["With no demonstrations, nothing is known of the target's cell. The objects keep the source's frame."]
    if base is None and (x or y or z):
        findings.append(
            f"To be within the target's reach, the task was moved by x {x:+.2f}, y {y:+.2f} and z {z:+.2f} m."
        )
    elif base is None:
        findings.append("The target's base is taken to stand where the source's did; `base_offset` says otherwise.")
    if chosen.scale != 1:
        findings.append(f"It was first scaled to {chosen.scale:.2f} of its size, as the target's reach is smaller.")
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
        offsets=np.array([it.xyz_rpy for it in chosen.offsets]),
        links=tuple((leader, follower) for follower, leader in enumerate(leaders)),
        workspace=Workspace(np.zeros((0, KNOTS, len(rig.joints))), theirs),
        findings=tuple(findings),
    )
    return motion_map, explanation, grippers


def _target_rig(shapes: Array, robot: RobotLike) -> tuple[Rig, list[int]]:
    """As many of the target's arms as the source uses, and the source's end effector for each."""
    travel = np.sqrt(shapes.var(axis=1).mean(axis=0).reshape(-1, POSE_SIZE).sum(axis=1))
    working, arms = np.flatnonzero(travel >= IDLE_SHARE * travel.max()).tolist(), get_robot(robot).arms
    if len(working) == len(arms):
        return rig_for(sum(arms, ()), robot), working
    return rig_for(arms[-1], robot), [int(travel.argmax())]


def _gripper(rig: Rig, source: GripperScale | None) -> tuple[GripperExamples, GripperMap | None]:
    """One channel, from 0 (closed) to 100 (open), as Rethink's and LeRobot's arms have."""
    if source is None:
        return GripperExamples.none(rig.joints), None
    side = next((it for it in ("left", "right") if rig.joints[0].startswith(it)), None)
    names = (f"{side}_gripper" if side else "gripper",)
    opened = np.full((1, 5, 1), 100.0)
    examples = GripperExamples(rig.joints, (), names, None, np.zeros((1, KNOTS, len(rig.joints))), opened, "high")
    return examples, GripperMap(source, GripperScale(np.array([100.0]), np.array([-100.0])), same=False, timed=False)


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
        halves = (0.0,) if self.tool is not None and len(self.tool) == 6 else (0.0, np.pi)
        attempts = [self._attempt(base, scale, turn) for turn in halves]
        return max(attempts, key=lambda it: (it.reached, -np.abs(it.posture - self._middle).max()))

    def best_placement(self, best: _Attempt) -> _Attempt:
        """Put the task's centre before the shoulder, at a few distances and heights."""
        reach, shoulder = _reach(self.theirs.chains[0], self.rng)
        ratio = reach / _reach(self.ours.chains[self.leaders[0]], self.rng)[0]
        scale = 1.0 if ratio > _SAME_SIZE else round(0.8 * ratio, 2)
        centre = scale * self.shapes[..., pose_columns(self.leaders[0])][..., :3].mean(axis=(0, 1))
        for height in _HEIGHTS:
            for distance in _DISTANCES:
                wanted = shoulder + reach * np.array([distance, 0, height])
                wanted[1] *= len(self.leaders) == 1
                attempt = self.attempt(np.r_[wanted - centre, 0, 0, 0], scale)
                best = attempt if attempt.reached > best.reached else best
                if best.reached >= _ENOUGH:
                    return best
        return best

    @property
    def _middle(self) -> Array:
        return (self.rig.limits("lower").clip(-np.pi) + self.rig.limits("upper").clip(None, np.pi)) / 2

    def _attempt(self, base: Array, scale: float, turn: float) -> _Attempt:
        own, other = (Rotation.from_euler("xyz", it.grip[3:]).as_matrix() for it in (self.ours, self.theirs))
        rotation = own @ about_z(turn) @ other.T
        if self.tool is not None and len(self.tool) == 6:
            rotation = Rotation.from_euler("xyz", list(self.tool[3:])).as_matrix()
        position = scale * self.ours.grip[:3] - rotation @ self.theirs.grip[:3] if self.tool is None else self.tool[:3]
        offsets = Offsets(
            base[:3], Rotation.from_euler("xyz", base[3:]).as_matrix(), np.array(position, float), rotation
        )
        matrix = np.zeros((POSE_SIZE * len(self.leaders), self.shapes.shape[2]))
        for follower, leader in enumerate(self.leaders):
            matrix[pose_columns(follower), pose_columns(leader)] = offsets.affine.operator @ block_diag(
                scale * np.eye(3), np.eye(9)
            )
        affine = Affine(matrix, np.tile(offsets.affine.intercept, len(self.leaders)))

        posture = self._posture(affine(self.shapes[medoid(self.shapes)]))
        tried = affine(self.shapes[evenly_spaced(len(self.shapes), _TRIED)])
        _, errors = self.theirs.track(tried, np.tile(posture, (len(tried), 1, 1)))
        return _Attempt([offsets] * len(self.leaders), scale, affine, posture, float(np.mean(~out_of_reach(errors))))

    def _posture(self, poses: Array) -> Array:
        """Joints (KNOTS, d) along a path: of several that follow it step by step, the nearest to the rest pose."""
        lower, upper = self.rig.limits("lower").clip(-np.pi), self.rig.limits("upper").clip(None, np.pi)
        rest = np.array([self.rig.robot.rest[name] for name in self.rig.joints])
        joints = np.vstack(
            [rest, self.rng.uniform(0.8 * lower + 0.2 * upper, 0.2 * lower + 0.8 * upper, (_SEEDS, len(rest)))]
        )
        path, solutions = resample_grid(poses[None], KNOTS // 4)[0], []
        for index, pose in enumerate(path):
            joints = self.theirs.reach(np.tile(pose, (len(joints), 1)), joints, iterations=8 if index else 60)
            solutions.append(joints)
        paths = np.stack(solutions, axis=1)
        misses = np.linalg.norm(
            self.theirs.positions(paths).reshape(len(paths), len(path), -1)
            - path.reshape(len(path), -1, POSE_SIZE)[..., :3].reshape(len(path), -1),
            axis=2,
        )
        turned = np.linalg.norm(self.theirs.poses(paths) - path, axis=2)
        near_limits = (np.minimum(paths - lower, upper - paths) < 0.15).mean(axis=(1, 2))
        costs = (
            100 * misses.max(axis=1)
            + 30 * turned.max(axis=1)
            + np.abs(np.diff(paths, axis=1)).max(axis=(1, 2))
            + 10 * near_limits
        )
        costs += np.sqrt(((paths - rest) ** 2).mean(axis=(1, 2)))
        return gaussian_filter1d(resample_grid(paths[[costs.argmin()]], KNOTS)[0], 1.5, axis=0, mode="nearest")


def _reach(chain: Chain, rng: np.random.Generator) -> tuple[float, Array]:
    """How far the end effector gets from the shoulder, and where that is."""
    configurations = rng.uniform(
        chain.lower.clip(-np.pi), chain.upper.clip(None, np.pi), (_REACH_SAMPLES, len(chain.lower))
    )
    shoulder = chain.steps[0].offset + chain.steps[0].rotation @ (
        chain.steps[1].offset * np.abs(chain.steps[0].axis) if len(chain.steps) > 1 else np.zeros(3)
    )
    return float(np.linalg.norm(chain.forward(configurations)[0] - shoulder, axis=1).max()), shoulder
