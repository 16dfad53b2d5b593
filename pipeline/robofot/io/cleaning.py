"""Turn a reader's raw columns into a trajectory in seconds and radians.

Whatever is dropped or assumed is added to the recording's notes.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from robofot.data.activity import active_span, part_of
from robofot.data.grippers import is_gripper, side_of
from robofot.data.layout import Column, Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.io.columns.commands import open_end
from robofot.io.columns.grippers import Grippers, read_grippers, stated_grippers
from robofot.io.columns.names import meaning_of
from robofot.io.columns.objects import Objects, choose_objects
from robofot.io.columns.raw import SKIP_ADVICE, Raw
from robofot.io.columns.selection import choose, column_names, masked, moving_arm
from robofot.io.columns.timestamps import apply_time_option, to_seconds
from robofot.io.columns.units import units_of, wrap_periods
from robofot.io.columns.values import MISSING_ABOVE
from robofot.io.options import ReadOptions
from robofot.io.poses import read_objects

_MIN_JUMP_SECONDS, _MIN_JUMP_STEPS = 600, 1000  # a longer step is no pause in the recording
_MAX_TURNS = 10  # of a joint; more suggest another unit than the stated one

# Separating publishers
_MIN_SWITCHES = 4  # between publishers; fewer mean one publisher that was restarted
_DELAY_SEPARATION = 5  # the gap between two publishers' delays, relative to the spread of either
_MIN_DEFAULT_DISTANCE = 0.1  # rad, between a publisher's constant default pose and the real poses

# Dropping samples
_MAX_MISSING_SHARE = 0.5  # of the samples; more is an error
_MIN_DISTINCT_SHARE = 0.25  # of the timestamps; fewer distinct ones mean that they were rounded
_MAX_BACKWARD_COUNT, _MAX_BACKWARD_SHARE = 3, 0.05  # out-of-order samples are dropped, unless they exceed both
_MIN_OTHER_TOPIC_SHARE = 0.2  # of the rows; fewer empty rows count as missing values, and not as another topic's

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
            "samples lie before an earlier one. Sort the rows by time, give each recording its own file, or "
            "choose another `time`."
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


def _first_value(raw: Raw, column: int) -> float | None:
    try:
        values = raw.take([column])
    except DataError:
        return None
    return float(values[np.isfinite(values)][0]) if np.isfinite(values).any() else None


def _joint_column(name: str, label: str, unit: str) -> Column:
    if unit == "mdeg":
        return _shared_column(name, label, "deg", to_degrees=(0.001, 0.0))
    return _shared_column(name, label, unit)


def _own_layout(raw: Raw, read: Mapping[int, Column], objects: Objects) -> Layout:
    """That of one of robofot's own files. A joint that is no longer read is held at its first value."""
    by_name, names = {column.name: column for column in read.values()}, list(raw.columns or ())
    columns = []
    for column in raw.layout.columns:
        if column.name in by_name and by_name[column.name].unit:
            column = replace(column, unit=by_name[column.name].unit, to_degrees=by_name[column.name].to_degrees)
        elif column.name in names and column.name not in by_name and raw.layout.lerobot:
            column = replace(column, held=float(column.to_file(raw.column(names.index(column.name))[:1])[0]))
        columns.append(column)
    return replace(
        raw.layout, columns=tuple(columns), objects_detected=raw.layout.objects_detected and not objects.named
    )


def _layout(
    raw: Raw,
    options: ReadOptions,
    read: Mapping[int, Column],
    gripper_names: Sequence[str],
    grippers: Grippers,
    objects: Objects,
) -> Layout:
    """Describe the file's columns. `read` has the chosen ones; others are kept if exports need them."""
    if raw.layout.columns:
        return _own_layout(raw, read, objects)
    of_objects = [pair for name, tracked in objects.wanted.items() for pair in tracked.columns(name)]
    in_table = {channel.column: column for channel, column in of_objects}
    arm = [column for column in read.values() if not is_gripper(column.name)]
    names, columns, stated = column_names(raw, options), [], grippers.columns
    for index, name in enumerate(names or [""] * raw.width):
        label = raw.labels[index] if raw.labels else name
        if index in read:
            columns.append(read[index])
        elif index in in_table:
            held = _first_value(raw, index) if raw.layout.lerobot else None
            columns.append(replace(in_table[index], label=label or in_table[index].label, held=held))
        elif index in stated:
            columns.append(Column(stated[index], label or stated[index]))
        elif name in gripper_names:
            columns.append(Column(name, label))
        elif raw.layout.lerobot and arm and name and meaning_of(name).role is None:  # a joint, in the others' unit
            columns.append(replace(arm[0], name=name, label=label, held=_first_value(raw, index)))
        elif raw.layout.lerobot or (side_of(name) and is_gripper(name)):
            columns.append(Column(name, label, held=_first_value(raw, index)))
    listed = {column.name for column in columns}
    for name in (name for name in gripper_names if name not in listed):
        channel = grippers.channels.get(name)
        columns.append(Column(name, name, array=channel.array, index=channel.index) if channel else Column(name, name))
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
    joint_terms: tuple[str | int, ...]  # how the option `gripper` would name each joint; empty if none can be one


def _joint_terms(raw: Raw, given_names: Sequence[str] | None, columns: Sequence[int]) -> tuple[str | int, ...]:
    if raw.by_robofot or raw.environment or (raw.default and not raw.layout.lerobot):  # the format defines them
        return ()
    return tuple(given_names[column] if given_names else column for column in columns)


