"""What is done to a set once it is read: cutting its logs, aligning its angles, and leaving out failed takes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from robofot.data.activity import active_span, part_of
from robofot.data.batch import Batch
from robofot.data.groups import group_takes
from robofot.data.segments import MIN_NOTICED, find_takes
from robofot.data.trajectory import Trajectory
from robofot.data.wraps import columns_a_turn_apart, on_one_branch
from robofot.errors import listing
from robofot.io.columns.units import wrap_periods
from robofot.io.options import ReadOptions
from robofot.io.recordings import Finding, Recordings

_MIN_LOG_SECONDS = 5.0
_MAX_SEARCHED = 20  # of the longest recordings, for a notice
_MAX_STEPS = 5  # that a task may repeat in every recording, such as picking several objects


def _longest(found: Sequence[Trajectory]) -> list[Trajectory]:
    return sorted((it for it in found if it.duration > _MIN_LOG_SECONDS), key=lambda it: -it.duration)[:_MAX_SEARCHED]


def _note_logs(found: Recordings) -> None:
    searched = {it.name: find_takes(it, MIN_NOTICED) for it in _longest(found)}
    counts = {name: len(takes.rows) for name, takes in searched.items() if takes.evident}
    if len(counts) > 2 and max(counts.values()) <= _MAX_STEPS and len(counts) > len(searched) / 2:
        return
    if len(found) > 2 and len(counts) < len(searched) / 2:  # among single takes, a log is far longer than those
        usual = np.median([it.duration for it in found])
        counts = {it.name: counts[it.name] for it in found if it.name in counts and it.duration > 2 * usual}
    noted = {finding.recording for finding in found.findings if finding.kind == "resets"}
    for name in sorted(counts.keys() - noted):
        text = f"looks like a log of {counts[name]} takes, but was read as one. `segment` (--segment) cuts it."
        found.findings.append(Finding(name, "log", text))


def _takes_of(found: Recordings, log: Trajectory, trim: bool) -> Iterator[Trajectory]:
    rows = find_takes(log).rows
    if len(rows) == 1:
        found.findings.append(Finding(log.name, "uncut", "repeats no motion, so `segment` left it whole."))
        yield log
        return
    found._logs.append((log, rows))
    found.findings = [it for it in found.findings if it.recording != log.name or it.kind not in ("resets", "jump")]
    dropped = log.duration - sum(log.time[own.stop - 1] - log.time[own.start] for own in rows)
    text = f"was cut into {len(rows)} takes, leaving out {dropped:.0f} s between them. `inspect --plot` shows the cuts."
    found.findings.append(Finding(log.name, "segmented", text))
    path, inner_name = found._origins[log.name]
    for number, own in enumerate(rows, 1):
        suffix = f"_take{number:0{len(str(len(rows)))}d}"
        take = replace(part_of(log, own), name=log.name + suffix)
        found._origins[take.name], found._uses[take.name] = (path, inner_name + suffix), found._uses[log.name]
        yield part_of(take, active_span(take)) if trim else take


def _align_branches(found: Recordings, unwrap: bool) -> None:
    joints, layout = found[0].joints, found[0].layout
    if unwrap:
        units = [layout.unit(name) if layout else "" for name in joints]
        shifted = on_one_branch(found, wrap_periods([it.positions for it in found], joints, units))
        for before, after in zip(found, shifted, strict=True):
            if turned := [
                name for name, a, b in zip(joints, before.positions[0], after.positions[0], strict=True) if a != b
            ]:
                text = f"{listing(turned)} was shifted by a whole turn, to start as in the other recordings."
                found.findings.append(Finding(before.name, "shifted", text))
        found[:] = shifted
    elif apart := columns_a_turn_apart(found):
        names = listing(joints[column] for column in apart)
        found._set_notices.append(f"{names} starts a whole turn apart in some recordings; `unwrap` fixes that.")


def sort_takes(found: Recordings, options: ReadOptions) -> None:
    """Apply `unwrap`, `segment` and `skip_outliers` to the set, or note that the first two are needed."""
    if options.segment:
        found[:] = [take for log in list(found) for take in _takes_of(found, log, options.trim)]
    else:
        _note_logs(found)
    _align_branches(found, options.unwrap)
    if options.skip_outliers:
        outliers = group_takes(Batch(trajectories=tuple(found))).outliers
        found.skipped |= {found[row].name: f"it {reason}." for row, reason in outliers.items()}
        found[:] = [recording for row, recording in enumerate(found) if row not in outliers]
