"""Read objects' poses from their columns, and check them.

A fault in an object that the user named is an error. An object that was only detected is left out, with a note.
"""

from collections.abc import Sequence

import numpy as np

from robofot.data.layout import PER_METRE
from robofot.data.objects import Poses, checked_poses, looks_reordered, resample_poses, stands_upright, tracking_fault
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.io.columns.objects import Objects, Tracked
from robofot.io.columns.raw import Raw
from robofot.io.columns.values import MISSING_ABOVE

_UNROTATED = (0.0, 0.0, 0.0, 1.0)
_MAX_GAP = 10  # of a tracker's usual intervals, across which its poses are interpolated


def poses_at(poses: Poses, time: Array, at: Array) -> Poses:
    """Interpolate a tracker's (n, 7) poses to the joints' times. Where it sent none for long, the pose is NaN."""
    time, firsts = np.unique(time, return_index=True)
    if len(time) < 2:
        return np.full((len(at), 7), np.nan)
    resampled = resample_poses(poses[firsts], time, at)
    # Interpolation normalises, which must not hide that a quaternion was none.
    resampled[:, 3:] *= np.interp(at, time, np.linalg.norm(poses[firsts, 3:], axis=1))[:, None]
    edges = np.r_[min(np.nanmin(at), time[0]), time, max(np.nanmax(at), time[-1])]
    resampled[np.diff(edges)[np.searchsorted(time, at)] > _MAX_GAP * np.median(np.diff(time))] = np.nan
    return resampled


def _read(raw: Raw, tracked: Tracked, joint_rows: np.ndarray, count: int) -> Poses:
    """The poses in metres, in all `count` rows."""
    columns = [channel.read() for channel in tracked.channels]
    for values in columns:
        if len(values) != count:
            raise ValueError(f"has {len(values)} samples, and the joints have {count}. Resample it to their times.")
    poses = np.column_stack(columns if len(columns) == 7 else [*columns, np.tile(_UNROTATED, (count, 1))])
    poses[~(np.abs(poses) < MISSING_ABOVE)] = np.nan
    poses[:, :3] /= PER_METRE[tracked.unit]
    known = ~np.isnan(poses.sum(axis=1))
    has_own_rows = known.sum() > 2 * known[joint_rows].sum()  # as in a log with a row for each message
    if has_own_rows and raw.time is not None:
        known &= np.isfinite(raw.time)
        return poses_at(poses[known], raw.time[known], raw.time)
    return poses


def _checked(raw: Raw, poses: Poses, rows: np.ndarray, time: Array) -> Poses:
    def where(sample: int) -> str:
        return raw.where(rows[sample])

    checked_poses(poses, len(rows), where)
    fault = None if raw.by_robofot else tracking_fault(time, poses, where)
    if fault:
        raise ValueError(fault)
    return poses


def read_objects(
    raw: Raw, objects: Objects, joint_rows: np.ndarray, rows: np.ndarray, time: Array, count: int
) -> dict[str, Poses]:
    """Each object's poses in the `rows` that were kept, at `time`. Of all `count` rows, `joint_rows` have joints."""
    found = {}
    for name, tracked in objects.wanted.items():
        try:
            found[name] = _checked(raw, _read(raw, tracked, joint_rows, count)[rows], rows, time)
        except ValueError as error:
            problem = f"cannot be read: {error}" if isinstance(error, DataError) else str(error)
            if objects.named:
                columns = listing(tracked.channels, 3)
                raise DataError(f"{raw.place}: the object {name!r} ({columns}) {problem}") from error
            raw.notes.append((f"object {name}", f"the object {name!r} was left out. It {problem}"))
        if name in found and tracked.note:
            raw.notes.append((f"position of {name}", f"the object {name!r} {tracked.note}"))
    return found


def misordered(recordings: Sequence[Trajectory], name: str, order_stated: bool) -> str | None:
    """What shows that an object's quaternions were read in the wrong order, if anything does.

    That it starts upright only when read the other way is enough to doubt an order that was merely assumed.
    """
    firsts = np.array([recording.objects[name][0, 3:] for recording in recordings if name in recording.objects])
    if not len(firsts):
        return None
    if looks_reordered(firsts):
        return (
            "has its quaternion in the other order: as read, it starts tilted differently in each recording, and "
            "otherwise always alike. In `objects`, put wxyz or xyzw after its columns, or correct their names."
        )
    if not order_stated and not stands_upright(firsts).any() and stands_upright(np.roll(firsts, -1, axis=1)).all():
        return (
            "starts upright only if its quaternion is w, x, y, z, and x, y, z, w was assumed. In `objects`, put wxyz "
            "after its columns, or xyzw if it does start tilted."
        )
    return None
