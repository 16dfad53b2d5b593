"""Trajectories that remember how they were read."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from robofot.curves.trajectory import Trajectory
from robofot.errors import listing
from robofot.readers.parsing.raw import Use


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
