"""The CSV exports: plain CSV, and the layout of Rethink's recorder that Baxter's and Sawyer's players read.

A file has a header, and then the time, the joints, the gripper and the objects of one sample on each line.
"""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from robofot._parallel import in_parallel
from robofot.data.batch import Batch
from robofot.data.grasps import GripperScale
from robofot.data.grippers import named_channels, side_of
from robofot.data.layout import PER_SECOND, Column, Layout
from robofot.data.trajectory import Array, Trajectory
from robofot.errors import DataError, listing, notify
from robofot.io.columns.timestamps import MAX_CERTAIN_STEP
from robofot.io.export.columns import ExportSet, describe
from robofot.io.overwriting import content_hash
from robofot.io.sidecars import FOLDER_DESCRIPTIONS, POSES_SUFFIX, Description, own_descriptions, write_poses
from robofot.io.writing import SIMULATED_MARK, atomic_file, file_name, write_json
from robofot.kinematics.matching import held_joints, recognise
from robofot.kinematics.rigs import Rig, opening

_RETHINK_GRIPPERS = ("left_gripper", "right_gripper")
_OPEN = {"baxter": 100.0, "sawyer": 0.041667}  # an open gripper, in percent and in metres
_OPPOSED = -0.9  # the correlation of two fingers that count in opposite directions


