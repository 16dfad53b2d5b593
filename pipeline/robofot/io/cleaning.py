"""Turn a reader's raw columns into a trajectory in seconds and radians, and diagnose what looks wrong in it.

Whatever is dropped or assumed is added to the recording's notes. What `diagnose` finds is only reported.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robofot.data.activity import active_span
from robofot.data.grippers import arm_columns, is_gripper, side_of
from robofot.data.layout import ANGLES, Column, Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.data.wraps import TURN, WRAP_TOLERANCE
from robofot.errors import DataError, listing
from robofot.io.columns.commands import open_end
from robofot.io.columns.objects import Objects, choose_objects
from robofot.io.columns.raw import SKIP_ADVICE, Raw
from robofot.io.columns.selection import arms_in, choose, column_names, find_grippers, is_joint_of, masked, moving_arm
from robofot.io.columns.timestamps import median_step, to_seconds
from robofot.io.columns.units import apparent_units, unit_advice, units_of, wrap_periods, wraps_in_percent
from robofot.io.columns.values import MISSING_ABOVE
from robofot.io.options import ReadOptions
from robofot.io.poses import read_objects

# Separating publishers
_MIN_SWITCHES = 4  # between publishers; fewer mean one publisher that was restarted
_DELAY_SEPARATION = 5  # the gap between two publishers' delays, relative to the spread of either
_MIN_DEFAULT_DISTANCE = 0.1  # rad, between a publisher's constant default pose and the real poses

# Dropping samples
_MAX_MISSING_SHARE = 0.5  # of the samples; more is an error
_MIN_DISTINCT_SHARE = 0.25  # of the timestamps; fewer distinct ones mean that they were rounded
_MAX_BACKWARD_COUNT, _MAX_BACKWARD_SHARE = 3, 0.05  # out-of-order samples are dropped, unless they exceed both
_MIN_OTHER_TOPIC_SHARE = 0.2  # of the rows; fewer empty rows count as missing values, and not as another topic's

# Diagnosis
_STILL_RANGE = 0.01  # rad; a joint with a smaller range does not move
_JUMP_ANGLE, _JUMP_RATIO = 0.3, 8  # a jump exceeds this many radians, and this multiple of a neighbouring step
_RESET_SHARE = 0.3  # a reset is a jump that leaves less than this share of the distance to the first pose
_RESET_SPACING = 4  # samples; a reset has no other jump this close
_GAP_SECONDS, _GAP_RATIO = 0.1, 8  # a gap exceeds this many seconds, and this multiple of the median time step

_shared_column = lru_cache(maxsize=1024)(Column)  # a folder's recordings mostly have the same columns


def _too_many_backward(backward: np.ndarray) -> bool:
    return bool(backward.sum() > max(_MAX_BACKWARD_COUNT, _MAX_BACKWARD_SHARE * len(backward)))


def _runs_backwards(time: np.ndarray) -> bool:
    return _too_many_backward(time < np.maximum.accumulate(time))


def _label_by_delay(delays: np.ndarray) -> list[Hashable]:
    """Label the messages of publishers on two machines, whose delays from stamp to arrival form two clusters."""
    ordered = np.sort(delays)
    cut = int(np.diff(ordered).argmax())
    spread = max(np.ptp(ordered[: cut + 1]), np.ptp(ordered[cut + 1 :]))
    is_separated = ordered[cut + 1] - ordered[cut] > _DELAY_SEPARATION * spread
    return ((delays > ordered[cut]) & is_separated).tolist()


def _label_by_default_pose(values: Array) -> list[Hashable]:
    """Label the messages of a publisher such as joint_state_publisher, which repeats one pose between the real ones."""
    poses, pose_of_row, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
    is_default = pose_of_row.ravel() == counts.argmax()
    distances = np.abs(values[~is_default] - poses[counts.argmax()]).max(axis=1)
    is_distant = len(distances) > 1 and np.median(distances) > _MIN_DEFAULT_DISTANCE
    is_interleaved = np.count_nonzero(np.diff(is_default)) > len(is_default) / 10
    return (is_default & is_distant & is_interleaved).tolist()


def _groups(labels: list[Hashable]) -> list[list[int]]:
    """The indices of each publisher's messages. Empty unless several publishers alternate."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, label in enumerate(labels):
        groups[label].append(index)
    switches = sum(before != after for before, after in pairwise(labels))
    return list(groups.values()) if switches >= max(_MIN_SWITCHES, 2 * len(groups)) else []


