"""From a reader's columns to a trajectory in seconds and radians. Whatever is dropped or assumed is noted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from robofot.curves.grippers import arm_columns, is_gripper, side_of
from robofot.curves.gripping import all_channels
from robofot.curves.layout import PER_SECOND, Column, Layout
from robofot.curves.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.clocks import UNIT_WORDS, guess_unit
from robofot.readers.parsing.columns import choose, column_names, moving_arm
from robofot.readers.parsing.grippers import find_grippers
from robofot.readers.parsing.publishers import from_one_publisher
from robofot.readers.parsing.raw import LEAVE_OUT, Raw
from robofot.readers.parsing.units import units_of, whole_turns

_ASSUMED_RATE = 100.0
_MOST_MISSING = 0.5
_NO_VALUE = 1e100  # some loggers write the largest float for a missing one
_OTHER_TOPICS = 0.2  # of the rows
_IDLE_SHARE = 0.02  # of the whole motion's reach
_ACTING_SHARE = 0.1  # of a gripper's size or range; less is noise
_IDLE_NOISE = 0.005  # rad
_shared_column = lru_cache(maxsize=1024)(Column)  # a folder's recordings mostly have the same ones


def _without_other_messages(raw: Raw, values: Array, columns: list[int], names: list[str]) -> np.ndarray:
    """The rows that speak of the chosen joints. Joints published apart are interpolated in place."""
    if raw.present is None:
        empty = np.isnan(values).all(axis=1)
        if not (raw.sparse and raw.width > len(columns) + 1 and _OTHER_TOPICS < empty.mean() < 1):
            return np.arange(len(values))
        raw.notes.append(("messages", f"skipped {empty.sum()} row(s) with no joints in them, such as another topic's."))
        return np.flatnonzero(~empty)
    present = raw.present[:, columns]
    rows = np.flatnonzero(present.any(axis=1))
    if skipped := len(values) - len(rows):
        raw.notes.append(
            ("messages", f"skipped {skipped} message(s) about other joints or topics only, such as a gripper.")
        )
    partial = rows[~present[rows].all(axis=1)]
    if len(partial) and (raw.time is None or len(partial) < len(rows) / 2):
        missing = listing(name for name, there in zip(names, present[partial[0]], strict=True) if not there)
        raise DataError(
            f"{raw.place}, {raw.where(partial[0])}: lacks {missing}. Mend it, or choose joints that all have."
        )
    if len(partial) and raw.time is not None:
        for column, there in zip(values.T, present.T, strict=True):
            if there.any():
                column[~there] = np.interp(raw.time[~there], raw.time[there], column[there])
        raw.notes.append(
            ("merged", "the joints come in separate messages, and were interpolated to the first's times.")
        )
        return np.flatnonzero(present[:, 0])
    return rows


def _seconds(raw: Raw, rows: np.ndarray, options: ReadOptions) -> Array:
    if raw.time is None:
        rate = options.rate or raw.rate or _ASSUMED_RATE
        if not options.rate:
            raw.notes.append(("rate", f"there are no times, so a rate of {rate:g} Hz was assumed; `rate` sets it."))
        return np.arange(len(rows)) / rate
    time = np.asarray(raw.time, dtype=float)[rows]
    time = np.where(np.abs(time) < _NO_VALUE, time, np.nan)
    known = time[np.isfinite(time)]
    if not len(known):
        return time
    if options.rate and len(np.unique(known)) < len(known) / 2:
        raw.notes.append(
            ("rate", f"most of its times repeat, so `rate` ({options.rate:g} Hz) was used in their place.")
        )
        return np.arange(len(rows)) / options.rate
    unit, sure = options.time_unit or raw.time_unit, True
    if unit is None:
        unit, sure = guess_unit(known)
    if not sure:
        raw.notes.append(("time unit", f"the time was read as {UNIT_WORDS[unit]}; `time_unit` sets it."))
    if raw.labels and raw.time_column is not None:
        raw.layout = replace(raw.layout, time_label=raw.labels[raw.time_column], time_unit=unit)
    return (time - known[0]) / PER_SECOND[unit]


def _likely_rate(time: Array) -> str:
    """From the samples between the first and the last tick of a coarse clock."""
    ticks = np.flatnonzero(np.diff(time) > 0) + 1
    return f" (about {(ticks[-1] - ticks[0]) / np.ptp(time[ticks]):.3g} Hz)" if len(np.unique(time[ticks])) > 1 else ""


def _usable(raw: Raw, rows: np.ndarray, time: Array, values: Array) -> np.ndarray:
    """A mask of the samples that are finite and later than all before them."""
    finite = (np.abs(values) < _NO_VALUE).all(axis=1) & np.isfinite(time)
    if finite.all() and (time[1:] > time[:-1]).all():
        return finite
    if missing := np.count_nonzero(~finite):
        first = raw.where(rows[finite.argmin()])
        if missing > _MOST_MISSING * len(time):
            raise DataError(
                f"{raw.place}: {missing} of {len(time)} samples have NaN or empty values, the first at {first}. "
                "Leave out the joint that lacks them with `joints`, or this recording with `skip_bad`."
            )
        raw.notes.append(("NaN", f"dropped {missing} sample(s) with NaN or empty values, the first at {first}."))
    latest = np.r_[-np.inf, np.maximum.accumulate(np.where(finite, time, -np.inf))[:-1]]
    earlier = finite & (time < latest)
    if earlier.sum() > max(3, 0.05 * len(time)):
        raise DataError(
            f"{raw.place}, {raw.where(rows[earlier.argmax()])}: the time runs backwards, and {earlier.sum()} "
            "samples lie before an earlier one. Sort the rows by time, or give each recording its own file."
        )
    kept = finite & (time > latest)
    if repeats := np.count_nonzero(finite & ~kept):
        if kept.sum() < len(time) / 4:
            raise DataError(
                f"{raw.place}: only {kept.sum()} of {len(time)} times differ, so they were probably rounded. "
                f"Export them with all their digits, or set `rate`{_likely_rate(time[finite])}."
            )
        raw.notes.append(("repeats", f"dropped {repeats} sample(s) whose time repeats or does not advance."))
    return kept


def _active(curve: Trajectory) -> slice:
    """From the last sample at the starting pose to the first at the final one. A gripper's acts are kept too."""
    arm, channels = curve.positions[:, arm_columns(curve.joints)], all_channels(curve)
    acting = channels[:, np.ptp(channels, axis=0) > _ACTING_SHARE * np.abs(channels).max(axis=0)]
    threshold = max(_IDLE_SHARE * np.ptp(arm, axis=0).max(), _IDLE_NOISE)
    values = np.hstack([arm / threshold, acting / (_ACTING_SHARE * np.ptp(acting, axis=0))])
    left = np.flatnonzero(np.abs(values - values[0]).max(axis=1) > 1)
    short = np.flatnonzero(np.abs(values - values[-1]).max(axis=1) > 1)
    return slice(left[0] - 1, short[-1] + 2) if len(left) and len(short) and left[0] <= short[-1] + 1 else slice(None)


