"""What loading returns: the trajectories, and what was assumed or found on the way."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from robofot.data.trajectory import Trajectory
from robofot.errors import listing
from robofot.io.columns.raw import Use


@dataclass(frozen=True)
class Finding:
    """Something that was assumed, dropped or looks wrong in one recording.

    Attributes:
        recording: The recording's name.
        kind: A short code that equal findings share, such as "rate", "NaN" or "gap".
        text: The sentence that is shown.
    """

    recording: str
    kind: str
    text: str


class Recordings(list[Trajectory]):
    """What `robofot.load` returns: a list of `Trajectory`, with a record of how they were read.

    Args:
        trajectories: The list's items.

    Attributes:
        format: The format that was read, such as "csv". Several are joined by commas.
        findings: What was assumed, dropped or looks wrong. Each item has `recording` (a name), `kind` (a short code)
            and `text`.
        skipped: The error message of each recording that `skip_bad` left out, or how one that `skip_outliers` left
            out differs, by the recording's name.
        ignored: The relative paths of the files that were not read as recordings.
    """

    def __init__(self, trajectories: Iterable[Trajectory] = ()) -> None:
        super().__init__(trajectories)
        self.format = ""
        self.findings: list[Finding] = []
        self.skipped: dict[str, str] = {}
        self.ignored: list[str] = []
        self._origins: dict[str, tuple[Path, str]] = {}  # each recording's file, and its name within that file
        self._uses: dict[str, list[Use]] = {}  # the roles of each recording's columns
        self._set_notices: list[str] = []  # about the set as a whole
        self._logs: list[tuple[Trajectory, tuple[slice, ...]]] = []  # that were cut, and the samples of their takes

    @property
    def notices(self) -> list[str]:
        """The sentences that `load` warns with: one for each kind of finding, followed by the `omissions`."""
        by_kind: dict[str, list[Finding]] = {}
        for finding in self.findings:
            by_kind.setdefault(finding.kind, []).append(finding)
        lines = []
        for first, *rest in by_kind.values():
            line = f"{first.recording}: {first.text}"
            if len(rest) > 1 and len(rest) + 1 == len(self):
                line += " Likewise all the others."
            elif rest:
                line += f" Likewise {listing((finding.recording for finding in rest), 3)}."
            lines.append(line)
        return lines + self.omissions

    @property
    def omissions(self) -> list[str]:
        """Sentences about the set as a whole: skipped recordings, robofot's own output, and ignored files."""
        lines = [f"Skipped {name}: {error}" for name, error in self.skipped.items()] + self._set_notices
        if self.ignored:
            lines.append(f"Not read as recordings: {listing(self.ignored, 8)}.")
        return lines