def _rows_of_one_publisher(raw: Raw, rows: np.ndarray, values: Array) -> np.ndarray:
    """Where several publishers give the same joints, keep the `rows` of the moving one with the most messages."""
    if raw.senders is None or len(rows) < 2 * _MIN_SWITCHES:
        return rows
    groups = _groups([raw.senders[row] for row in rows.tolist()]) or _groups(_label_by_default_pose(values[rows]))
    if not groups and raw.time is not None and raw.arrivals is not None and _runs_backwards(raw.time[rows]):
        groups = _groups(_label_by_delay((raw.arrivals - raw.time)[rows]))
    if groups:
        kept = max(groups, key=lambda group: (bool(np.ptp(values[rows[group]], axis=0).any()), len(group)))
        share = f"only one was read ({len(kept)} of {len(rows)} messages)"
        raw.notes.append(("publishers", f"{len(groups)} publishers give the same joints, so {share}."))
        rows = rows[kept]
    if raw.arrivals is not None and raw.time is not None and _runs_backwards(raw.time[rows]):
        raw.time = raw.arrivals
        raw.notes.append(("time", "the messages' stamps run backwards, so their arrival times were used."))
    return rows


def _rows_with_joints(raw: Raw, values: Array, columns: list[int], names: list[str]) -> np.ndarray:
    """The rows that hold the chosen joints. Joints from separate messages are interpolated, in `values` itself."""
    if raw.present is None:
        empty = np.isnan(values).all(axis=1)
        if not (raw.sparse and raw.width > len(columns) + 1 and _MIN_OTHER_TOPIC_SHARE < empty.mean() < 1):
            return np.arange(len(values))
        raw.notes.append(("messages", f"skipped {empty.sum()} row(s) with no joints in them, such as another topic's."))
        return np.flatnonzero(~empty)
    present = raw.present[:, columns]
    rows = np.flatnonzero(present.any(axis=1))
    skipped = len(values) - len(rows)
    if skipped:
        raw.notes.append(
            ("messages", f"skipped {skipped} message(s) about other joints or topics only, such as a gripper.")
        )
    partial = rows[~present[rows].all(axis=1)]
    if len(partial) and (raw.time is None or len(partial) < len(rows) / 2):
        missing = listing(name for name, is_present in zip(names, present[partial[0]], strict=True) if not is_present)
        raise DataError(
            f"{raw.place}, {raw.where(partial[0])}: lacks {missing}. Fix it, or choose joints that every message has."
        )
    if len(partial) and raw.time is not None:
        for column, is_present in zip(values.T, present.T, strict=True):
            if is_present.any():
                column[~is_present] = np.interp(raw.time[~is_present], raw.time[is_present], column[is_present])
        raw.notes.append(
            ("merged", "the joints come in separate messages, and were interpolated to the first joint's times.")
        )
        return np.flatnonzero(present[:, 0])
    return rows


def _likely_rate(time: Array) -> str:
    """A hint at the sample rate, from the number of samples between the first and last change of a coarse timestamp."""
    ticks = np.flatnonzero(np.diff(time) > 0) + 1
    if len(np.unique(time[ticks])) < 2:
        return ""
    return f" (about {(ticks[-1] - ticks[0]) / np.ptp(time[ticks]):.3g} Hz)"


def _usable(raw: Raw, rows: np.ndarray, time: Array, values: Array) -> np.ndarray:
    """A mask of the samples that are finite, and later than all before them."""
    finite = (np.abs(values) < MISSING_ABOVE).all(axis=1) & np.isfinite(time)
    if finite.all() and (time[1:] > time[:-1]).all():
        return finite
    missing = np.count_nonzero(~finite)
    if missing:
        first = raw.where(rows[finite.argmin()])
        if missing > _MAX_MISSING_SHARE * len(time):
            raise DataError(
                f"{raw.place}: {missing} of {len(time)} samples have NaN or empty values, the first at {first}. "
                "Leave out the joint that lacks them with `joints`, or this recording with `skip_bad`."
            )
        raw.notes.append(("NaN", f"dropped {missing} sample(s) with NaN or empty values, the first at {first}."))
    latest = np.r_[-np.inf, np.maximum.accumulate(np.where(finite, time, -np.inf))[:-1]]
    earlier = finite & (time < latest)
    if _too_many_backward(earlier):
        raise DataError(
            f"{raw.place}, {raw.where(rows[earlier.argmax()])}: the time runs backwards, and {earlier.sum()} "
            "samples lie before an earlier one. Sort the rows by time, or give each recording its own file."
        )
    kept = finite & (time > latest)
    repeats = np.count_nonzero(finite & ~kept)
    if repeats:
        if kept.sum() < _MIN_DISTINCT_SHARE * len(time):
            raise DataError(
                f"{raw.place}: only {kept.sum()} of {len(time)} times differ, so they were probably rounded. "
                f"Export them with all their digits, or set `rate`{_likely_rate(time[finite])}."
            )
        raw.notes.append(("repeats", f"dropped {repeats} sample(s) whose time repeats or does not advance."))
    return kept