def _first_value(raw: Raw, column: int) -> float | None:
    try:
        values = raw.take([column])
    except DataError:
        return None
    return float(values[np.isfinite(values)][0]) if np.isfinite(values).any() else None


def _layout(raw: Raw, options: ReadOptions, read: dict[int, tuple[str, str]], grippers: Sequence[str]) -> Layout:
    """`read` has the name and the unit of each chosen column. Other columns are kept only where exports need them."""
    if raw.layout.columns:  # from a file of ours
        units = {name: unit for name, unit in read.values() if unit}
        return replace(
            raw.layout, columns=tuple(replace(c, unit=units.get(c.name, c.unit)) for c in raw.layout.columns)
        )
    names, columns = column_names(raw, options), []
    for at, name in enumerate(names or [""] * raw.width):
        label = raw.labels[at] if raw.labels else name
        if at in read:
            columns.append(_shared_column(read[at][0], label or read[at][0], read[at][1]))
        elif name in grippers:
            columns.append(Column(name, label))
        elif raw.layout.lerobot or (side_of(name) and is_gripper(name)):
            columns.append(Column(name, label, held=_first_value(raw, at)))
    columns += [Column(name, name) for name in grippers if name not in (names or ())]
    return replace(raw.layout, columns=tuple(columns), named=names is not None)


def to_trajectory(name: str, raw: Raw, options: ReadOptions) -> Trajectory:
    columns, names = choose(raw, options)
    values = raw.take(columns)
    if raw.time is not None and np.shape(raw.time) != (len(values),):
        raise DataError(f"{raw.place}: has {np.size(raw.time)} times for {len(values)} samples. Export it again.")
    rows = from_one_publisher(raw, _without_other_messages(raw, values, columns, names), values)
    time, values = _seconds(raw, rows, options), values[rows]
    kept = _usable(raw, rows, time, values)
    time, values = time[kept], values[kept]
    if len(time) < 2:
        raise DataError(f"{raw.place}: has {len(time)} usable sample(s); a curve needs 2. {LEAVE_OUT}")
    units = units_of(raw, columns, names, options)
    degrees = [unit == "deg" for unit in units]
    if any(degrees):
        values[:, degrees] = np.radians(values[:, degrees])
        if not options.units:
            raw.notes.append(("converted", "the header says degrees, so the angles were converted to radians."))
    if options.unwrap:
        for index, turn in whole_turns(values, names, units).items():
            values[:, index] = np.unwrap(values[:, index], period=turn)
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise DataError(f"{raw.place}: has two columns named {twice!r}. Rename one.")
    found = find_grippers(raw, column_names(raw, options) or (), columns, names)
    gripper = np.stack([channel[rows][kept] for channel in found.values()], axis=1) if found else None
    layout = _layout(raw, options, dict(zip(columns, zip(names, units, strict=True), strict=True)), list(found))
    curve = Trajectory(name, time - time[0], values, names, raw.simulated, gripper, list(found), layout)
    if options.side == "moving":
        curve = moving_arm(curve)
    if options.trim and len(time[active := _active(curve)]) < len(time):
        raw.notes.append(("trimmed", f"trimmed {len(time) - len(time[active])} idle sample(s) from its ends."))
        gripper = None if curve.gripper is None else curve.gripper[active]
        curve = replace(curve, time=time[active] - time[active][0], positions=curve.positions[active], gripper=gripper)
    return curve
