"""Motions as their hands' poses, and the way back to joints.

A pose is 12 numbers: the place in metres, then the entries of the turn. Moving the base or the tool is linear
in these.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robofot.data.batch import Batch, resample_grid
from robofot.data.statistics import most_typical
from robofot.data.trajectory import Array, Trajectory
from robofot.data.warps import sample_smoothly
from robofot.kinematics.chains import ROTATION_LENGTH, Chain, rotation_between
from robofot.kinematics.matching import RobotLike, following_rig

POSE = 12
TURN_SCALE = 0.07  # so that a radian counts as about 10 cm
MOST_MISS, MOST_TWIST = 0.01, np.radians(10)  # m and rad by which a hand may miss its goal
_MOST_JUMP = 0.5  # rad in one step, beyond what the hand's own step explains
_CAUTION = 0.3  # m
_APPROACH = 3  # steps from the demonstrated pose to the goal
_SCOUTED = 4  # one pose in so many takes those steps; the others start between their neighbours
_POLAR_STEPS = 4
Goals = list[tuple[Array, Array]]  # each hand's places and turns


def _by_svd(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def nearest_turns(matrices: Array) -> Array:
    """The rotations nearest to (..., 3, 3) matrices.

    Most are nearly a multiple of one, which Newton's polar iteration finds ten times sooner than an SVD.
    """
    flat, ahead, behind = matrices.reshape(-1, 3, 3), [1, 2, 0], [2, 0, 1]
    turns = flat.T.copy()
    with np.errstate(all="ignore"):
        turns /= np.sqrt((turns * turns).sum(axis=(0, 1)) / 3)
        for _ in range(_POLAR_STEPS):
            first, second = turns[ahead], turns[behind]
            cofactors = first[:, ahead] * second[:, behind] - first[:, behind] * second[:, ahead]
            determinants = (turns[0] * cofactors[0]).sum(axis=0)
            turns = 0.5 * (turns + cofactors / determinants)
        unsettled = ~(np.abs(determinants - 1) < 1e-7)
    found = turns.T.copy()
    found[unsettled] = _by_svd(flat[unsettled])
    return found.reshape(matrices.shape)


def places_and_turns(poses: Array) -> tuple[Array, Array]:
    return poses[..., :3], nearest_turns(poses[..., 3:].reshape(*poses.shape[:-1], 3, 3))


@dataclass(frozen=True, eq=False)
class EndEffectors:
    """All that a map keeps of a robot, so that it works on without the URDF."""

    robot: str
    names: tuple[str, ...]
    chains: tuple[Chain, ...]
    columns: tuple[int, ...]  # the driven ones among the arm's

    @classmethod
    def of_curves(cls, curves: Batch, robot: RobotLike | None) -> "EndEffectors | None":
        """None where no robot is given, and the recordings tell of none."""
        arm = curves.arm.thinned(20)
        if arm.array is not None and robot is None:
            return None
        phase = np.linspace(0, 1, arm.length)
        motions = arm.trajectories or [Trajectory(f"curve {i}", phase, it) for i, it in enumerate(arm.grid(arm.length))]
        rig = following_rig(motions, robot)
        return cls(rig.robot.name, tuple(rig.end_effectors), tuple(rig.chains), rig.columns) if rig else None

    def poses(self, joints: Array) -> Array:
        """(..., d) to (..., hands · POSE)."""
        ends = (chain.forward(joints[..., self.columns]) for chain in self.chains)
        parts = (part for at, turn in ends for part in (at, TURN_SCALE * turn.reshape(*at.shape[:-1], 9)))
        return np.concatenate(list(parts), axis=-1)

    def places(self, joints: Array) -> Array:
        """(..., d) to (..., hands, 3)."""
        return np.stack([chain.forward(joints[..., self.columns])[0] for chain in self.chains], axis=-2)

    @property
    def groups(self) -> np.ndarray:
        """A label for each number of the poses: x, y, z, and one for the whole turn."""
        return (4 * np.arange(len(self.chains))[:, None] + np.minimum(np.arange(POSE), 3)).ravel()

    def reach(self, poses: Array, posture: Array) -> tuple[Array, Array]:
        """Joints (n, L, d) near `posture` that take the hands through `poses`, and each motion's misses (n, 3): the
        most metres and radians that a hand is off, and the largest jump of a joint."""
        joints, flat, length = posture.copy(), (-1, len(self.columns)), poses.shape[1]
        some_poses, some_postures = (resample_grid(it, length // _SCOUTED + 2) for it in (poses, posture))
        near, start = some_postures[..., self.columns].reshape(flat), self.poses(some_postures)
        solved: Array = near
        for share in np.linspace(0, 1, _APPROACH + 1)[1:]:
            solved = self._solve(self._goals(start + share * (some_poses - start)), solved, near, 8)
        # Neighbouring samples may have settled on different elbows. Starting from their mean joins them.
        departures = resample_grid((solved - near).reshape(len(poses), -1, flat[1]), length)
        solved, goals = posture[..., self.columns] + gaussian_filter1d(departures, 1.5, axis=1), self._goals(poses)
        joints[..., self.columns] = self._solve(goals, solved.reshape(flat), None, 20).reshape(solved.shape)
        steps = np.abs(np.diff(joints - posture, axis=1)).max(axis=2)
        jumps = (steps - 20 * np.linalg.norm(np.diff(poses, axis=1), axis=2)).max(axis=1, initial=0)
        return joints, np.column_stack([self._gaps(joints, goals), jumps])

    def _goals(self, poses: Array) -> Goals:
        return [places_and_turns(hand) for hand in poses.reshape(-1, len(self.chains), POSE).swapaxes(0, 1)]

    def _solve(self, goals: Goals, start: Array, posture: Array | None, iterations: int) -> Array:
        for chain, (places, turns) in zip(self.chains, goals, strict=True):
            # An arm with under six joints cannot have both, and its place matters more.
            length = ROTATION_LENGTH if len(chain.steps) >= 6 else 0.02
            start = chain.inverse(
                places, turns, start, posture=posture, turn_length=length, iterations=iterations, caution=_CAUTION
            )
        return start

    def _gaps(self, joints: Array, goals: Goals) -> Array:
        """For each motion, the most metres and radians that a hand is off."""
        worst = np.zeros((len(joints), 2))
        for chain, (places, turns) in zip(self.chains, goals, strict=True):
            at, facing = chain.forward(joints[..., self.columns].reshape(-1, len(self.columns)))
            twist = rotation_between(facing, turns) * (len(chain.steps) >= 6)
            gaps = np.linalg.norm([at - places, twist], axis=-1).reshape(2, len(joints), -1)
            worst = np.maximum(worst, gaps.max(axis=2).T)
        return worst


def out_of_reach(misses: Array) -> np.ndarray:
    return np.max(misses / [MOST_MISS, MOST_TWIST, _MOST_JUMP], axis=1) > 1


def typical_posture(shapes: Array) -> Array:
    """The most typical of (n, T, d) shapes, without its sensors' noise."""
    return gaussian_filter1d(shapes[most_typical(shapes)], shapes.shape[1] / 100, axis=0, mode="nearest")


def posture_at(posture: Array, phases: Array) -> Array:
    return sample_smoothly(np.broadcast_to(posture, (len(phases), *posture.shape)), phases)
