"""The rigid offsets between two robots' bases and tools, by robust least squares on mean end-effector poses.

Phases and directions count most where both sets vary least. In array shapes, P counts the phases that are used, and
A the candidate rotations of the base.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.grasps import event_proximity
from robofot.data.trajectory import Array
from robofot.fot.operator import Affine
from robofot.kinematics.chains import rotation_between
from robofot.retarget.coupling import UNPAIRED, Problem
from robofot.retarget.end_effector import POSE_SIZE, ROTATION_SCALE, about_z, nearest_rotations, rotations_of

_POSITION_NOISE, _ROTATION_NOISE = 0.002, 0.01  # m and rad: the least standard error of a mean pose
_HEADING_NOISE = 0.01  # m: the same for the first guess at the base's yaw
_TOOL_PRIOR = 0.1  # m: the standard deviation of the prior on the tool's translation
_FREE_PRECISION, _FIXED_PRECISION = 1e-6, 1e12  # of priors that leave a translation free, or hold it at 0
_EVENT_WIDTH = 0.01  # of the duration, around a gripper event
_POSES_PER_PATH = 4  # how many independent poses a whole path counts as
_MIN_PHASE_WEIGHT, _MAX_PHASES = 0.05, 30  # phases with less of the largest weight are dropped, and the rest thinned
_OUTLIER_SIGMAS = 3.0  # standard errors from which a residual is significant
_REWEIGHTING_STEPS, _TOOL_TEST_STEP = 6, 3
_YAW_SEARCH_RADII = (0.3, 0.05, 0.008)  # rad; each grid of 7 angles refines the one before
_RIGHT_ANGLE_PENALTY, _ANY_ANGLE_PENALTY = 4.0, 9.0  # the χ² that a rotated base must save
_TOOL_ANGLE_PENALTY = 20.0  # the same for a tool that is not at a right angle, which is rarer
_RIGHT_ANGLE_ROTATIONS = Rotation.create_group("O").as_matrix()

GivenOffset = Sequence[float] | None  # x, y, z, and optionally roll, pitch, yaw


@dataclass(frozen=True, eq=False)
class Offsets:
    """The source's base in the target's base frame, and the target's tool in the source's tool frame."""

    base_position: Array
    base_rotation: Array
    tool_position: Array
    tool_rotation: Array

    @property
    def affine(self) -> Affine:
        """From the source's end-effector poses to the target's."""
        matrix = np.zeros((POSE_SIZE, POSE_SIZE))
        matrix[:3, :3] = self.base_rotation
        matrix[:3, 3:] = np.kron(self.base_rotation, self.tool_position) / ROTATION_SCALE
        matrix[3:, 3:] = np.kron(self.base_rotation, self.tool_rotation.T)
        return Affine(matrix, np.r_[self.base_position, np.zeros(9)])

    def after_scaling(self, scale: float) -> Affine:
        """The same for a source whose positions are first scaled about its base."""
        return Affine(self.affine.operator * np.repeat([scale, 1], [3, 9]), self.affine.intercept)

    @property
    def xyz_rpy(self) -> Array:
        """(2, 6): x, y, z, roll, pitch and yaw of the base and of the tool, as in a URDF's origin."""
        base = np.r_[self.base_position, roll_pitch_yaw(self.base_rotation)]
        tool = np.r_[self.tool_position, roll_pitch_yaw(self.tool_rotation)]
        return np.array([base, tool])


@dataclass(frozen=True, eq=False)
class EndEffectorPrior:
    """Each (source, target) pair of end effectors in `links` differs by rigid offsets."""

    links: tuple[tuple[int, int], ...]
    base: GivenOffset
    tool: GivenOffset

    @classmethod
    def of(cls, problem: Problem, base: GivenOffset, tool: GivenOffset) -> "EndEffectorPrior":
        """End effectors are paired in order if both sides have as many, and otherwise by how far they move."""

        def order(poses: Array) -> list[int]:
            travel = poses.var(axis=1).mean(axis=0).reshape(-1, POSE_SIZE).sum(axis=1)
            if problem.source.shape[2] == problem.target.shape[2]:
                return list(range(len(travel)))
            return np.argsort(-travel, kind="stable").tolist()

        return cls(tuple(zip(order(problem.source), order(problem.target), strict=False)), base, tool)

    def offsets(self, weights: Array, problem: Problem) -> list[Offsets]:
        """The offsets of each link, for `phase_weights`. What the user gave is kept."""
        offsets = []
        for leader, follower in self.links:
            source, target = problem.source[..., pose_columns(leader)], problem.target[..., pose_columns(follower)]
            sample = _PoseSample.of(Problem(source, target, problem.partners), weights)
            offsets.append(_fit_offsets(sample, self.base, self.tool))
        return offsets

    def fit(self, weights: Array, problem: Problem) -> Affine:
        """The map between all poses. A target end effector with no link stays at its mean pose."""
        matrix = np.zeros((problem.target.shape[2], problem.source.shape[2]))
        intercept = problem.target.mean(axis=(0, 1))
        for (leader, follower), offsets in zip(self.links, self.offsets(weights, problem), strict=True):
            affine = offsets.affine
            matrix[pose_columns(follower), pose_columns(leader)] = affine.operator
            intercept[pose_columns(follower)] = affine.intercept
        return Affine(matrix, intercept)


