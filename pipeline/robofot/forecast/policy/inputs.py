"""Checking what a running policy is given, so that a bad input yields an error and never a command."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robofot.data.trajectory import Array
from robofot.errors import DataError, listing
from robofot.forecast.policy.controller import Limits
from robofot.kinematics.matching import MAX_RANGE_EXCESS

NORM_TOLERANCE = 0.05  # of a quaternion's squared length
MAX_DISTANCE = 3.0  # m from where an object lay in the demonstrations, beyond which it is in another unit or frame
_MAX_EXCESS = 2 * np.pi  # rad beyond the commands' range, where a joint has no limit of its own


@dataclass(frozen=True, eq=False)
class Inputs:
    """A policy's inputs, and the values that are plausible for them."""

    joints: tuple[str, ...]
    gripper: tuple[str, ...]
    objects: tuple[str, ...]
    rotates: Array  # (objects,): 1 if its rotation counts
    placements: Array  # (demonstrations, objects, 7): where the objects started
    lowest: Array  # (columns,)
    highest: Array
    grasps_as_objects: bool

    @staticmethod
    def plausible(limits: Limits, joints: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """`lowest` and `highest`, for a robot with these limits, which may be infinite."""
        margin = np.where(joints, _MAX_EXCESS, limits.upper - limits.lower)
        margin = np.where(margin > 0, margin, np.inf)  # a channel that never moved shows no unit
        lowest = np.maximum(limits.lower - margin, lower - MAX_RANGE_EXCESS)
        return lowest, np.minimum(limits.upper + margin, upper + MAX_RANGE_EXCESS)

    def sample(self, positions: Any, gripper: Any) -> Array:
        """(columns,)."""
        parts = _numbers(positions, self.joints, "positions"), _numbers(gripper, self.gripper, "gripper")
        sample = np.concatenate(parts)
        plausible = (sample >= self.lowest) & (sample <= self.highest) & np.isfinite(sample)
        if plausible.all():
            return sample
        column = int(plausible.argmin())
        name, value = (*self.joints, *self.gripper)[column], sample[column]
        if not np.isfinite(value):
            raise DataError(f"{name} is {value}. Stop the robot until its sensor gives a number again.")
        raise DataError(
            f"{name} is {value:.4g}, far outside its range ({self.lowest[column]:.3g} to {self.highest[column]:.3g} at "
            "most). Give the joints in radians, and the gripper in the units of the demonstrations."
        )

    def poses(self, objects: Any) -> Array:
        """(objects, 7). Objects that the policy does not know are passed over."""
        if not isinstance(objects, Mapping | None):
            raise DataError(f"objects must be a dictionary from names to poses, not {type(objects).__name__}.")
        poses = self.placements[0].copy()
        for index, name in enumerate(self.objects):
            if not objects or objects.get(name) is None:
                raise DataError(self._missing(name, objects or {}))
            pose = self._pose(index, objects[name])
            poses[index, : 7 if self.rotates[index] else 3] = pose if self.rotates[index] else pose[:3]
        return poses

    def _missing(self, name: str, objects: Mapping[str, Any]) -> str:
        given = f"it has only {listing(map(repr, objects), 8)}" if objects else "it is empty"
        if self.grasps_as_objects:
            return (
                f"objects lacks {name!r}: {given}. No object was tracked in the demonstrations, so give where to "
                f"grasp, like {{{name!r}: (x, y, z)}}, in metres in the robot's base frame."
            )
        return f"objects lacks {name!r}: {given}. Give a pose for each of {listing(map(repr, self.objects))}."

    def _pose(self, index: int, given: Any) -> Array:
        place = f"The object {self.objects[index]!r}"
        try:
            pose = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{place} has a pose that is not numbers ({error}).") from error
        if pose.shape != (7,) and (pose.shape != (3,) or self.rotates[index]):
            wanted = "x, y, z in metres" + (" and a quaternion x, y, z, w" if self.rotates[index] else "")
            raise DataError(f"{place} has a pose of shape {pose.shape}. Give {wanted}.")
        if not np.isfinite(pose).all():
            raise DataError(f"{place} has a NaN or infinite pose. Stop the robot until its tracker finds it again.")
        if len(pose) == 7 and abs(pose[3:] @ pose[3:] - 1) > NORM_TOLERANCE:
            raise DataError(
                f"{place} has a quaternion of length {np.linalg.norm(pose[3:]):.3g}, not 1. Give x, y, z in metres and "
                "a unit quaternion x, y, z, w."
            )
        offset = pose[:3] - self.placements[0, index, :3]
        if offset @ offset > MAX_DISTANCE**2:
            raise DataError(
                f"{place} is {np.linalg.norm(offset):.3g} m from where the demonstrations have it. Give metres, in "
                "their frame."
            )
        return pose


def _numbers(given: Any, names: tuple[str, ...], what: str) -> Array:
    try:
        values = np.zeros(0) if given is None else np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers ({error}).") from error
    if values.shape == (len(names),):
        return values
    if not names:
        raise DataError(f"The demonstrations have no {what} channels beside their joints, so give None as {what}.")
    raise DataError(f"{what} has shape {values.shape}, but this policy takes ({len(names)},): {listing(names)}.")
