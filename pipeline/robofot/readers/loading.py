"""`robofot.load`: any supported file or folder as trajectories."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot._files import PathLike
from robofot._progress import progress
from robofot.curves.batch import as_batch
from robofot.errors import DataError, listing, notify
from robofot.readers.cleaning import to_trajectory
from robofot.readers.diagnostics import diagnose
from robofot.readers.discovery import Findings, Source, discover, shape_of
from robofot.readers.formats import FORMATS
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.columns import on_one_arm
from robofot.readers.parsing.foreign import what_it_is
from robofot.readers.parsing.raw import LEAVE_OUT, Entry, NoJoints
from robofot.readers.recordings import Finding, Recordings
from robofot.readers.walking import generated_by

_READ_AHEAD = 8  # files
_LARGE = 2**16  # bytes, from which reading ahead pays


@dataclass(frozen=True)
class _Failure:
    name: str
    source: Source
    error: DataError


def _names(sources: Sequence[Source]) -> list[str]:
    """Relative paths without their suffix, unless that alone tells two apart."""
    stems = [re.sub(r"\.[A-Za-z]\w{0,6}$", "", source.name) for source in sources]
    counts = Counter(stems)
    names = []
    for source, stem in zip(sources, stems, strict=True):
        name = stem if counts[stem] == 1 else source.name
        if FORMATS[source.format].names_recordings:
            name = "" if len(sources) == 1 else name.removesuffix("/demo")
        names.append(source.path.resolve().name if name == "." else name)
    return names


def _prefetch(path: Path) -> None:
    """Let the disk fetch a coming file while this one is parsed."""
    if hasattr(os, "posix_fadvise") and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 2**22, os.POSIX_FADV_WILLNEED)


def _entries(source: Source, name: str, options: ReadOptions) -> list[Entry]:
    module = FORMATS[source.format].module
    entries: list[Entry] = module.entries(source.path, name, options, *[source.more] * bool(source.more))
    return entries


def _named(error: DataError, source: Source) -> DataError:
    """A file that fails may be another kind of thing than its name says."""
    with suppress(DataError):
        if source.path.is_file() and (message := what_it_is(source.path)) and source.format != "zarr":
            return DataError(message)
    return error


def _read(
    source: Source, name: str, options: ReadOptions, into: Recordings, doubtful: set[Source]
) -> Iterator[_Failure]:
    """Add a source's good recordings to `into`, and yield the bad ones."""
    try:
        entries = _entries(source, name, options)
    except DataError as error:
        yield _Failure(name or source.name, source, _named(error, source))
        return
    several = len(entries) > 1 or FORMATS[source.format].names_recordings
    for entry in progress(entries, f"Reading {source.path.name}", len(entries)):
        try:
            raw = entry.read()
            raw.simulated = raw.simulated or source.simulated
            curve = to_trajectory(entry.name, raw, options)
        except DataError as error:
            yield _Failure(entry.name, source, error if several else _named(error, source))
            continue
        if into and into[-1].layout == curve.layout:  # one for the whole set, to save memory
            object.__setattr__(curve, "layout", into[-1].layout)
        before = into._uses.get(into[-1].name) if into else None
        into._uses[curve.name] = before if before and before == raw.uses else raw.uses
        into.append(curve)
        into._origins[curve.name] = source.path, entry.name.removeprefix(name).lstrip("/") if several else ""
        into.findings += [Finding(curve.name, *note) for note in (*raw.notes, *diagnose(curve))]
        if raw.doubtful:
            doubtful.add(source)