def pose_columns(end_effector: int) -> slice:
    return slice(end_effector * POSE_SIZE, (end_effector + 1) * POSE_SIZE)


def phase_weights(length: int, events: Array) -> Array:
    """How much each of `length` phases counts. The weights sum to the number of independent poses.

    With gripper `events`, only those count. Otherwise the whole path does, and its ends least, since two robots rest
    in different poses.
    """
    if len(events):
        weights, total = event_proximity(events, length, _EVENT_WIDTH), len(events)
    else:
        weights, total = np.sin(np.pi * np.linspace(0, 1, length)) ** 2, _POSES_PER_PATH
    return weights * total / weights.sum()


def roll_pitch_yaw(rotation: Array) -> Array:
    """Unlike SciPy's conversion, this does not warn at a pitch of 90°, which tools often have."""
    pitch = np.arctan2(-rotation[2, 0], np.hypot(rotation[0, 0], rotation[1, 0]))
    if np.cos(pitch) < 1e-8:
        return np.array([0, pitch, np.arctan2(-rotation[0, 1], rotation[1, 1])])
    return np.array([np.arctan2(rotation[2, 1], rotation[2, 2]), pitch, np.arctan2(rotation[1, 0], rotation[0, 0])])


@dataclass(frozen=True, eq=False)
class _PoseSample:
    """One end effector's poses on both sides, at the phases that count. Known pairs, if any, are used alone."""

    source: Array  # (n, P, POSE_SIZE)
    target: Array  # (m, P, POSE_SIZE)
    paired: bool
    weights: Array  # (P,)

    @classmethod
    def of(cls, problem: Problem, weights: Array) -> "_PoseSample":
        phases = np.flatnonzero(weights > _MIN_PHASE_WEIGHT * weights.max())
        phases = phases[:: math.ceil(len(phases) / _MAX_PHASES)]
        known = problem.partners != UNPAIRED
        source, target = problem.source[:, phases], problem.target[:, phases]
        if known.any():
            source, target = source[problem.partners[known]], target[known]
        return cls(source, target, bool(known.any()), weights[phases] * weights.sum() / weights[phases].sum())

    @cached_property
    def rotations(self) -> list[tuple[Array, Array]]:
        """For each side, the mean rotations (P, 3, 3), and the deviations from them as rotation vectors (n, P, 3)."""
        sides = []
        for poses in (self.source, self.target):
            rotations = rotations_of(poses)
            mean = nearest_rotations(rotations.mean(axis=0))
            sides.append((mean, rotation_between(np.eye(3), mean.swapaxes(1, 2) @ rotations)))
        return sides

    def mean_variance(self, source: Array, rotations: Array, target: Array, noise: float) -> Array:
        """The sampling variance (A, P, 3) of the difference between the means of (n, P, 3) and (m, P, 3) vectors.

        The source's vectors are first rotated by each of the (A, 3, 3) `rotations`.
        """
        if self.paired:
            differences = source @ rotations.swapaxes(1, 2)[:, None] - target
            return differences.var(axis=1) / max(len(target) - 1, 1) + noise**2
        centred = (source - source.mean(axis=0)).swapaxes(0, 1)
        covariances = centred.swapaxes(1, 2) @ centred / len(source)
        source_variance = ((rotations[:, None] @ covariances) * rotations[:, None]).sum(axis=3)
        return np.maximum(source_variance, target.var(axis=0)) * (1 / len(source) + 1 / len(target)) + noise**2


def _fit_offsets(sample: _PoseSample, base: GivenOffset, tool: GivenOffset) -> Offsets:
    base_rotation, tool_rotation = _given_rotation(base), _given_rotation(tool)
    if base_rotation is None:
        base_rotation = _fit_base_rotation(sample, base, tool)
    if tool_rotation is None:
        # The nearest right-angle rotation, plus the residual about each axis where that is significant.
        (nearest,), (residual,), (chi2,) = _tool_residuals(sample, base_rotation[None], None)
        tool_rotation = nearest @ Rotation.from_rotvec(np.where(chi2 > _OUTLIER_SIGMAS**2, residual, 0)).as_matrix()
    (translations,), _ = _fit_translations(sample, base_rotation[None], base, tool)
    return Offsets(translations[:3], base_rotation, translations[3:], tool_rotation)


def _given_rotation(given: GivenOffset) -> Array | None:
    return None if given is None or len(given) < 6 else Rotation.from_euler("xyz", list(given[3:])).as_matrix()


