"""CSV: a header, then a time, the joints and the gripper on each line, and no more."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robofot._files import SIMULATED_MARK, file_name
from robofot._progress import progress
from robofot.curves.layout import PER_SECOND
from robofot.curves.trajectory import Trajectory
from robofot.writers.sheets import Sheets

RETHINK_GRIPPERS = ("left_gripper", "right_gripper")


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"'*[-=+@]|[\t\r]", cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return text.getvalue()


def write_file(path: Path, sheets: Sheets, curve: Trajectory) -> None:
    layout = sheets.layout
    clock = layout.time_label
    # A reader would take steps this long for milliseconds, unless the header says otherwise.
    if clock == "time" and layout.time_unit == "s" and np.median(np.diff(curve.time)) >= 0.9:
        clock = "time_s"
    # Rethink's players look up both grippers, even where only one arm moves.
    columns = [
        *sheets.columns,
        *(c for c in sheets.held_grippers if c.label in RETHINK_GRIPPERS and c.label not in sheets.labels),
    ]
    rows = np.column_stack([curve.time * PER_SECOND[layout.time_unit], sheets.values(curve, columns)]).tolist()
    header = csv_text([[clock, *(column.label for column in columns)]])
    path.write_text(header + "".join(",".join(map(repr, row)) + "\n" for row in rows), encoding="utf-8", newline="")


def write(folder: Path, sheets: Sheets) -> None:
    """One file for each curve; a name with slashes becomes subfolders."""
    taken: set[str] = set()
    for curve in progress(sheets.curves, "Writing CSV files", len(sheets.curves)):
        stem = "/".join(map(file_name, curve.name.split("/")))
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        (folder / stem).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / f"{stem}.csv", sheets, curve)
    if sheets.simulated:
        mark_simulated(folder)


def mark_simulated(folder: Path) -> None:
    (folder / SIMULATED_MARK).write_text("The motions in this folder come from a simulation.\n")
