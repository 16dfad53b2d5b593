"""How far a policy's input lies from all that it was trained on, at about the same point of the task."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from robofot.data.batch import evenly_spaced
from robofot.data.trajectory import Array

_KEPT, _CHECKED = 1500, 1000  # training samples that inputs are compared with, and that set the tolerances
_PROGRESS_WINDOW = 0.15
_AT_THE_START = 0.05  # of the progress. Later an object may tumble, and that says nothing.
_MARGIN = 1.5  # times the distance within which 99% of the training samples lie
_MIN_ANGLE, _MIN_DISTANCE, _MIN_TILT = 0.4, 0.3, 0.4  # the least tolerances: rad, shares of the task's size, rad
_FAR = 1e6  # the squared distance to a sample from another part of the task


def _coordinates(xp: ModuleType, joints: Any, positions: Any, rotations: Any, progress: Any) -> Any:
    """The joints, then for each object its position and the direction of the vertical in its own frame."""
    up = rotations[..., 2, :]
    objects = xp.concatenate([positions, xp.where(progress[..., None] < _AT_THE_START, up, 0 * up)], -1)
    return xp.concatenate([joints, objects.reshape(*joints.shape[:-1], 6 * positions.shape[-2])], -1)


@dataclass(frozen=True, eq=False)
class Novelty:
    """Its parts are the joints, and then each object's position and tilt."""

    seen: Array  # (coordinates, n)
    progress: Array  # (n,)
    parts: Array  # (parts, coordinates): 1 where a coordinate belongs to a part
    tolerances: Array  # (parts,)

    @classmethod
    def of(cls, joints: Array, positions: Array, rotations: Array, progress: Array, size: float) -> "Novelty":
        """From training samples in random order: (n, d), (n, objects, 3), (n, objects, 3, 3) and (n, 1)."""
        objects, kept = positions.shape[1], slice(min(_KEPT, len(joints) // 2))
        owners = np.repeat(np.arange(1 + 2 * objects), [joints.shape[1], *[3] * (2 * objects)])
        parts = (owners == np.arange(1 + 2 * objects)[:, None]) * 1.0
        seen = _coordinates(np, joints[kept], positions[kept], rotations[kept], progress[kept])
        least = np.r_[_MIN_ANGLE, [_MIN_DISTANCE * size, _MIN_TILT] * objects]
        novelty = cls(np.ascontiguousarray(seen.T), progress[kept, 0], parts, least)
        rows = kept.stop + evenly_spaced(len(joints) - kept.stop, _CHECKED)
        found = [novelty.distances(np, joints[row], positions[row], rotations[row], progress[row]) for row in rows]
        return replace(novelty, tolerances=np.maximum(least, _MARGIN * np.quantile(found, 0.99, axis=0)))

    def distances(self, xp: ModuleType, joints: Any, positions: Any, rotations: Any, progress: Any) -> Any:
        """Of each part of one input from its nearest training sample, (parts,)."""
        gaps = self.seen - _coordinates(xp, joints, positions, rotations, progress)[:, None]
        elsewhere = _FAR * (abs(self.progress - progress) - _PROGRESS_WINDOW).clip(0)
        return xp.sqrt(xp.amin(self.parts @ (gaps * gaps) + elsewhere, 1))
