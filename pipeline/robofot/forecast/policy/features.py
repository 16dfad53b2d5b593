"""What a policy's network is told: the joints, the gripper, the progress, and the objects as seen from the gripper.

The functions that run on the robot take `xp`, which is NumPy or torch. So training, `select_action` and the ONNX file
all run the same lines.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from robofot.data.trajectory import Array
from robofot.kinematics.chains import Chain

_NEAR = 0.15  # of the task's size; offsets beyond this are compressed, since a grasp needs the small ones
_MAX_INPUT = 6  # standard deviations


def _quaternion_terms() -> Array:
    """(16, 9): a rotation matrix is these times the products of its unit quaternion's x, y, z, w."""
    terms, identity = np.zeros((4, 4, 3, 3)), np.eye(3)
    terms[3, 3] = identity
    for i in range(3):
        terms[i, i] -= identity
        terms[i, 3] = 2 * np.cross(identity, identity[i])
        for j in range(3):
            terms[i, j, i, j] += 2
    return terms.reshape(16, 9)


def rotation_terms(rest: Array) -> Array:
    """As `_quaternion_terms`, for the rotation away from `rest`, (3, 3)."""
    return (_quaternion_terms().reshape(16, 3, 3) @ rest.T).reshape(16, 9)


@dataclass(frozen=True, eq=False)
class Tool:
    """Forward kinematics as a product of 4 × 4 matrices, each linear in 1, sin q, cos q and q of its joint."""

    selection: Array  # (columns, joints): the joints' values are a sample times this, plus `shift`
    shift: Array
    terms: Array  # (joints, 4, 16)

    @classmethod
    def of(cls, chain: Chain, columns: list[int], width: int, base: Array, usual: Array) -> "Tool":
        """`columns` drive the chain, of a sample's `width`. Poses are in the frame where the robot's `base` is this
        (4, 4) matrix, and their rotations are those away from `usual`, (3, 3) in that frame."""
        selection, terms = np.zeros((width, len(chain.steps))), np.zeros((len(chain.steps), 4, 4, 4))
        for index, joint in enumerate(chain.steps):
            selection[columns[joint.column], index] = joint.factor
            constant, sine, cosine, linear = terms[index]
            constant += np.eye(4)
            if joint.prismatic:
                linear[:3, 3] = joint.axis
            else:  # Rodrigues' formula
                cross = np.cross(np.eye(3), joint.axis)
                sine[:3, :3], cosine[:3, :3] = cross, -cross @ cross
                constant[:3, :3] += cross @ cross
            terms[index] = homogeneous(joint.rotation, joint.offset) @ terms[index]
        terms[0] = base @ terms[0]
        terms[-1] = terms[-1] @ homogeneous(chain.tip_rotation @ usual.T, chain.tip_offset)
        return cls(selection, np.array([joint.shift for joint in chain.steps]), terms.reshape(-1, 4, 16))

    def pose(self, xp: ModuleType, samples: Any) -> tuple[Any, Any]:
        """Positions (..., 3) and rotations (..., 3, 3), for samples (..., columns)."""
        values = samples @ self.selection + self.shift
        basis = xp.stack([xp.ones_like(values), xp.sin(values), xp.cos(values), values], -1)
        links = (basis[..., None, :] @ self.terms).reshape(*values.shape, 4, 4)
        pose = links[..., 0, :, :]
        for joint in range(1, len(self.terms)):
            pose = pose @ links[..., joint, :, :]
        return pose[..., :3, 3], pose[..., :3, :3]


def homogeneous(rotation: Array, translation: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def _heading(rotations: Any) -> tuple[Any, Any]:
    """The cosine and the sine of the angle about the vertical. Both fade as the rotation tilts, so neither jumps."""
    return (rotations[..., 0, 0] + rotations[..., 1, 1]) / 2, (rotations[..., 1, 0] - rotations[..., 0, 1]) / 2


def _doubled(cosine: Any, sine: Any) -> tuple[Any, Any]:
    return cosine * cosine - sine * sine, 2 * cosine * sine


@dataclass(frozen=True, eq=False)
class Scene:
    """The working arms' tools and the objects, all in the objects' frame."""

    tools: tuple[Tool, ...]
    rotation_terms: Array  # (objects, 16, 9)
    size: float  # m: the spread of the tool's positions

    def rotations(self, quaternions: Any) -> Any:
        """Each object's rotation (..., objects, 3, 3) away from how it stands, for quaternions (..., objects, 4)."""
        shape = quaternions.shape[:-1]
        products = (quaternions[..., :, None] * quaternions[..., None, :]).reshape(*shape, 1, 16)
        lengths = (quaternions * quaternions).sum(-1)[..., None, None]
        return (products @ self.rotation_terms).reshape(*shape, 3, 3) / lengths

    def features(self, xp: ModuleType, samples: Any, positions: Any, rotations: Any) -> list[Any]:
        """Blocks of columns near 1 in size, for samples (..., columns) and the objects' positions and rotations."""
        blocks, by_object = [], [positions / self.size, xp.stack(_heading(rotations), -1)]
        for tool in self.tools:
            position, rotation = tool.pose(xp, samples)
            blocks += [position / self.size, xp.stack(_heading(rotation), -1), rotation[..., 2, :2]]
            offsets = (positions - position[..., None, :]) / (_NEAR * self.size)
            # A box can be grasped in two ways and a cube in four, which are alike in these multiples of the angle.
            once = _heading(rotations @ rotation.swapaxes(-1, -2)[..., None, :, :])
            twice = _doubled(*once)
            angles = xp.stack([*once, *twice, *_doubled(*twice)], -1)
            by_object += [xp.arcsinh(offsets), xp.arcsinh(offsets @ rotation), angles]
        if len(self.rotation_terms):
            blocks.append(xp.concatenate(by_object, -1).reshape(*samples.shape[:-1], -1))
        return blocks


@dataclass(frozen=True, eq=False)
class Encoding:
    """Between the robot's values and the network's. A sample has the joints and the gripper's channels as columns."""

    scene: Scene
    joints: Array  # (columns,): 1 for an arm's joint, and 0 for a gripper's channel
    speed: Array  # (columns,): a typical change in one step
    centre: Array  # (inputs,), the sample's own columns first
    spread: Array
    unit: Array  # (future, columns + 1): the size of each output, with the progress last

    def unscaled(self, xp: ModuleType, history: Any, progress: Any, positions: Any, rotations: Any) -> Any:
        """(..., past, inputs), for samples (..., past, columns) and the present progress (..., 1) and objects."""
        steps = history[..., 1:, :] - history[..., :-1, :]
        velocities = xp.arcsinh(xp.concatenate([steps[..., :1, :], steps], -2) / self.speed) * self.joints
        present = xp.concatenate([progress, *self.scene.features(xp, history[..., -1, :], positions, rotations)], -1)
        return xp.concatenate([history, velocities, present[..., None, :] + 0 * history[..., :1]], -1)

    def scaled(self, inputs: Any) -> Any:
        return ((inputs - self.centre) / self.spread).clip(-_MAX_INPUT, _MAX_INPUT)

    def origin(self, xp: ModuleType, sample: Any, progress: Any) -> Any:
        """What an output of zero stands for, (..., 1, columns + 1): no motion, and the gripper's mean."""
        mean = self.centre[: len(self.joints)]
        return xp.concatenate([mean + self.joints * (sample - mean), progress], -1)[..., None, :]
