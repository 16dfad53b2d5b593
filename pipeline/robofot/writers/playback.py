"""CSV as Baxter's joint playback reads it: a header, then a time and the joints on each line, and no more."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robofot._files import SIMULATED_MARK, file_name
from robofot.curves.trajectory import Trajectory


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"'*[-=+@]|[\t\r]", cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return text.getvalue()


def write_file(path: Path, curve: Trajectory) -> None:
    # A reader would take steps this long for milliseconds, unless the header says otherwise.
    clock = "time" if np.median(np.diff(curve.time)) < 0.9 else "time_s"
    rows = np.column_stack([curve.time, curve.positions]).tolist()
    path.write_text(csv_text([[clock, *curve.joints], *rows]), encoding="utf-8", newline="")


def write(folder: Path, curves: Sequence[Trajectory]) -> None:
    """One file for each curve; a name with slashes becomes subfolders."""
    taken: set[str] = set()
    for curve in curves:
        stem = "/".join(map(file_name, curve.name.split("/")))
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        (folder / stem).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / f"{stem}.csv", curve)
    if any(curve.simulated for curve in curves):
        mark_simulated(folder)


def mark_simulated(folder: Path) -> None:
    (folder / SIMULATED_MARK).write_text("The motions in this folder come from a simulation.\n")
