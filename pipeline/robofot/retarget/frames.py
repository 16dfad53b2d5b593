"""Where a set's object frame lies in its robot's base frame.

Both frames are upright, so they differ by a yaw and a translation. An object that moves with the end effector ties
them together, as in hand-eye calibration:

    Rz(yaw) · object + translation = end effector + its rotation · (grip + this recording's deviation from that grip)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from robofot.data.batch import evenly_spaced
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.retarget.end_effector import about_z

_MAX_CONTACTS, _SAMPLES = 40, 12  # that a calibration uses, and of each
_NOISE = 0.002  # m: the least standard deviation of a tracked position, and of a grip
_GRIP_PRIOR = 0.15  # m: the standard deviation of the prior on the grip
_GRIP_SPREAD = 0.02  # m: the first guess at how grips differ between recordings
_MAX_YAW_ERROR = 0.12  # rad; with a larger standard error, the frame's yaw is unknown
_MAX_SLIP = 0.15  # of the distance carried, by which a held object may deviate from the gripper
_MAX_UNIT_RATIO = 5  # an object that travels this many times as far as its gripper is not in metres
_MIN_TURN = 0.15  # rad that held objects must rotate to show the order of their quaternions
_MIN_PLACEMENTS, _MIN_SPREAD = 4, 0.015  # that tie the frames if nothing moves, and their spread in metres
_MAX_UNEXPLAINED = 0.3  # of that spread


@dataclass(frozen=True, eq=False)
class Contact:
    """An end effector in the base frame, and an object in the set's frame while it moves with it."""

    name: str  # the object's
    positions: Array  # (T, 3)
    rotations: Array  # (T, 3, 3)
    poses: Array  # (T, 7)
    held: bool  # False if it is pushed, and so need not turn with the end effector

    def grip(self, frame: "ObjectFrame") -> Array:
        """The object's mean position in the end effector's frame."""
        offsets = frame.to_base(self.poses)[:, :3] - self.positions
        return np.einsum("tij,ti->j", self.rotations, offsets) / len(offsets)


@dataclass(frozen=True, eq=False)
class ObjectFrame:
    """The set's frame in the robot's base frame. `doubt` says why it may be wrong, if it may."""

    yaw: float
    translation: Array
    doubt: str = ""

    def to_base(self, poses: Array) -> Array:
        """(..., 7) poses in the set's frame to the base frame."""
        return _transformed(poses, self.yaw, self.translation)

    def from_base(self, poses: Array) -> Array:
        return _transformed(poses, -self.yaw, -about_z(-self.yaw) @ self.translation)

    @classmethod
    def of_contacts(cls, contacts: Sequence[Contact], grip: Array, role: str) -> "ObjectFrame":
        """`grip`, (3,) in the end effector's frame, is where objects are held unless its rotations show otherwise."""
        contacts = [_thinned(contacts[row]) for row in evenly_spaced(len(contacts), _MAX_CONTACTS)]
        _check_unit(contacts, role)
        spread, noise = _GRIP_SPREAD, _NOISE
        for _ in range(2):
            fit = _Calibration.of(contacts, grip, None, spread, noise)
            spread, noise = max(fit.spread, _NOISE), max(fit.slip, _NOISE)
        yaw_error = fit.yaw_error
        fit = _Calibration.of(contacts, grip, fit.yaw, spread, noise)
        frame = cls(fit.yaw, fit.translation)
        _check_quaternions(frame, contacts, role)

        name, carried = contacts[0].name, float(np.mean([_travel(contact.positions) for contact in contacts]))
        if fit.slip > 5 * _NOISE + _MAX_SLIP * carried:
            raise DataError(
                f"The {role}'s object {name!r} strays {100 * fit.slip:.0f} cm from the gripper that moves it. Check "
                "that its frame is fixed and right-handed with z up, and that its times are the robot's."
            )
        if yaw_error <= _MAX_YAW_ERROR:
            return frame
        doubt = (
            f"the {role}'s {name!r} moves too little sideways, so the direction of its frame is known only to "
            f"{min(np.degrees(yaw_error), 180):.0f}°. Record it at a few more positions"
        )
        return cls(fit.yaw, fit.translation, doubt)

    @classmethod
    def of_placements(cls, paths: Array, placements: Array) -> "ObjectFrame | None":
        """For objects that never move, from where the end effector goes for each placement. None if that is unclear.

        `paths` are (n, L, 3) and time-aligned, and `placements` (n, objects, 3).
        """
        goals = paths[..., 0] + 1j * paths[..., 1]
        goals = goals - goals.mean(axis=0)
        best, frame = _MAX_UNEXPLAINED, None
        for positions in placements.swapaxes(0, 1) if len(paths) >= _MIN_PLACEMENTS else ():
            points = positions[:, 0] + 1j * positions[:, 1]
            points = points - points.mean()
            if (spread := np.sqrt(np.mean(np.abs(points) ** 2))) < _MIN_SPREAD:
                continue
            yaws = np.angle(points.conj() @ goals)
            errors = np.sqrt(np.mean(np.abs(goals - points[:, None] * np.exp(1j * yaws)) ** 2, axis=0)) / spread
            if errors[phase := errors.argmin()] < best:
                translation = paths[:, phase].mean(axis=0) - about_z(yaws[phase]) @ positions.mean(axis=0)
                best, frame = errors[phase], cls(float(yaws[phase]), translation)
        return frame