def _samples(
    raw: Raw, options: ReadOptions, columns: list[int], names: list[str]
) -> tuple[Array, Array, np.ndarray, np.ndarray, int]:
    """The usable samples' times and values; the rows with joints; a mask of the usable among those; all rows' count."""
    values = raw.take(columns)
    count = len(values)
    if raw.time is not None and np.shape(raw.time) != (count,):
        raise DataError(f"{raw.place}: has {np.size(raw.time)} times for {count} samples. Choose others with `time`.")
    rows = _rows_with_joints(raw, values, columns, names)
    rows = _rows_of_one_publisher(raw, rows, values)
    time, values = to_seconds(raw, rows, options), values[rows]
    kept = _usable(raw, rows, time, values)
    if kept.sum() < 2:
        raise DataError(f"{raw.place}: has {kept.sum()} usable sample(s); a trajectory needs 2. {SKIP_ADVICE}")
    time = time[kept] if options.segment else _without_clock_jumps(raw, time[kept])  # `segment` cuts at them
    return time, values[kept], rows, kept, count


def _without_clock_jumps(raw: Raw, time: Array) -> Array:
    """A computer may set its clock while it records. That step becomes a usual one."""
    steps = np.diff(time)
    if steps.max() < _MIN_JUMP_SECONDS:
        return time
    usual = float(np.median(steps))
    jumps = steps > max(_MIN_JUMP_SECONDS, _MIN_JUMP_STEPS * usual)
    if not jumps.any():
        return time
    first = jumps.argmax()
    text = f"its clock jumps by {steps[first]:.3g} s at {time[first] - time[0]:.2f} s, so that gap was closed."
    raw.notes.append(("clock", f"{text} If separate takes lie on either side, `segment` (--segment) cuts it there."))
    return np.r_[0, np.where(jumps, usual, steps).cumsum()]


def _in_radians(raw: Raw, options: ReadOptions, values: Array, columns: Sequence[Column]) -> Array:
    for index, column in enumerate(columns):
        if column.unit == "deg":
            values[:, index] = column.from_file(values[:, index])
    if not options.units and any(column.unit == "deg" for column in columns):
        raw.notes.append(("converted", "the header says degrees, so the angles were converted to radians."))
    largest = np.abs(values[:, [column.unit == "deg" for column in columns]]).max(initial=0)
    if largest > _MAX_TURNS * 2 * np.pi:
        text = f"its angles reach {np.degrees(largest):.0f} degrees. If they are thousandths, set `units` to mdeg."
        raw.notes.append(("counts", text))
    if options.unwrap:
        names, units = [column.name for column in columns], [column.unit for column in columns]
        for index, period in wrap_periods([values], names, units).items():
            values[:, index] = np.unwrap(values[:, index], period=period)
    return values


def _signals(raw: Raw, rows: np.ndarray) -> dict[str, Array]:
    signals = {}
    for name, read in raw.signals.items():
        with suppress(DataError):  # the joints do not need them
            signals[name] = read()[rows]
    return signals


def clean(name: str, raw: Raw, options: ReadOptions) -> Cleaned:
    """Choose the joints, drop unusable samples, convert the units, and apply the reading options."""
    given_names = column_names(raw, options)
    if options.time is not None:
        apply_time_option(raw, given_names, options.time)
    objects, grippers = choose_objects(raw, given_names, options), stated_grippers(raw, given_names, options)
    columns, names = choose(raw, options, objects, grippers)
    if objects.error:
        raise objects.error
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise DataError(f"{raw.place}: has two columns named {twice!r}. Rename one, or name all with `columns`.")
    time, values, rows, kept, count = _samples(raw, options, columns, names)

    units = units_of(raw, columns, names, options, {*objects.wanted, *map(str, objects.channels)})
    labels = raw.labels or given_names or [""] * raw.width
    read = {
        column: _joint_column(joint, labels[column] or joint, unit)
        for column, joint, unit in zip(columns, names, units, strict=True)
    }
    values = _in_radians(raw, options, values, list(read.values()))
    channels = read_grippers(raw, grippers, masked(given_names or (), objects.columns), columns, names, options)
    if unlike := [name for name, channel in channels.items() if len(channel) != count]:
        raise DataError(
            f"{raw.place}: {unlike[0]} does not have the joints' {count} samples. Choose another `gripper`."
        )
    gripper = np.stack([channel[rows[kept]] for channel in channels.values()], axis=1) if channels else None
    layout = _layout(raw, options, read, list(channels), grippers, objects)
    if raw.environment:
        layout = raw.environment.added_to(layout)
    further: dict[str, Any] = {"_signals": _signals(raw, rows[kept]), "_episode": raw.episode}
    trajectory = Trajectory(
        name, time - time[0], values, names, raw.simulated, gripper, list(channels), layout, **further
    )
    if options.side == "moving":
        trajectory = moving_arm(trajectory)

    stated_end = options.gripper_open or raw.gripper_open
    named = (*enumerate(given_names or ()), *zip(columns, names, strict=True), *grippers.columns.items())
    by_name = {label: column for column, label in named}
    likely_end = None if stated_end else open_end(raw, given_names, trajectory, by_name, rows[kept])
    span = active_span(trajectory) if options.trim else slice(None)
    if idle := len(time) - len(time[span]):
        raw.notes.append(("trimmed", f"trimmed {idle} idle sample(s) from its ends."))
        trajectory = part_of(trajectory, span)
    poses = read_objects(raw, objects, rows, rows[kept][span], trajectory.time, count)
    if poses or raw.task or stated_end:
        trajectory = replace(trajectory, objects=poses, task=raw.task, gripper_open=stated_end)
    order_stated = {} if raw.by_robofot else {name: objects.wanted[name].order_stated for name in poses}
    terms = () if grippers.stated else _joint_terms(raw, given_names, columns)
    return Cleaned(trajectory, order_stated, likely_end, terms)
