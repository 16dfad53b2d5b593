"""Motions as end-effector poses, and inverse kinematics back to joints.

A pose is 12 numbers: the position in metres, then the scaled entries of the rotation matrix. A rigid offset of the
base or the tool is affine in these.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch
from robofot.data.grippers import arm_side
from robofot.data.trajectory import Array, resample_grid
from robofot.data.warps import KNOTS
from robofot.kinematics.chains import ROTATION_LENGTH, Chain, rotation_between
from robofot.kinematics.matching import RobotLike, rig_for_retargeting
from robofot.kinematics.rigs import Rig
from robofot.kinematics.robots import MODELS

POSE_SIZE = 12
IDLE_SHARE = 0.2  # a second arm that travels less than this share of the first's way is idle
ROTATION_SCALE = 0.07  # so that a radian counts as about 10 cm
_MAX_POSITION_ERROR, _MAX_ROTATION_ERROR = 0.01, np.radians(10)  # m and rad; beyond these, a motion is out of reach
_MAX_JUMP = 0.5  # rad in one step, beyond what the end effector's own step explains
_JOINT_STEP_PER_METRE = 20  # rad that a step of the end effector explains
_FULL_POSE_JOINTS = 6  # with fewer, an arm cannot track both position and rotation, and position matters more
_SHORT_ARM_ROTATION_LENGTH = 0.02  # m per rad: the weight of rotation for such an arm
_IK_DAMPING_LENGTH = 0.3  # m; keeps a stretched arm from oscillating about a goal that is out of reach
_COARSE_STRIDE = 4  # a coarse pass solves one pose in so many, to initialise the others
_COARSE_STEPS = 3  # in which the coarse pass moves its goals from the demonstrated poses to the wanted ones
_COARSE_ITERATIONS, _FINE_ITERATIONS = 8, 20
_COARSE_SMOOTHING = 1.5  # samples
_POLAR_STEPS = 4  # matrices that have not converged by then go to the SVD
_IK_RATE = 15  # Hz: inverse kinematics is solved at least this often, and a spline joins the solutions
_MAX_IK_BLOCKS = 10  # of KNOTS poses each, for one motion
_MAX_IDENTIFYING = 20  # recordings from which the robot is identified

_Goals = list[tuple[Array, Array]]  # each end effector's positions and rotations


@dataclass(frozen=True, eq=False)
class EndEffectors:
    """A robot's kinematic chains. A map stores them, so that it works without the URDF."""

    robot: str
    names: tuple[str, ...]
    chains: tuple[Chain, ...]
    columns: tuple[int, ...]  # the arm's columns that the chains use
    rotation_length: float = ROTATION_LENGTH  # m per rad: the weight of rotation in inverse kinematics

    @classmethod
    def of_curves(cls, curves: Batch, robot: RobotLike | None) -> "EndEffectors | None":
        """None if no robot is given and none can be identified from the recordings."""
        arm = curves.arm.thinned(_MAX_IDENTIFYING)
        if arm.array is not None and robot is None:
            return None
        rig = rig_for_retargeting(arm.as_trajectories(), robot)
        return cls.of_rig(rig) if rig else None

    @classmethod
    def of_rig(cls, rig: Rig) -> "EndEffectors":
        return cls(rig.robot.name, tuple(rig.end_effectors), tuple(rig.chains), rig.columns)

    def with_tool_point(self, index: int, point: Array) -> "EndEffectors":
        """The same with one end effector moved to `point`, (3,) in its own frame."""
        chain = self.chains[index]
        moved = replace(chain, tip_offset=chain.tip_offset + chain.tip_rotation @ point)
        return replace(self, chains=(*self.chains[:index], moved, *self.chains[index + 1 :]))

    def side(self, index: int) -> str | None:
        """Which of two arms an end effector ends, or None for a single one."""
        return arm_side(self.names[index]) if len(self.names) > 1 else None

    @property
    def favouring_position(self) -> "EndEffectors":
        """The same, but where it must miss, it weighs position and rotation by how much each may be missed."""
        return replace(self, rotation_length=_MAX_POSITION_ERROR / _MAX_ROTATION_ERROR)

    @property
    def grip(self) -> Array:
        """A known robot's grip in its end effectors' frame, as x, y, z, roll, pitch, yaw. Zeros for a user's URDF."""
        return np.array(MODELS[self.robot].grip if self.robot in MODELS else np.zeros(6), dtype=float)

    @property
    def groups(self) -> np.ndarray:
        """A label for each coordinate of the poses: one each for x, y and z, and one for the whole rotation."""
        return (4 * np.arange(len(self.chains))[:, None] + np.minimum(np.arange(POSE_SIZE), 3)).ravel()

    def poses(self, joints: Array) -> Array:
        """(..., d) to (..., end effectors · POSE_SIZE)."""
        return np.concatenate([as_poses(*chain.forward(joints[..., self.columns])) for chain in self.chains], axis=-1)

    def positions(self, joints: Array) -> Array:
        """(..., d) to (..., end effectors, 3), in metres."""
        return np.stack([chain.forward(joints[..., self.columns])[0] for chain in self.chains], axis=-2)

    def track(self, poses: Array, posture: Array) -> tuple[Array, Array]:
        """Joints (n, L, d) near `posture` (n, L, d) that take the end effectors through `poses`.

        Also returns each motion's tracking errors (n, 3): the largest position error in metres, the largest rotation
        error in radians, and the largest jump of a joint in radians.
        """
        joints, errors = self.track_samples(poses, posture)
        return joints, errors.max(axis=1)

    def track_samples(self, poses: Array, posture: Array) -> tuple[Array, Array]:
        """As `track`, with the errors at each sample, (n, L, 3)."""
        start, goals = self._coarse_solution(poses, posture), self._goals(poses)
        solved = self._solve(goals, start.reshape(-1, len(self.columns)), None, _FINE_ITERATIONS)
        joints = posture.copy()
        joints[..., self.columns] = solved.reshape(start.shape)
        joint_steps = np.abs(np.diff(joints - posture, axis=1)).max(axis=2)
        pose_steps = np.linalg.norm(np.diff(poses, axis=1), axis=2)
        jumps = np.pad(joint_steps - _JOINT_STEP_PER_METRE * pose_steps, ((0, 0), (1, 0))).clip(0)
        return joints, np.concatenate([self._pose_errors(joints, goals), jumps[..., None]], axis=2)

    def reach(self, poses: Array, start: Array, iterations: int) -> Array:
        """Joints (n, d) near `start` for single poses (n, end effectors · POSE_SIZE)."""
        joints = start.copy()
        joints[:, self.columns] = self._solve(self._goals(poses), start[:, self.columns], None, iterations)
        return joints

    def _coarse_solution(self, poses: Array, posture: Array) -> Array:
        count, length, _ = poses.shape
        coarse_length = length // _COARSE_STRIDE + 2
        wanted, coarse_posture = resample_grid(poses, coarse_length), resample_grid(posture, coarse_length)
        demonstrated = self.poses(coarse_posture)
        preferred = coarse_posture[..., self.columns].reshape(-1, len(self.columns))
        solved: Array = preferred
        for fraction in np.linspace(0, 1, _COARSE_STEPS + 1)[1:]:
            goals = self._goals(demonstrated + fraction * (wanted - demonstrated))
            solved = self._solve(goals, solved, preferred, _COARSE_ITERATIONS)
        # Neighbouring samples may have found different elbow configurations. Smoothing joins them.
        deviations = resample_grid((solved - preferred).reshape(count, coarse_length, -1), length)
        return posture[..., self.columns] + gaussian_filter1d(deviations, _COARSE_SMOOTHING, axis=1)

    def _goals(self, poses: Array) -> _Goals:
        by_chain = poses.reshape(-1, len(self.chains), POSE_SIZE).swapaxes(0, 1)
        return [(pose[..., :3], rotations_of(pose)) for pose in by_chain]

    def _solve(self, goals: _Goals, start: Array, posture: Array | None, iterations: int) -> Array:
        for chain, (positions, rotations) in zip(self.chains, goals, strict=True):
            start = chain.inverse(
                positions,
                rotations,
                start,
                posture=posture,
                rotation_length=self.rotation_length
                if len(chain.steps) >= _FULL_POSE_JOINTS
                else _SHORT_ARM_ROTATION_LENGTH,
                iterations=iterations,
                error_damping=_IK_DAMPING_LENGTH,
            )
        return start

    def _pose_errors(self, joints: Array, goals: _Goals) -> Array:
        """The largest position and rotation errors of any end effector, (n, L, 2)."""
        worst = np.zeros((*joints.shape[:2], 2))
        for chain, (goal_positions, goal_rotations) in zip(self.chains, goals, strict=True):
            positions, rotations = chain.forward(joints[..., self.columns].reshape(-1, len(self.columns)))
            errors = np.linalg.norm([positions - goal_positions, rotation_between(rotations, goal_rotations)], axis=-1)
            if len(chain.steps) < _FULL_POSE_JOINTS:
                errors[1] = 0
            worst = np.maximum(worst, errors.T.reshape(worst.shape))
        return worst