def _escaped(cell: Any) -> Any:
    """Escape a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"'*[-=+@]|[\t\r]", cell) else cell


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_escaped, row) for row in rows)
    return text.getvalue()


def _write_table(path: Path, export: ExportSet, trajectory: Trajectory, with_objects: bool) -> dict[str, Any]:
    """Write one trajectory. Returns its description, which is empty if there is nothing more to say of it."""
    layout = export.layout
    time_label = layout.time_label
    # A reader would take steps this long for milliseconds, unless the header says otherwise.
    if time_label == "time" and layout.time_unit == "s" and np.median(np.diff(trajectory.time)) >= MAX_CERTAIN_STEP:
        time_label = "time_s"
    # Rethink's players look up both grippers, even where only one arm moves.
    missing = set(_RETHINK_GRIPPERS) - set(export.labels)
    columns = [*export.columns, *(column for column in export.held_grippers if column.label in missing)]
    if with_objects:
        columns = export.with_objects(trajectory, columns)
    rows = np.column_stack([trajectory.time * PER_SECOND[layout.time_unit], export.values(trajectory, columns)])
    header = csv_text([[time_label, *(column.label for column in columns)]])
    # orjson writes the shortest digits that read back exactly, as `repr` does, and ten times as fast.
    nested = orjson.dumps(np.ascontiguousarray(rows), option=orjson.OPT_SERIALIZE_NUMPY)
    path.write_bytes(header.encode(errors="replace") + nested[2:-2].replace(b"],[", b"\n") + b"\n")
    description = describe(trajectory, {column: number for number, column in enumerate(columns, 1)}, layout)
    if description == Description() and not trajectory.objects:
        return {}
    return description.to_json() | {"sha256": content_hash(path)}


def write_file(path: Path, export: ExportSet) -> None:
    """Write the one trajectory atomically, and its description beside it."""
    with atomic_file(path, "csv") as scratch:
        description = _write_table(scratch, export, export.trajectories[0], with_objects=True)
    if description:
        write_json(own_descriptions(path), {path.name: description})
    else:
        own_descriptions(path).unlink(missing_ok=True)


def write_csv(folder: Path, export: ExportSet, with_objects: bool = True) -> None:
    """Write a file for each trajectory. Slashes in a name become subfolders. Objects go in it, or else beside it."""
    motions, taken, paths = export.trajectories, Counter[str](), []
    for summary in Batch(trajectories=motions).summaries:
        stem = "/".join(map(file_name, summary.name.split("/")))
        while taken[stem.casefold()]:
            taken[stem.casefold()] += 1
            stem = f"{stem}_{taken[stem.casefold()]}"
        taken[stem.casefold()] = 1
        paths.append(folder / f"{stem}.csv")

    def write(row: int) -> dict[str, Any]:
        paths[row].parent.mkdir(parents=True, exist_ok=True)
        if motions[row].objects and not with_objects:
            write_poses(paths[row].with_suffix(POSES_SUFFIX), motions[row].objects)
        return _write_table(paths[row], export, motions[row], with_objects)

    descriptions: dict[Path, dict[str, Any]] = defaultdict(dict)
    for path, description in zip(paths, in_parallel(write, range(len(paths)), "Writing CSV files"), strict=True):
        if description:
            descriptions[path.parent][path.name] = description
    for parent, by_file in descriptions.items():
        write_json(parent / FOLDER_DESCRIPTIONS, by_file)
    if export.simulated:
        mark_simulated(folder)


def mark_simulated(folder: Path) -> None:
    (folder / SIMULATED_MARK).write_text("The motions in this folder come from a simulation.\n")


def _side(joint: str) -> str:
    return joint.partition("_")[0]


def _open_at_high(trajectories: Sequence[Trajectory], name: str, values: Array) -> tuple[bool, bool]:
    """Whether a channel is open at its high values, and whether the motions say so."""
    first = trajectories[0]
    moving = next((own for own in named_channels(first) if np.ptp(_channel(trajectories, own))), name)
    if first.gripper_open:
        together = np.corrcoef(values, _channel(trajectories, moving))[0, 1] if moving != name and np.ptp(values) else 1
        return (first.gripper_open == "high") == (together > _OPPOSED), True
    scale = GripperScale.of(Batch(trajectories=trajectories), side=side_of(name))
    travel = scale.travel[list(named_channels(first)).index(name)] if scale else 0
    if travel:
        return bool(travel < 0), False
    guessed = opening(name, values)
    return bool(guessed[values.argmax()] >= guessed[values.argmin()]), False


def _channel(trajectories: Sequence[Trajectory], name: str) -> Array:
    return np.concatenate([named_channels(item)[name] for item in trajectories])


def _in_player_unit(trajectories: Sequence[Trajectory], name: str, robot: str) -> Callable[[Array], Array]:
    """Converts one gripper channel, in one way for the whole set."""
    values, fully_open = _channel(trajectories, name), _OPEN[robot]
    low, high = values.min(), values.max()
    is_own = name in ("gripper", *_RETHINK_GRIPPERS) and low >= -fully_open / 20 and high < 1.1 * fully_open
    if (
        is_own
        and (high > fully_open / 20 or (name != "gripper" and high <= 0))
        and trajectories[0].gripper_open != "low"
    ):
        return lambda own: own.clip(0, fully_open)
    if high - low < max(1e-3, 0.1 * max(abs(low), abs(high))):
        notify(f"{name} never moves, so its unit is not known. It is written as open.")
        return lambda own: np.full(len(own), fully_open)
    is_high, is_stated = _open_at_high(trajectories, name, values)
    closed, wide = (low, high) if is_high else (high, low)
    advice = "" if is_stated else " If that is the wrong way round, set `gripper_open` (--gripper-open)."
    notify(
        f"For the player, {name} was scaled: {closed:.4g} is written as closed (0), and {wide:.4g} as open "
        f"({fully_open:g}).{advice}"
    )
    return lambda own: fully_open * (own - closed) / (wide - closed)


def _with_player_names(trajectories: Sequence[Trajectory], rig: Rig) -> list[Trajectory]:
    """The trajectories under the joint and gripper names that Rethink's players look up."""
    driven, sources = set(map(_side, rig.joints)), {}
    for side in (_side(arm[0]) for arm in rig.robot.arms):
        names = (
            it
            for it in named_channels(trajectories[0])
            if side_of(it) == side or (not side_of(it) and driven == {side})
        )
        if name := next(names, None):
            sources[f"{side}_gripper"] = name, _in_player_unit(trajectories, name, rig.robot.name)
    played = []
    for item in trajectories:
        channels = [convert(named_channels(item)[name]) for name, convert in sources.values()]
        gripper = np.column_stack(channels) if channels else None
        further: dict[str, Any] = {
            "objects": item.objects,
            "task": item.task,
            "gripper_open": "high" if channels else None,
        }
        positions = rig.driven(item.positions)
        played.append(
            Trajectory(item.name, item.time, positions, rig.joints, item.simulated, gripper, list(sources), **further)
        )
    return played


def write_rethink(folder: Path, export: ExportSet) -> None:
    rig = recognise(export.trajectories[0].joints, export.trajectories[0].layout)
    if rig is None or rig.robot.name not in _OPEN:
        raise DataError("The rethink export is for Baxter's and Sawyer's joints. Name the robot, or export csv.")
    trajectories = _with_player_names(export.trajectories, rig)
    recorded = {column.name: column.held for column in export.held} | held_joints(export.trajectories[0], rig)
    names = [name for arm in rig.robot.arms for name in (*arm, f"{_side(arm[0])}_gripper")]
    held = {name: recorded.get(name, rig.robot.rest.get(name, _OPEN[rig.robot.name])) for name in names}
    lacking = [name for name in names if name not in (*trajectories[0].joints, *trajectories[0].gripper_names)]
    if lacking:
        notify(
            f"The players also command {listing(lacking, 3)}, which the motions lack. A gripper stays as recorded, or "
            "open. An arm is sent to the pose that the collision check assumed: as recorded, or neutral."
        )
    columns = tuple(Column(name, name, held=held[name]) for name in names)
    played = replace(export, trajectories=trajectories, columns=columns, layout=Layout(), held=())
    write_csv(folder, played, with_objects=False)