def _trimmed(trajectory: Trajectory, raw: Raw, time: Array, span: slice) -> Trajectory:
    kept = time[span]
    if len(kept) == len(time):
        return trajectory
    raw.notes.append(("trimmed", f"trimmed {len(time) - len(kept)} idle sample(s) from its ends."))
    gripper = None if trajectory.gripper is None else trajectory.gripper[span]
    return replace(trajectory, time=kept - kept[0], positions=trajectory.positions[span], gripper=gripper)


def _first_value(raw: Raw, column: int) -> float | None:
    try:
        values = raw.take([column])
    except DataError:
        return None
    return float(values[np.isfinite(values)][0]) if np.isfinite(values).any() else None


def _layout(
    raw: Raw, options: ReadOptions, read: dict[int, tuple[str, str]], grippers: Sequence[str], objects: Objects
) -> Layout:
    """Describe the file's columns. `read` has each chosen one's name and unit; others are kept if exports need them."""
    if raw.layout.columns:  # from one of robofot's own files
        units = {name: unit for name, unit in read.values() if unit}
        updated = (replace(column, unit=units.get(column.name, column.unit)) for column in raw.layout.columns)
        detected = raw.layout.objects_detected and not objects.named
        return replace(raw.layout, columns=tuple(updated), objects_detected=detected)
    of_objects = [pair for name, tracked in objects.wanted.items() for pair in tracked.columns(name)]
    in_table = {channel.column: column for channel, column in of_objects}
    names, columns = column_names(raw, options), []
    for index, name in enumerate(names or [""] * raw.width):
        label = raw.labels[index] if raw.labels else name
        if index in read:
            joint, unit = read[index]
            columns.append(_shared_column(joint, label or joint, unit))
        elif index in in_table:
            held = _first_value(raw, index) if raw.layout.lerobot else None
            columns.append(replace(in_table[index], label=label or in_table[index].label, held=held))
        elif name in grippers:
            columns.append(Column(name, label))
        elif raw.layout.lerobot or (side_of(name) and is_gripper(name)):
            columns.append(Column(name, label, held=_first_value(raw, index)))
    columns += [Column(name, name) for name in grippers if name not in (names or ())]
    outside = [column for channel, column in of_objects if channel.column is None]
    arrays = list(dict.fromkeys(column.array for column in outside))
    columns += sorted(outside, key=lambda column: (arrays.index(column.array), column.index))
    detected = bool(objects.wanted) and not objects.named
    return replace(raw.layout, columns=tuple(columns), named=names is not None, objects_detected=detected)


class Cleaned(NamedTuple):
    """A trajectory, with what can only be judged together with the other recordings of its set."""

    trajectory: Trajectory
    order_stated: dict[str, bool]  # for each object whose quaternions' order is to be checked
    open_end: str | None  # as the gripper's command suggests


def clean(name: str, raw: Raw, options: ReadOptions) -> Cleaned:
    """Choose the joints, drop unusable samples, convert the units, and apply the reading options."""
    given_names = column_names(raw, options)
    objects = choose_objects(raw, given_names, options)
    columns, names = choose(raw, options, objects)
    if objects.error:
        raise objects.error
    values = raw.take(columns)
    count = len(values)
    if raw.time is not None and np.shape(raw.time) != (len(values),):
        raise DataError(f"{raw.place}: has {np.size(raw.time)} times for {len(values)} samples. Export it again.")
    rows = _rows_with_joints(raw, values, columns, names)
    rows = _rows_of_one_publisher(raw, rows, values)
    time, values = to_seconds(raw, rows, options), values[rows]
    kept = _usable(raw, rows, time, values)
    time, values = time[kept], values[kept]
    if len(time) < 2:
        raise DataError(f"{raw.place}: has {len(time)} usable sample(s); a trajectory needs 2. {SKIP_ADVICE}")
    units = units_of(raw, columns, names, options, {*objects.wanted, *map(str, objects.channels)})
    degrees = [unit == "deg" for unit in units]
    if any(degrees):
        values[:, degrees] = np.radians(values[:, degrees])
        if not options.units:
            raw.notes.append(("converted", "the header says degrees, so the angles were converted to radians."))
    if options.unwrap:
        for index, period in wrap_periods([values], names, units).items():
            values[:, index] = np.unwrap(values[:, index], period=period)
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise DataError(f"{raw.place}: has two columns named {twice!r}. Rename one.")
    channels = find_grippers(raw, masked(given_names or (), objects.columns), columns, names)
    gripper = np.stack([channel[rows][kept] for channel in channels.values()], axis=1) if channels else None
    read = {column: (joint, unit) for column, joint, unit in zip(columns, names, units, strict=True)}
    layout = _layout(raw, options, read, list(channels), objects)
    if raw.environment:
        layout = raw.environment.added_to(layout)
    trajectory = Trajectory(name, time - time[0], values, names, raw.simulated, gripper, list(channels), layout)
    if options.side == "moving":
        trajectory = moving_arm(trajectory)
    stated_end = options.gripper_open or raw.gripper_open
    by_name = {label: column for column, label in (*enumerate(given_names or ()), *zip(columns, names, strict=True))}
    likely_end = None if stated_end else open_end(raw, given_names, trajectory, by_name, rows[kept])
    span = active_span(trajectory) if options.trim else slice(None)
    trajectory = _trimmed(trajectory, raw, time, span)
    poses = read_objects(raw, objects, rows, rows[kept][span], trajectory.time, count)
    if poses or raw.task or stated_end:
        trajectory = replace(trajectory, objects=poses, task=raw.task, gripper_open=stated_end)
    order_stated = {} if raw.by_robofot else {name: objects.wanted[name].order_stated for name in poses}
    return Cleaned(trajectory, order_stated, likely_end)