def ik_samples(seconds: Array) -> np.ndarray:
    """How many poses to solve for motions of these durations. Few counts occur, so many are solved together."""
    return KNOTS * np.ceil(seconds * _IK_RATE / KNOTS).clip(1, _MAX_IK_BLOCKS).astype(int)


def joined(solutions: Array) -> list[Callable[[Array], Array]]:
    """For each motion's evenly spaced solutions (n, L, d), its joints as a function of the fraction of its duration."""
    splines = CubicSpline(np.linspace(0, 1, solutions.shape[1]), solutions, axis=1)  # much quicker than one by one

    def joints_at(row: int, fractions: Array) -> Array:
        spline = PPoly.construct_fast(np.ascontiguousarray(splines.c[:, :, row]), splines.x)
        return spline(fractions).clip(lowest[row], highest[row])  # a spline alone can overshoot a joint limit

    lowest, highest = solutions.min(axis=1), solutions.max(axis=1)
    return [partial(joints_at, row) for row in range(len(solutions))]


def as_poses(positions: Array, rotations: Array) -> Array:
    """Positions (..., 3) and rotations (..., 3, 3) to (..., POSE_SIZE)."""
    return np.concatenate([positions, ROTATION_SCALE * rotations.reshape(*positions.shape[:-1], 9)], axis=-1)


