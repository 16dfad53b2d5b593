"""`robofot.load`: any supported file or folder as trajectories."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot._files import PathLike
from robofot.curves.batch import as_batch
from robofot.errors import DataError, listing, notify
from robofot.readers.attempts import Attempt, read_sources
from robofot.readers.discovery import Findings, discover
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.columns import on_one_arm
from robofot.readers.recordings import Finding, Recordings
from robofot.readers.walking import generated_by


def _best_rank(path: Path, discovered: Findings, options: ReadOptions) -> Attempt:
    """The first that surely holds a recording. Our own output never stands in for doubtful or damaged ones."""
    attempts: list[Attempt] = []
    for sources in discovered.ranks:
        if sources[0].name in discovered.ours and any(earlier.found or earlier.damaged for earlier in attempts):
            break
        attempts.append(read_sources(path.name, sources, options))
        if attempts[-1].sure:
            break
    return max(attempts, key=lambda attempt: (attempt.sure, bool(attempt.found), attempt.damaged))


def _note_unread(attempt: Attempt, discovered: Findings, others: Sequence[str]) -> None:
    found = attempt.found
    unread = [source.name for rank in discovered.ranks if rank is not attempt.sources for source in rank]
    ours = [] if attempt.sources[0].name in discovered.ours else [name for name in unread if name in discovered.ours]
    found.ignored = sorted({*discovered.ignored, *others, *unread} - {*ours})
    if ours:
        found._asides.append(
            f"robofot wrote {listing(ours, 3)}, so that was not read with the recordings. To read it, give its path."
        )
    if found and (folder := generated_by(min(attempt.paths))):
        found._asides.append(f"These are no recordings: robofot made the motions in {folder}.")


def _note_copies(found: Recordings) -> None:
    """A bag and its export would count as two demonstrations."""
    firsts: dict[bytes, str] = {}
    for curve in found:
        ends = curve.positions[[0, len(curve.time) // 2, -1]].round(4) + 0.0
        first = firsts.setdefault(ends.tobytes() + str(len(curve.time)).encode(), curve.name)
        if first != curve.name and np.ptp(ends, axis=0).any():
            found.findings.append(
                Finding(curve.name, "copy", f"is the same motion as {first}; `pattern` can leave one out.")
            )


def _with_common_joints(found: Recordings, path: Path) -> Iterator[tuple[str, DataError]]:
    """Keep the recordings with the commonest joints, and yield the others."""
    layouts = Counter(frozenset(curve.joints) for curve in found)
    usual = next(curve.joints for curve in found if frozenset(curve.joints) == layouts.most_common(1)[0][0])
    odd = [curve for curve in found if set(curve.joints) != set(usual)]
    found[:] = as_batch([curve for curve in found if set(curve.joints) == set(usual)], "recordings").trajectories
    for curve in odd:
        problem = f"has the joints {listing(curve.joints)}, but most have {listing(usual)}"
        yield curve.name, DataError(f"{path}: {curve.name} {problem}. Choose shared ones with `joints`.")


def read_recordings(path: Path, options: ReadOptions) -> Recordings:
    """As `load`, but silent: the caller reports the notices."""
    discovered = discover(path, options)
    attempt = _best_rank(path, discovered, options)
    found, paths, (failures, others) = attempt.found, attempt.paths, attempt.bad_and_other()
    _note_unread(attempt, discovered, [failure.source.name for failure in others])
    found.format = listing(sorted({source.format for source in attempt.sources if source.path in paths}))
    bad = [(failure.name, failure.error) for failure in failures]
    found.sort(key=lambda curve: curve.name)
    if options.side == "moving" and found:
        found[:], mirrored = on_one_arm(found)
        found.findings += [Finding(name, "mirrored", "moves the other arm, so it was mirrored.") for name in mirrored]
    if found:
        bad += _with_common_joints(found, path)
        _note_copies(found)
    if bad and not (options.skip_bad and found):
        also = f" Also bad: {listing((name for name, _ in bad[1:]), 5)}." if len(bad) > 1 and found else ""
        remedy = " To go on without bad recordings, set `skip_bad` (--skip-bad)." if found else ""
        raise DataError(f"{bad[0][1]}{also}{remedy}") from bad[0][1]
    found.skipped = {name: str(error) for name, error in bad}
    repeated = Counter(curve.name for curve in found)
    if len(repeated) < len(found):  # only collections that were saved with equal names
        found[:] = [replace(c, name=f"{c.name}#{i}") if repeated[c.name] > 1 else c for i, c in enumerate(found)]
    return found


def load(
    path: PathLike, joints: Sequence[str | int] | str | None = None, format: str | None = None, **options: Any
) -> Recordings:
    """Read a file or a folder as trajectories, sorted by name, in seconds from 0, with angles in radians.

    Args:
        joints: Names (`*` matches any text), column numbers counted from 0, or "left", "right" or "moving" for
            an arm. By default, the measured joints.
        format: Detected unless given.
        **options: columns, rate, time_unit, units, unwrap, trim, skip_bad, pattern, task, topic and mask;
            docs/your-data.md explains them.

    What was assumed or dropped is raised as a `RobofotWarning`, and kept in the result's `notices`.
    """
    checked = ReadOptions.checked({"joints": joints, "format": format, **options}, "robofot.load")
    found = read_recordings(Path(path).expanduser(), checked)
    for notice in found.notices:
        notify(notice)
    return found
