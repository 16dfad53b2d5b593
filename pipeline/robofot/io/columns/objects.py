"""Read a recording's objects."""

import numpy as np

from robofot.data.objects import Poses, checked_poses
from robofot.errors import DataError
from robofot.io.columns.raw import Raw


def read_objects(raw: Raw, rows: np.ndarray) -> dict[str, Poses]:
    """Each object's poses in these rows. A faulty object is left out, with a note."""
    objects = {}
    for name, found in raw.objects.items():
        try:
            poses = found.read()[rows]
            objects[name] = checked_poses(poses[:, [0, 1, 2, 4, 5, 6, 3]] if found.scalar_first else poses, len(rows))
        except (DataError, ValueError) as error:
            raw.notes.append((f"object {name}", f"left out the object {name!r}: {error}"))
    return objects