def _transformed(poses: Array, yaw: float, translation: Array) -> Array:
    """A rotation about the vertical is linear in both the position and the quaternion."""
    sine, cosine, matrix = np.sin(yaw / 2), np.cos(yaw / 2), np.zeros((7, 7))
    matrix[:3, :3] = about_z(yaw).T
    matrix[3:5, 3:5], matrix[5:, 5:] = [[cosine, sine], [-sine, cosine]], [[cosine, -sine], [sine, cosine]]
    moved = poses @ matrix
    moved[..., :3] += translation
    return moved


def _thinned(contact: Contact) -> Contact:
    """Samples that are evenly spaced along the way, so that a pause does not count for more."""
    way = np.r_[0, np.linalg.norm(np.diff(contact.positions, axis=0), axis=1).cumsum()]
    rows = np.searchsorted(way, way[-1] * np.linspace(0.02, 0.98, _SAMPLES))
    return Contact(contact.name, contact.positions[rows], contact.rotations[rows], contact.poses[rows], contact.held)


def _travel(positions: Array) -> float:
    return float(np.linalg.norm(positions[:, :3] - positions[0, :3], axis=1).max())


def _check_unit(contacts: Sequence[Contact], role: str) -> None:
    moving = [contact for contact in contacts if _travel(contact.positions) > 10 * _NOISE]
    ratios = [_travel(contact.poses) / _travel(contact.positions) for contact in moving]
    if ratios and (ratio := float(np.median(ratios))) > _MAX_UNIT_RATIO:
        unit = "millimetres" if ratio > 300 else "centimetres" if ratio > 60 else "another unit"
        raise DataError(
            f"The {role}'s object {moving[0].name!r} travels {ratio:.0f} times as far as the gripper that moves it, so "
            f"its positions look like {unit}. Convert them to metres."
        )


def _check_quaternions(frame: ObjectFrame, contacts: Sequence[Contact], role: str) -> None:
    """A held object turns as its gripper does."""

    def slip(order: int) -> float:
        angles = []
        for contact in held:
            poses = np.column_stack([contact.poses[:, :3], np.roll(contact.poses[:, 3:], order, axis=1)])
            in_gripper = Rotation.from_matrix(contact.rotations).inv() * Rotation.from_quat(frame.to_base(poses)[:, 3:])
            angles.append((in_gripper[0].inv() * in_gripper).magnitude().max())
        return float(np.mean(angles))

    held = [contact for contact in contacts if contact.held]
    if held and (as_given := slip(0)) > _MIN_TURN and slip(-1) < as_given / 3:
        raise DataError(
            f"The quaternions of the {role}'s object {held[0].name!r} look like w, x, y, z: only in that order does it "
            "turn with the gripper that holds it. Reorder them as x, y, z, w."
        )


@dataclass(frozen=True, eq=False)
class _Calibration:
    """The equation above by linear least squares, with the yaw's cosine and sine as free unknowns."""

    yaw: float
    yaw_error: float  # its standard error
    translation: Array
    slip: float  # the root mean square residual, in metres
    spread: float  # of the grips between contacts

    @classmethod
    def of(
        cls, contacts: Sequence[Contact], grip: Array, yaw: float | None, spread: float, noise: float
    ) -> "_Calibration":
        centre = np.mean([contact.poses[:, :3].mean(axis=0) for contact in contacts], axis=0)
        # The unknowns: the cosine and the sine, the translation, the grip, and each contact's deviation.
        design: Array = np.zeros((len(contacts), _SAMPLES, 3, 8 + 3 * len(contacts)))
        goals: Array = np.zeros(design.shape[:3])
        for row, contact in enumerate(contacts):
            x, y, z = (contact.poses[:, :3] - centre).T
            design[row, :, :2, 0], design[row, :, :2, 1] = np.column_stack([x, y]), np.column_stack([-y, x])
            design[row, :, :, 2:5] = np.eye(3)
            turning = contact.rotations if contact.held else np.eye(3)
            design[row, :, :, 5:8] = -turning * contact.held
            design[row, :, :, 8 + 3 * row : 11 + 3 * row] = -turning
            goals[row] = contact.positions + contact.rotations @ grip - np.outer(z, [0, 0, 1])
        design, goals = design.reshape(goals.size, -1), goals.ravel()

        prior = np.zeros(design.shape[1])
        deviations = np.r_[[10.0] * 2, [100.0] * 3, [_GRIP_PRIOR] * 3, [spread] * 3 * len(contacts)]
        if yaw is not None:
            prior[:2], deviations[:2] = (np.cos(yaw), np.sin(yaw)), 1e-7
        # The samples of one contact share their errors, so together they count as about two.
        precision = 2 / _SAMPLES / noise**2
        covariance = np.linalg.inv(precision * design.T @ design + np.diag(deviations**-2))
        found = prior + covariance @ (precision * design.T @ (goals - design @ prior))

        yaw = float(np.arctan2(found[1], found[0]))
        uncertain = np.diag(covariance)[8:].mean()
        return cls(
            yaw=yaw,
            yaw_error=float(np.sqrt(covariance[0, 0] + covariance[1, 1]) / np.sqrt(2)),
            translation=found[2:5] - about_z(yaw) @ centre,
            slip=float(np.sqrt(3 * np.mean((goals - design @ found) ** 2))),
            spread=float(np.sqrt(np.mean(found[8:] ** 2) + uncertain / 4)),
        )