def _read_all(path: Path, sources: Sequence[Source], options: ReadOptions) -> tuple[Recordings, list[_Failure], bool]:
    """Also, whether any is surely a recording of joints. Then those that may not be, and differ, give way."""
    found, failures, doubtful = Recordings(), list[_Failure](), set[Source]()
    named, upcoming = list(zip(sources, _names(sources), strict=True)), iter(sources[_READ_AHEAD:])
    large = sources[0].path.is_file() and sources[0].path.stat().st_size > _LARGE
    for source, name in progress(named, f"Reading {path.name}", len(named)) if len(named) > 1 else named:
        if large and (later := next(upcoming, None)):
            _prefetch(later.path)
        failures += _read(source, name, options, found, doubtful)
        if not found and not options.skip_bad and sum(not isinstance(it.error, NoJoints) for it in failures) > 20:
            break  # a wrong option, most likely; the rest would say the same
    unsure = {source.path: source for source in doubtful}
    sure = {curve.joints for curve in found if found._origins[curve.name][0] not in unsure}
    strays = {
        c.name: unsure[at]
        for c in found
        if sure and c.joints not in sure and (at := found._origins[c.name][0]) in unsure
    }
    failures += [
        _Failure(
            name,
            it,
            NoJoints(f"{it.path}: holds other columns than the joints of the recordings beside it. {LEAVE_OUT}"),
        )
        for name, it in strays.items()
    ]
    found[:] = [curve for curve in found if curve.name not in strays]
    found.findings = [finding for finding in found.findings if finding.recording not in strays]
    return found, failures, bool(sure)


def _first_rank(path: Path, discovered: Findings, options: ReadOptions) -> tuple[Recordings, list[_Failure]]:
    """A rank with a bad recording is never passed over for robofot's own output."""
    tried = []
    for sources in discovered.ranks:
        if tried and sources[0].name in discovered.ours:
            worth = any(found or any(not isinstance(it.error, NoJoints) for it in bad) for _, found, bad, _ in tried)
            if worth:
                break
        tried.append((sources, *_read_all(path, sources, options)))
        if tried[-1][3]:
            break
    sources, found, failures, _ = max(
        tried, key=lambda it: (it[3], bool(it[1]), any(not isinstance(f.error, NoJoints) for f in it[2]))
    )
    read = {found._origins[curve.name][0] for curve in found}
    numbered = {shape_of(file) for file in read if shape_of(file) != file.name or "0" in file.name}
    # A file with no joints is a bad recording only among numbered ones that have them.
    lost = [
        it
        for it in failures
        if not (found and isinstance(it.error, NoJoints))
        or it.source.path in read
        or shape_of(it.source.path) in numbered
    ]
    others = [source for rank in discovered.ranks if rank is not sources for source in rank]
    passed = [it.source.name for it in failures if it not in lost] + [
        it.name for it in others if it.name not in discovered.ours
    ]
    found.ignored = sorted({*discovered.ignored, *passed})
    found.format = listing(sorted({source.format for source in sources if source.path in read}))
    if ours := [source.name for source in others if source.name in discovered.ours]:
        if sources[0].name in discovered.ours:
            found.ignored = sorted({*found.ignored, *ours})
        else:
            found._asides.append(
                f"robofot wrote {listing(ours, 3)}, so that was not read with the recordings. To read it, give its own path."
            )
    if generated := next(filter(None, map(generated_by, sorted(read)[:1])), None):
        found._asides.append(f"These are no recordings: robofot made the motions in {generated}.")
    return found, lost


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
    found, failures = _first_rank(path, discover(path, options), options)
    bad = [(it.name, it.error) for it in sorted(failures, key=lambda it: isinstance(it.error, NoJoints))]
    found.sort(key=lambda curve: curve.name)
    if options.side == "moving" and found:
        found[:], mirrored = on_one_arm(found)
        found.findings += [Finding(name, "mirrored", "moves the other arm, so it was mirrored.") for name in mirrored]
    if found:
        bad += _with_common_joints(found, path)
        _note_copies(found)
    if bad and not (options.skip_bad and found):
        others = f" Also bad: {listing((name for name, _ in bad[1:]), 5)}." if len(bad) > 1 and found else ""
        remedy = " To go on without bad recordings, set `skip_bad` (--skip-bad)." if found else ""
        raise DataError(f"{bad[0][1]}{others}{remedy}") from bad[0][1]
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
        joints: Names, column numbers counted from 0, or "left", "right" or "moving" for an arm.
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