def _fit_base_rotation(sample: _PoseSample, base: GivenOffset, tool: GivenOffset) -> Array:
    """A rotation about z, since bases are assumed upright. No rotation is preferred, and then right angles."""

    def best(angles: Array, penalties: Array | float = 0) -> float:
        rotations = about_z(angles)
        _, position_chi2 = _fit_translations(sample, rotations, base, tool)
        _, _, axis_chi2 = _tool_residuals(sample, rotations, tool)
        rotation_chi2 = np.minimum(axis_chi2, _TOOL_ANGLE_PENALTY).sum(axis=1)
        return float(angles[np.argmin(penalties + position_chi2 + rotation_chi2)])

    # The first guess aligns the two mean paths in the horizontal plane, as complex numbers.
    source, target = (poses[..., 0] + 1j * poses[..., 1] for poses in (sample.source, sample.target))
    weights = sample.weights / (target.var(axis=0) + source.var(axis=0) + _HEADING_NOISE**2)
    source_path, target_path = source.mean(axis=0), target.mean(axis=0)
    source_path -= np.average(source_path, weights=weights)
    target_path -= np.average(target_path, weights=weights)
    yaw = float(np.angle(weights @ (target_path * source_path.conj())))
    for radius in _YAW_SEARCH_RADII:
        yaw = best(yaw + radius * np.linspace(-1, 1, 7))
    candidates = np.array([0, np.pi / 2, np.pi, -np.pi / 2, yaw])
    yaw = best(candidates, np.array([0, *[_RIGHT_ANGLE_PENALTY] * 3, _ANY_ANGLE_PENALTY]))
    return about_z(yaw)


def _tool_residuals(sample: _PoseSample, base_rotations: Array, tool: GivenOffset) -> tuple[Array, Array, Array]:
    """For each base rotation: the tool's rotation, the residual rotation vector, and that vector's χ² on each axis.

    The tool's rotation is the given one, or else the nearest made of right angles.
    """
    (source, source_deviations), (target, target_deviations) = sample.rotations
    relative = (base_rotations[:, None] @ source).swapaxes(2, 3) @ target
    tool_rotations = _given_rotation(tool)
    if tool_rotations is None:
        agreement = np.einsum("p,apij,rij->ar", sample.weights, relative, _RIGHT_ANGLE_ROTATIONS)
        tool_rotations = _RIGHT_ANGLE_ROTATIONS[agreement.argmax(axis=1)]
    tool_rotations = np.broadcast_to(tool_rotations, base_rotations.shape)
    inverses = tool_rotations.swapaxes(1, 2)
    variances = sample.mean_variance(source_deviations, inverses, target_deviations, _ROTATION_NOISE)
    weights = sample.weights[:, None] / variances
    residuals = np.average(rotation_between(np.eye(3), inverses[:, None] @ relative), axis=1, weights=weights)
    return tool_rotations, residuals, residuals**2 * weights.sum(axis=1)


def _fit_translations(
    sample: _PoseSample, base_rotations: Array, base: GivenOffset, tool: GivenOffset
) -> tuple[Array, Array]:
    """For each base rotation: the base's and the tool's translations (A, 6), and the robust χ² that remains (A,).

    This is iteratively reweighted least squares with a Cauchy loss.
    """
    source, target, count = sample.source.mean(axis=0), sample.target[..., :3], len(base_rotations)
    tool_frames = base_rotations[:, None] @ source[:, 3:].reshape(-1, 3, 3) / ROTATION_SCALE
    design = np.concatenate([np.broadcast_to(np.eye(3), tool_frames.shape), tool_frames], axis=3).reshape(count, -1, 6)
    known = np.concatenate([np.zeros(3) if given is None else np.array(given[:3], float) for given in (base, tool)])
    free = np.repeat([base is None, tool is None], 3)
    gaps = (target.mean(axis=0) - source[:, :3] @ base_rotations.swapaxes(1, 2)).reshape(count, -1) - design @ known
    variances = sample.mean_variance(sample.source[..., :3], base_rotations, target, _POSITION_NOISE).reshape(count, -1)

    translations, design = np.tile(known, (count, 1)), design[..., free]
    is_tool = np.repeat([False, True], 3)[free]
    precisions = np.where(is_tool, _TOOL_PRIOR**-2, _FREE_PRECISION)
    counts = np.repeat(sample.weights, 3)
    weights = counts / variances
    for step in range(_REWEIGHTING_STEPS):
        weighted = design.swapaxes(1, 2) * weights[:, None]
        covariance = np.linalg.inv(weighted @ design + precisions[..., None] * np.eye(free.sum()))
        translations[:, free] = (covariance @ weighted @ gaps[..., None])[..., 0]
        squares = (gaps - (design @ translations[:, free, None])[..., 0]) ** 2 / variances
        weights = counts / variances / (1 + squares / _OUTLIER_SIGMAS**2)
        if step == _TOOL_TEST_STEP:
            # If the end effector hardly rotates, the base's translation explains the same as the tool's.
            within_two_sigmas = translations[:, free] ** 2 < 4 * covariance.diagonal(0, 1, 2)
            precisions = np.where(is_tool & within_two_sigmas, _FIXED_PRECISION, precisions)
    return translations, _OUTLIER_SIGMAS**2 * np.log1p(squares / _OUTLIER_SIGMAS**2) @ counts
