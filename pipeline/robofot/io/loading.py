"""Trajectories that remember how they were read.

Reading a list of sources, so that a bad recording stops no other.

`robofot.load`: any supported file or folder as trajectories.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot._progress import progress
from robofot.data.batch import as_batch
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, PathLike, listing, notify
from robofot.io.cleaning import diagnose, to_trajectory
from robofot.io.columns.raw import LEAVE_OUT, Entry, NoJoints, Raw, Use
from robofot.io.columns.selection import on_one_arm
from robofot.io.discovery import Findings, Source, discover, generated_by, shape_of
from robofot.io.files import what_it_is
from robofot.io.formats import FORMATS
from robofot.io.options import ReadOptions


@dataclass(frozen=True)
class Finding:
    """Something assumed, dropped or odd in one recording."""

    recording: str
    kind: str
    text: str


class Recordings(list[Trajectory]):
    """A list of trajectories that remembers how they were read."""

    def __init__(self, curves: Iterable[Trajectory] = ()) -> None:
        super().__init__(curves)
        self.format = ""
        self.findings: list[Finding] = []
        self.skipped: dict[str, str] = {}  # each bad recording's name and error
        self.ignored: list[str] = []  # files that are no recordings
        self._origins: dict[str, tuple[Path, str]] = {}  # each recording's file, and its name within it
        self._uses: dict[str, list[Use]] = {}  # what each recording's columns were taken for
        self._asides: list[str] = []  # notices about the set as a whole

    @property
    def notices(self) -> list[str]:
        """The findings, one line for each kind."""
        kinds: dict[str, list[Finding]] = {}
        for finding in self.findings:
            kinds.setdefault(finding.kind, []).append(finding)
        lines = []
        for first, *rest in kinds.values():
            others = listing((finding.recording for finding in rest), 3)
            more = "all the others" if len(rest) > 1 and len(rest) + 1 == len(self) else others
            lines.append(f"{first.recording}: {first.text}" + (f" Likewise {more}." if rest else ""))
        return lines + self.omissions

    @property
    def omissions(self) -> list[str]:
        lines = [f"Skipped {name}: {error}" for name, error in self.skipped.items()]
        return lines + self._asides + ([f"Not read as recordings: {listing(self.ignored, 8)}."] if self.ignored else [])


_READ_AHEAD = 8  # files
_LARGE = 2**16  # bytes, from which reading ahead pays
_PATIENCE = 20  # bad files in a row at the start, which most likely mean a wrong option


@dataclass(frozen=True)
class Failure:
    name: str
    source: Source
    error: DataError

    @property
    def is_other_thing(self) -> bool:
        """Whether the file is sound, and simply holds no joints."""
        return isinstance(self.error, NoJoints)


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
    parts = {"more": source.more} if source.more else {}
    return list(FORMATS[source.format].module.entries(source.path, name, options, **parts))


def _named(error: DataError, source: Source) -> DataError:
    """A file that fails may be another kind of thing than its name says."""
    with suppress(DataError):
        if source.path.is_file() and source.format != "zarr" and (message := what_it_is(source.path)):
            return DataError(message)
    return error


@dataclass(eq=False)
class Attempt:
    """What reading some sources gave."""

    sources: Sequence[Source]
    found: Recordings = field(default_factory=Recordings)
    failures: list[Failure] = field(default_factory=list)
    doubtful: dict[str, Source] = field(default_factory=dict)  # by name, what was read but may be no recording

    @property
    def sure(self) -> bool:
        """Whether something that was read is surely a recording of joints."""
        return any(curve.name not in self.doubtful for curve in self.found)

    @property
    def damaged(self) -> bool:
        return not all(failure.is_other_thing for failure in self.failures)

    @property
    def paths(self) -> set[Path]:
        """Those that gave a recording."""
        return {self.found._origins[curve.name][0] for curve in self.found}

    def bad_and_other(self) -> tuple[list[Failure], list[Failure]]:
        """A file with no joints is a bad recording only among numbered ones that have them, or with none found."""
        paths = self.paths
        series = {shape_of(path) for path in paths if re.search(r"\d", path.name)}
        bad, other = list[Failure](), list[Failure]()
        for failure in self.failures:
            among_recordings = failure.source.path in paths or shape_of(failure.source.path) in series
            (other if paths and failure.is_other_thing and not among_recordings else bad).append(failure)
        return sorted(bad, key=lambda failure: failure.is_other_thing), other

    def _add(self, curve: Trajectory, raw: Raw, source: Source, inner_name: str) -> None:
        found, uses = self.found, raw.uses
        if found:  # what is equal is kept once for the whole set, to save memory
            last = found[-1]
            uses = found._uses[last.name] if found._uses[last.name] == uses else uses
            object.__setattr__(curve, "layout", last.layout if last.layout == curve.layout else curve.layout)
        found.append(curve)
        found._uses[curve.name], found._origins[curve.name] = uses, (source.path, inner_name)
        found.findings += [Finding(curve.name, *note) for note in (*raw.notes, *diagnose(curve))]
        if raw.doubtful:
            self.doubtful[curve.name] = source

    @np.errstate(invalid="ignore", over="ignore")  # infinite values are dropped with a notice of ours
    def read(self, source: Source, name: str, options: ReadOptions) -> None:
        try:
            entries = _entries(source, name, options)
        except DataError as error:
            self.failures.append(Failure(name or source.name, source, _named(error, source)))
            return
        several = len(entries) > 1 or FORMATS[source.format].names_recordings
        for entry in progress(entries, f"Reading {source.path.name}", len(entries)) if several else entries:
            try:
                raw = entry.read()
                raw.simulated = raw.simulated or source.simulated
                curve = to_trajectory(entry.name, raw, options)
            except DataError as error:
                self.failures.append(Failure(entry.name, source, error if several else _named(error, source)))
            else:
                self._add(curve, raw, source, entry.name.removeprefix(name).lstrip("/") if several else "")

    def drop_strays(self) -> None:
        """What may be no recording gives way, if its columns differ from those that surely are."""
        found = self.found
        sure = {curve.joints for curve in found if curve.name not in self.doubtful}
        strays = {curve.name: self.doubtful[curve.name] for curve in found if sure and curve.joints not in sure}
        for name, source in strays.items():
            error = NoJoints(f"{source.path}: holds other columns than the recordings beside it. {LEAVE_OUT}")
            self.failures.append(Failure(name, source, error))
        found[:] = [curve for curve in found if curve.name not in strays]
        found.findings = [finding for finding in found.findings if finding.recording not in strays]


def read_sources(title: str, sources: Sequence[Source], options: ReadOptions) -> Attempt:
    attempt = Attempt(sources)
    named, upcoming = list(zip(sources, _names(sources), strict=True)), iter(sources[_READ_AHEAD:])
    large = sources[0].path.is_file() and sources[0].path.stat().st_size > _LARGE
    for source, name in progress(named, f"Reading {title}", len(named)) if len(named) > 1 else named:
        if large and (later := next(upcoming, None)):
            _prefetch(later.path)
        attempt.read(source, name, options)
        hopeless = not attempt.found and not options.skip_bad and len(attempt.failures) > _PATIENCE
        if hopeless and not any(failure.is_other_thing for failure in attempt.failures[-_PATIENCE:]):
            break
    attempt.drop_strays()
    return attempt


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