def about_z(angles: Array | float) -> Array:
    """The rotations (..., 3, 3) by these angles about the vertical."""
    sine, cosine, rotations = np.sin(angles), np.cos(angles), np.zeros((*np.shape(angles), 3, 3))
    rotations[..., 0, 0], rotations[..., 0, 1], rotations[..., 1, 0], rotations[..., 1, 1] = cosine, -sine, sine, cosine
    rotations[..., 2, 2] = 1
    return rotations


def yaw_between(start: Array, end: Array) -> Array:
    """The angles (...) about the vertical that take the rotations `start` nearest to `end`, (..., 3, 3)."""
    relative = end @ start.swapaxes(-1, -2)
    return np.arctan2(relative[..., 1, 0] - relative[..., 0, 1], relative[..., 0, 0] + relative[..., 1, 1])


def wrapped(angles: Array | float, period: float = 2 * np.pi) -> Array:
    """The angles within half a period of zero."""
    return (np.asarray(angles) + period / 2) % period - period / 2


def mean_angle(angles: Array, period: float = 2 * np.pi) -> float:
    return float(np.angle(np.exp(2j * np.pi / period * angles).mean()) * period / (2 * np.pi))


def out_of_reach(tracking_errors: Array) -> np.ndarray:
    """Whether each motion exceeds a tolerance, for the (..., 3) errors of `EndEffectors.track`."""
    return np.max(tracking_errors / [_MAX_POSITION_ERROR, _MAX_ROTATION_ERROR, _MAX_JUMP], axis=-1) > 1


def rotations_of(poses: Array) -> Array:
    """(..., POSE_SIZE) to rotation matrices (..., 3, 3)."""
    return nearest_rotations(poses[..., 3:].reshape(*poses.shape[:-1], 3, 3))


def nearest_rotations(matrices: Array) -> Array:
    """The rotations nearest to (..., 3, 3) matrices.

    Most are nearly a multiple of a rotation, which Newton's polar iteration finds ten times faster than an SVD.
    """
    flat, following, preceding = matrices.reshape(-1, 3, 3), [1, 2, 0], [2, 0, 1]
    estimate = flat.T.copy()
    with np.errstate(all="ignore"):
        estimate /= np.sqrt((estimate * estimate).sum(axis=(0, 1)) / 3)
        for _ in range(_POLAR_STEPS):
            first, second = estimate[following], estimate[preceding]
            cofactors = first[:, following] * second[:, preceding] - first[:, preceding] * second[:, following]
            determinants = (estimate[0] * cofactors[0]).sum(axis=0)
            estimate = 0.5 * (estimate + cofactors / determinants)
        converged = np.abs(determinants - 1) < 1e-7
    rotations = estimate.T.copy()
    left, _, right = np.linalg.svd(flat[~converged])
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    rotations[~converged] = left @ right
    return rotations.reshape(matrices.shape)
