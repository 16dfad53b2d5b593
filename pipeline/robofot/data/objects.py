"""Tracked objects: checking their poses, and resampling them.

A pose is x, y, z in metres and a unit quaternion x, y, z, w. Each set of recordings gives its objects in one fixed,
upright frame of its own, which need not be the robot's base.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from robofot.errors import DataError, listing

if TYPE_CHECKING:
    from robofot.data.trajectory import Trajectory

Poses = NDArray[np.floating]

_NORM_TOLERANCE = 0.02  # quaternions that were printed with two decimals stay within this of unit length
_MAX_TRAVEL = 8.0  # m within one recording; no arm reaches that far, so the unit is a smaller one
_MAX_DISTANCE = 50.0  # m from the origin, which gives away the unit of an object that does not move
_JUMP_DISTANCE, _JUMP_SPEED = 0.15, 8.0  # m and m/s; a thrown or falling object is slower
_FROZEN_SECONDS, _FROZEN_JUMP = 0.3, 0.03  # a pose that is repeated for this long, and then jumps by this many metres
_ISOLATED_STEP = 3  # such a jump is this many times as long as the next step
_MOVING_SPEED = 0.005  # m/s
_UPRIGHT_SPREAD, _TILTED_SPREAD = 0.02, 0.08  # of the unit vector that points up in an object's own frame
_UPRIGHT_COSINE = 0.98  # of the angle between an upright object's z axis and the vertical

_Place = Callable[[int], str]  # says where a sample is, such as on which line of a file
_sample: _Place = "sample {}".format


def checked_poses(poses: Any, samples: int | None, place: _Place = _sample) -> Poses:
    """Validate (samples, 7) poses, or with None a single pose (7,). The error completes a sentence on the object."""
    try:
        values = np.asarray(poses, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"has poses that are not numbers ({error}).") from error
    wanted = (7,) if samples is None else (samples, 7)
    if values.shape != wanted:
        raise ValueError(
            f"has poses of shape {values.shape}, not {wanted}. Give x, y, z in metres and a quaternion x, y, z, w; "
            "use 0, 0, 0, 1 if the rotation was not tracked."
        )
    rows = values.reshape(-1, 7)
    norms = np.sqrt(np.einsum("ij,ij->i", rows[:, 3:], rows[:, 3:]))
    if (np.abs(norms - 1) <= _NORM_TOLERANCE).all() and np.isfinite(rows).all():
        return values
    lost = ~np.isfinite(rows).all(axis=1) | ~rows.any(axis=1)
    if lost.any():
        where = "" if samples is None else f" at {lost.sum()} sample(s), from {place(int(lost.argmax()))}"
        raise ValueError(
            f"has no pose (NaN, infinite or all zeros){where}. If its tracker dropped out, fill the gap or leave the "
            "recording out."
        )
    wrong = np.abs(norms - 1) > _NORM_TOLERANCE
    if wrong.any():
        where = "" if samples is None else f" at {place(int(wrong.argmax()))}"
        raise ValueError(
            f"has a quaternion of length {norms[wrong.argmax()]:.3g}{where}, not 1. Check that the last four columns "
            "are a quaternion x, y, z, w, and normalise it."
        )
    return values


def quaternions_of(rotations: Poses) -> Poses:
    """Of exact rotation matrices (n, 3, 3), with w last. SciPy's `Rotation` first checks them, which takes longer."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = np.moveaxis(rotations, 0, -1)
    # Each row is the quaternion times one of its components. The largest of those is the most accurate.
    multiples = np.array(
        [
            [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
            [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
            [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
            [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
        ]
    )
    chosen = multiples[np.einsum("iin->ni", multiples).argmax(axis=1), :, np.arange(len(rotations))]
    return chosen / np.sqrt(np.einsum("ni,ni->n", chosen, chosen))[:, None]


def rotated(rotations: Poses, quaternion: Poses) -> Poses:
    """The products of quaternions (..., 4) and one more, with w last. SciPy's `Rotation` takes ten times as long."""
    x, y, z, w = quaternion
    return rotations @ np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]])


def resample_poses(poses: Poses, time: Poses, at: Poses) -> Poses:
    """Interpolate (T, 7) poses from the timestamps `time` to `at`, holding them constant past either end."""
    # q and −q are one rotation, and a tracker may switch between them.
    flips = np.r_[0, np.cumsum((poses[1:, 3:] * poses[:-1, 3:]).sum(axis=1) < 0)] % 2
    continuous = np.column_stack([poses[:, :3], poses[:, 3:] * (1 - 2 * flips[:, None])])
    resampled = np.stack([np.interp(at, time, column) for column in continuous.T], axis=1)
    resampled[:, 3:] /= np.linalg.norm(resampled[:, 3:], axis=1, keepdims=True)
    return resampled


def resample_objects(objects: Mapping[str, Poses], time: Poses, at: Poses) -> dict[str, Poses]:
    return {name: resample_poses(poses, time, at) for name, poses in objects.items()}


def common_objects(trajectories: Sequence["Trajectory"]) -> tuple[str, ...]:
    """The names of the objects that every trajectory has."""
    if not trajectories:
        return ()
    return tuple(name for name in trajectories[0].objects if all(name in item.objects for item in trajectories))


def common_task(trajectories: Sequence["Trajectory"]) -> str | None:
    """The most frequent task text."""
    counts = Counter(item.task for item in trajectories if item.task)
    return counts.most_common(1)[0][0] if counts else None


def check_objects(trajectories: Sequence["Trajectory"]) -> None:
    """Raise a `DataError` for the faults that take a whole recording, or a whole set, to see."""
    for trajectory in trajectories:
        for name, poses in trajectory.objects.items():
            if problem := tracking_fault(trajectory.time, poses):
                raise DataError(f"In {trajectory.name!r}, the object {name!r} {problem}")
    for name in dict.fromkeys(name for item in trajectories for name in item.objects):
        if looks_reordered(np.array([item.objects[name][0, 3:] for item in trajectories if name in item.objects])):
            raise DataError(
                f"The quaternions of the object {name!r} look like w, x, y, z: read as x, y, z, w, it starts tilted "
                "differently in each recording, and read the other way it always stands upright. Reorder them."
            )


def require_in_all(trajectories: Sequence["Trajectory"], names: Sequence[str], role: str) -> None:
    for name in names:
        if lacking := [item.name for item in trajectories if name not in item.objects]:
            raise DataError(
                f"{len(lacking)} of the {role}'s {len(trajectories)} recordings lack the object {name!r} "
                f"({listing(lacking, 3)}). Track it in all of them, or leave it or those recordings out."
            )


def tracking_fault(time: Poses, poses: Poses, place: _Place = _sample) -> str | None:
    """What is wrong with one object's (T, 7) poses, as the end of a sentence on the object, or None."""
    return _wrong_unit(poses) or _dropout(time, poses, place)


def _wrong_unit(poses: Poses) -> str | None:
    if np.abs(poses[:, :3]).max() < _MAX_TRAVEL / 4:
        return None  # neither test below can fail in so small a cube, and percentiles are slow
    # The percentiles pass over a tracker's stray values, which are a fault of their own.
    low, high = np.percentile(poses[:, :3], [5, 95], axis=0)
    travel = float(np.linalg.norm(high - low))
    distance = float(np.linalg.norm(np.median(poses[:, :3], axis=0)))
    remedy = "Convert millimetres or centimetres to metres; for a file, put mm or cm after its columns in `objects`."
    if travel > _MAX_TRAVEL and np.count_nonzero(np.diff(poses[:, :3], axis=0).any(axis=1)) >= 3:
        return f"travels {travel:.0f} units, so they cannot be metres. {remedy}"
    if distance > _MAX_DISTANCE:
        return f"lies {distance:.0f} units from the origin, so they cannot be metres. {remedy}"
    return None


def _dropout(time: Poses, poses: Poses, place: _Place) -> str | None:
    """A tracker that loses its object may report a stray position, or repeat the last one."""
    steps = np.linalg.norm(np.diff(poses[:, :3], axis=0), axis=1)
    speeds, remedy = steps / np.diff(time), "Fill the gap, or leave the recording out."
    jumps = np.flatnonzero((steps > _JUMP_DISTANCE) & (speeds > _JUMP_SPEED))
    if len(jumps):
        return f"jumps by {steps[jumps[0]]:.2f} m at {place(jumps[0] + 1)}, as when a tracker drops out. {remedy}"
    changes = np.flatnonzero(steps)
    before, after = changes[:-1], changes[1:]
    frozen = (after - before > 1) & (time[after] - time[before + 1] >= _FROZEN_SECONDS)
    isolated = steps[after] > np.maximum(_FROZEN_JUMP, _ISOLATED_STEP * np.r_[steps, 0][after + 1])
    for gap in np.flatnonzero(frozen & isolated & (speeds[before] > _MOVING_SPEED)):
        return (
            f"keeps one pose from {place(before[gap] + 1)} to {place(after[gap])} and then jumps by "
            f"{100 * steps[after[gap]]:.0f} cm, as when a tracker drops out. {remedy}"
        )
    return None


def stands_upright(quaternions: Poses) -> NDArray[np.bool_]:
    """For each of (n, 4) quaternions, whether the object's z axis points up."""
    return Rotation.from_quat(quaternions).apply([0, 0, 1])[:, 2] > _UPRIGHT_COSINE


def looks_reordered(quaternions: Poses) -> bool:
    """Whether an object's (n, 4) first quaternions have w at the wrong end.

    Objects start on a table, where they differ only by a rotation about the vertical.
    """

    def tilt_spread(ordered: Poses) -> float:
        up = Rotation.from_quat(ordered).inv().apply([0, 0, 1])
        return float(np.sqrt(up.var(axis=0).sum()))

    if len(quaternions) < 3:
        return False
    as_given = tilt_spread(quaternions)
    reordered = min(tilt_spread(np.roll(quaternions, shift, axis=1)) for shift in (-1, 1))
    return as_given > _TILTED_SPREAD and reordered < max(_UPRIGHT_SPREAD, as_given / 5)
