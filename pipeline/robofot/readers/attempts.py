"""Reading a list of sources, so that a bad recording stops no other."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from robofot._progress import progress
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError
from robofot.readers.cleaning import to_trajectory
from robofot.readers.diagnostics import diagnose
from robofot.readers.discovery import Source, shape_of
from robofot.readers.formats import FORMATS
from robofot.readers.options import ReadOptions
from robofot.readers.parsing.foreign import what_it_is
from robofot.readers.parsing.raw import LEAVE_OUT, Entry, NoJoints, Raw
from robofot.readers.recordings import Finding, Recordings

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