def _resets(positions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The samples at which an isolated jump returns to near the first pose."""
    distance = np.linalg.norm(positions - positions[0], axis=1)
    rows = np.flatnonzero(jumps.any(axis=1))
    is_spaced = np.diff(np.r_[0, rows, len(jumps)]) > _RESET_SPACING
    return rows[(distance[rows + 1] < _RESET_SHARE * distance[rows]) & is_spaced[1:] & is_spaced[:-1]] + 1


def _discontinuities(joints: Sequence[str], time: Array, angles: Array) -> Iterator[tuple[str, str]]:
    steps = np.abs(angles[1:] - angles[:-1])
    if steps.max() <= _JUMP_ANGLE:
        return
    wraps = np.abs(steps - TURN) < WRAP_TOLERANCE
    around = np.pad(steps, ((1, 1), (0, 0)), mode="edge")
    jumps = (steps > _JUMP_ANGLE) & (steps > _JUMP_RATIO * np.minimum(around[:-2], around[2:])) & ~wraps
    if wraps.any():
        row, joint = np.argwhere(wraps)[0]
        yield "wrap-around", f"{joints[joint]} wraps around at {time[row + 1]:.2f} s; `unwrap` fixes that."
    resets = _resets(angles, jumps)
    if len(resets):
        moments = listing((f"{moment:.1f} s" for moment in time[resets]), 5)
        guess = f"it looks like {len(resets) + 1} recordings joined end to end"
        yield "resets", f"resets to its start at {moments}, so {guess}. `segment` (--segment) cuts it there."
    elif jumps.any():
        row, joint = np.argwhere(jumps)[0]
        yield "jump", f"{joints[joint]} jumps by {steps[row, joint]:.2f} rad at {time[row + 1]:.2f} s."
    # In a smooth motion, two steps lead farther than one.
    if len(steps) > 5 and np.abs(angles[2:] - angles[:-2]).mean() < steps.mean() / 2:
        yield "zigzag", "alternates between two poses at every sample. It may mix two robots or publishers."


def _radians_per_unit(trajectory: Trajectory, joint: str, apparent_unit: str | None) -> float:
    """Zero for a joint that is not an angle, which exempts it from the checks for jumps."""
    if apparent_unit == "deg":
        return np.pi / 180
    unit = apparent_unit or (trajectory.layout.unit(joint) if trajectory.layout else "")
    return 1.0 if unit in ("", *ANGLES) else 0.0


def diagnose(trajectory: Trajectory) -> Iterator[tuple[str, str]]:
    """A kind and a sentence for each sign that the recording is faulty."""
    apparent = apparent_units([trajectory])
    if apparent:
        yield from unit_advice(trajectory, apparent)
    arm, time = arm_columns(trajectory.joints), trajectory.time
    joints, positions = [trajectory.joints[index] for index in arm], trajectory.positions[:, arm]
    moving = [name for name, span in zip(joints, np.ptp(positions, axis=0), strict=True) if span >= _STILL_RANGE]
    if not moving:
        yield "still", "the arm never moves. Check that `joints` names the right one."
    for limb in arms_in(joints) if moving else ():
        if not any(is_joint_of(name, limb) for name in moving):
            yield f"still {limb.side} arm", f"the {limb.side} arm never moves; `joints` can leave it out."
    for name, values in zip(joints, positions.T, strict=True) if np.abs(positions).max() > 90 else ():
        if wraps_in_percent(values):
            yield "wrap-around", f"{name} wraps around from one end of -100 to 100 to the other; `unwrap` fixes that."
    scales = [_radians_per_unit(trajectory, name, apparent.get(name)) for name in joints]
    yield from _discontinuities(joints, time, positions * scales)
    intervals = time[1:] - time[:-1]
    if intervals.max() > _GAP_SECONDS and intervals.max() > _GAP_RATIO * median_step(time):
        yield "gap", f"has a gap of {intervals.max():.2f} s at {time[intervals.argmax()]:.2f} s."
