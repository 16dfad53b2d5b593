"""Two publishers that give the same joints on one topic.

From a reader's columns to a trajectory in seconds and radians. Whatever is dropped or assumed is noted.

Signs that a recording is not what it seems. They are reported, never mended unasked.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from robofot.data.grippers import all_channels
from robofot.data.layout import ANGLES, PER_SECOND, Column, Layout, arm_columns, is_gripper, side_of
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing
from robofot.io.columns.raw import LEAVE_OUT, Raw
from robofot.io.columns.selection import arms_in, choose, column_names, find_grippers, is_of, moving_arm
from robofot.io.columns.units import apparent_units, unit_advice, units_of, whole_turns
from robofot.io.columns.values import UNIT_WORDS, guess_unit, usual_step
from robofot.io.options import ReadOptions

_LEAST_SWITCHES = 4  # fewer are one publisher that was restarted
_APART = 5  # how much further two clocks lie from each other than either wanders


def _runs_backwards(time: np.ndarray) -> bool:
    return bool((time < np.maximum.accumulate(time)).sum() > max(3, 0.05 * len(time)))


def _by_delay(delays: np.ndarray) -> list[Hashable]:
    """Publishers on two machines show in how late their messages arrive."""
    ordered = np.sort(delays)
    cut = int(np.diff(ordered).argmax())
    clear = ordered[cut + 1] - ordered[cut] > _APART * max(np.ptp(ordered[: cut + 1]), np.ptp(ordered[cut + 1 :]))
    return ((delays > ordered[cut]) & clear).tolist()


def _by_stillness(values: Array) -> list[Hashable]:
    """A publisher of defaults, like joint_state_publisher, says one pose over and over between the real ones."""
    poses, which, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
    same = which.ravel() == counts.argmax()
    others = np.abs(values[~same] - poses[counts.argmax()]).max(axis=1)
    interleaved = len(others) > 1 and np.median(others) > 0.1 and np.count_nonzero(np.diff(same)) > len(same) / 10
    return (same & interleaved).tolist()


def _groups(labels: list[Hashable]) -> list[list[int]]:
    """Each publisher's places, if several take turns."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, label in enumerate(labels):
        groups[label].append(index)
    switches = sum(before != after for before, after in pairwise(labels))
    return list(groups.values()) if switches >= max(_LEAST_SWITCHES, 2 * len(groups)) else []


def from_one_publisher(raw: Raw, rows: np.ndarray, values: Array) -> np.ndarray:
    """Of the `rows`, those of the publisher that moves and has the most messages."""
    if raw.senders is None or len(rows) < 2 * _LEAST_SWITCHES:
        return rows
    groups = _groups([raw.senders[row] for row in rows.tolist()]) or _groups(_by_stillness(values[rows]))
    clocks = raw.time is not None and raw.arrivals is not None
    if not groups and raw.time is not None and raw.arrivals is not None and _runs_backwards(raw.time[rows]):
        groups = _groups(_by_delay((raw.arrivals - raw.time)[rows]))
    if groups:
        kept = max(groups, key=lambda own: (bool(np.ptp(values[rows[own]], axis=0).any()), len(own)))
        share = f"only one's {len(kept)} of {len(rows)} messages were read"
        raw.notes.append(("publishers", f"{len(groups)} publishers give the same joints, so {share}."))
        rows = rows[kept]
    if clocks and raw.time is not None and _runs_backwards(raw.time[rows]):
        raw.time = raw.arrivals
        raw.notes.append(("time", "the messages' stamps run backwards, so the times of their arrival were used."))
    return rows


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


_STILL_RANGE = 0.01  # rad
_JUMP_ANGLE, _JUMP_STEPS = 0.3, 8  # rad, and times the steps on either side
_GAP_SECONDS, _GAP_STEPS = 0.1, 8


def _resets(positions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The samples at which a jump lands far nearer the first pose than it left from, and stays."""
    away, rows = np.linalg.norm(positions - positions[0], axis=1), np.flatnonzero(jumps.any(axis=1))
    lasting = np.diff(np.r_[0, rows, len(jumps)]) > 4
    return rows[(away[rows + 1] < 0.3 * away[rows]) & lasting[1:] & lasting[:-1]] + 1


def _steps_oddities(joints: Sequence[str], time: Array, angles: Array) -> Iterator[tuple[str, str]]:
    steps = np.abs(angles[1:] - angles[:-1])
    if steps.max() <= _JUMP_ANGLE:
        return
    wraps = np.abs(steps - 2 * np.pi) < 0.7
    around = np.pad(steps, ((1, 1), (0, 0)), mode="edge")
    jumps = (steps > _JUMP_ANGLE) & (steps > _JUMP_STEPS * np.minimum(around[:-2], around[2:])) & ~wraps
    if wraps.any():
        row, joint = np.argwhere(wraps)[0]
        yield "wrap-around", f"{joints[joint]} wraps around at {time[row + 1]:.2f} s; `unwrap` mends that."
    if len(resets := _resets(angles, jumps)):
        moments = listing((f"{moment:.1f} s" for moment in time[resets]), 5)
        guess = f"it looks like {len(resets) + 1} recordings run together"
        yield "resets", f"resets to its start at {moments}, so {guess}. Give each a file, or an `episode` column."
    elif jumps.any():
        row, joint = np.argwhere(jumps)[0]
        yield "jump", f"{joints[joint]} jumps by {steps[row, joint]:.2f} rad at {time[row + 1]:.2f} s."
    if len(steps) > 5 and np.abs(angles[2:] - angles[:-2]).mean() < steps.mean() / 2:
        yield "zigzag", "swings between two poses from sample to sample. Two robots or publishers may be mixed in it."


def diagnose(curve: Trajectory) -> Iterator[tuple[str, str]]:
    """A kind and a sentence for each oddity."""
    wide = apparent_units([curve])
    yield from unit_advice(curve) if wide else ()
    arm, time = arm_columns(curve.joints), curve.time
    joints, positions = [curve.joints[index] for index in arm], curve.positions[:, arm]
    moving = [name for name, span in zip(joints, np.ptp(positions, axis=0), strict=True) if span >= _STILL_RANGE]
    if not moving:
        yield "still", "the arm never moves. Check that `joints` names the right one."
    for limb in arms_in(joints) if moving else ():
        if not any(is_of(name, limb) for name in moving):
            yield f"still {limb.side} arm", f"the {limb.side} arm never moves; `joints` can leave it out."
    units = [wide.get(name) or (curve.layout.unit(name) if curve.layout else "") for name in joints]
    scales = [
        np.pi / 180 if name in wide and unit == "deg" else unit in ("", *ANGLES)
        for name, unit in zip(joints, units, strict=True)
    ]
    yield from _steps_oddities(joints, time, positions * scales)
    intervals = time[1:] - time[:-1]
    if intervals.max() > _GAP_SECONDS and intervals.max() > _GAP_STEPS * usual_step(time):
        yield "gap", f"has a gap of {intervals.max():.2f} s at {time[intervals.argmax()]:.2f} s."
