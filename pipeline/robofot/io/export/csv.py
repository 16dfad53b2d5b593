"""CSV: a header, then a time, the joints and the gripper on each line, and no more.

CSV as Rethink's recorder writes it, with every column that Baxter's and Sawyer's players look up.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from robofot._progress import progress
from robofot.data.grippers import named_channels
from robofot.data.layout import PER_SECOND, Column, Layout, side_of
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.export.columns import Sheets
from robofot.io.writing import SIMULATED_MARK, file_name
from robofot.kinematics.matching import recognise
from robofot.kinematics.rigs import Rig, opening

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


def write_csv(folder: Path, sheets: Sheets) -> None:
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


_OPEN = {"baxter": 100.0, "sawyer": 0.041667}  # percent, and metres


def _side(joint: str) -> str:
    return joint.partition("_")[0]


def _gripper(curve: Trajectory, side: str, rig: Rig) -> Array | None:
    """One arm's gripper in the player's unit."""
    sides, wide = set(map(_side, rig.joints)), _OPEN[rig.robot.name]
    for name, values in named_channels(curve).items():
        if side_of(name) == side or (side_of(name) is None and sides == {side}):
            in_its_unit = name == "gripper" and values.min() >= 0 and wide / 20 < values.max() < 1.1 * wide
            return values if in_its_unit or name == f"{side}_gripper" else wide * opening(name, values)
    return None


def _with_players_names(curve: Trajectory, rig: Rig) -> Trajectory:
    found = {side: _gripper(curve, side, rig) for side in (_side(arm[0]) for arm in rig.robot.arms)}
    channels = {f"{side}_gripper": values for side, values in found.items() if values is not None}
    gripper = np.column_stack(list(channels.values())) if channels else None
    return Trajectory(
        curve.name, curve.time, rig.driven(curve.positions), rig.joints, curve.simulated, gripper, list(channels)
    )


def write_rethink(folder: Path, sheets: Sheets) -> None:
    rig = recognise(sheets.curves[0].joints, sheets.curves[0].layout)
    if rig is None or rig.robot.name not in _OPEN:
        raise DataError("The rethink export is for Baxter's and Sawyer's joints. Name the robot, or export csv.")
    curves = [_with_players_names(curve, rig) for curve in sheets.curves]
    recorded, have = {column.name: column.held for column in sheets.held}, (*curves[0].joints, *curves[0].gripper_names)
    names = [name for arm in rig.robot.arms for name in (*arm, f"{_side(arm[0])}_gripper")]
    held = {name: rig.robot.rest.get(name, recorded.get(name, _OPEN[rig.robot.name])) for name in names}
    if lacking := [name for name in names if name not in have]:
        notify(
            f"The players also command {listing(lacking, 3)}, which the motions lack. A gripper stays as recorded, or "
            "open. An arm is sent to the neutral pose that the collision check assumed."
        )
    columns = tuple(Column(name, name, held=held[name]) for name in names)
    write_csv(folder, replace(sheets, curves=curves, columns=columns, layout=Layout(), held=()))
