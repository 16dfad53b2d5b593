"""The functions of an arm's joints that demonstrations may keep within bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robofot.data.trajectory import Array
from robofot.retarget.end_effector import EndEffectors

JOINT, POSITION, TILT, OFFSET, DISTANCE = "joint", "position", "tilt", "offset", "distance"
_METRES_PER_RADIAN = 0.3
_STEP = 1e-5  # rad, of finite differences


@dataclass(frozen=True, eq=False)
class Quantities:
    """The joints; each end effector's x, y, z and tilt; and with two, their offset and distance from each other."""

    joints: tuple[str, ...]
    end_effectors: EndEffectors | None
    ups: Array  # (end effectors, 3): the direction in each one's own frame that is up when it is level

    @cached_property
    def labels(self) -> list[tuple[str, str, str]]:
        """Each one's kind, the joint or link that it is of, and its axis."""
        links = self.end_effectors.names if self.end_effectors else ()
        labels = [(JOINT, name, "") for name in self.joints]
        for link in links:
            labels += [*((POSITION, link, axis) for axis in "xyz"), (TILT, link, "")]
        if len(links) == 2:
            both = " and ".join(links)
            labels += [*((OFFSET, both, axis) for axis in "xyz"), (DISTANCE, both, "")]
        return labels

    @cached_property
    def kinds(self) -> np.ndarray:
        return np.array([kind for kind, _, _ in self.labels])

    @cached_property
    def units(self) -> Array:
        """How much of each counts as one radian."""
        return np.where(np.isin(self.kinds, (JOINT, TILT)), 1.0, _METRES_PER_RADIAN)

    def __call__(self, joints: Array) -> Array:
        """(..., d) to (..., quantities), in radians and metres."""
        values, positions = [joints], []
        for chain, up in zip(self.end_effectors.chains if self.end_effectors else (), self.ups, strict=True):
            assert self.end_effectors
            position, rotation = chain.forward(joints[..., self.end_effectors.columns])
            values += [position, np.arccos((rotation[..., 2, :] @ up).clip(-1, 1))[..., None]]
            positions.append(position)
        if len(positions) == 2:
            offset = positions[0] - positions[1]
            values += [offset, np.linalg.norm(offset, axis=-1, keepdims=True)]
        return np.concatenate(values, axis=-1)

    def jacobians(self, joints: Array) -> Array:
        """(n, d) to (n, quantities, d)."""
        moved = joints[:, None] + _STEP * np.eye(joints.shape[1])
        return (self(moved) - self(joints)[:, None]).swapaxes(1, 2) / _STEP
