"""`robofot inspect` and `robofot download`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robofot._memo import remembering
from robofot.cli.inputs import card_for, card_text, is_card, name_of, read
from robofot.data.batch import Batch, as_batch
from robofot.data.groups import MAX_GROUPS, group_takes
from robofot.data.segments import find_takes
from robofot.data.trajectory import Trajectory
from robofot.data.wraps import unwrapped
from robofot.errors import DataError, SettingError, printable
from robofot.io.columns.selection import by_role
from robofot.io.columns.units import apparent_units
from robofot.io.recordings import Recordings
from robofot.io.writing import write_text
from robofot.kinematics.matching import mismatch, recognise, rig_for, unknown_robot
from robofot.kinematics.rigs import Rig
from robofot.retarget.end_effector import EndEffectors
from robofot.retarget.invariants.keeping import described, find_invariants
from robofot.workflow.config import DatasetCard, card_root
from robofot.workflow.report.tables import Table

_LISTED = 8
_PLOTTED_OBJECTS, _PLOTTED_LOGS = 6, 4
_MOVED = 0.02  # m from its first position; an object that settles or is tracked with noise moves less
_STATED_UNITS = {"": "rad", "deg": "rad, from degrees"}
_SUSPECTED_UNITS = {"deg": "not radians: degrees?", "counts": "another unit: servo counts?"}


def _roles(found: Recordings) -> list[str]:
    """What the first recording's columns were taken for."""
    uses = found._uses.get(found[0].name, [])
    read = [use for use in uses if use.read]
    left_out = [use for use in uses if use not in read]
    rows = [[role.value, names, "read"] for role, names in by_role(read).items()]
    rows += [[role.value, names, "left out"] for role, names in by_role(left_out).items()]
    return [Table("Columns", ["role", "columns", ""], rows).markdown()] if rows else []


def _joint_table(found: Recordings, arm_joints: Sequence[str]) -> Table:
    first, apparent = found[0], apparent_units(found)

    def unit(name: str) -> str:
        stated = first.layout.unit(name) if first.layout else ""
        if name not in arm_joints:
            return f"gripper, {stated or 'as recorded'}"
        if first.layout and first.layout.calibration and stated == "deg":
            return f"rad, from LeRobot's {first.layout.calibration.replace('old', 'old calibration')}"
        return _SUSPECTED_UNITS.get(apparent.get(name, "")) or _STATED_UNITS.get(stated, stated)

    def ranges(names: Sequence[str], values: Sequence[Any]) -> list[list[str]]:
        lows = np.min([samples.min(axis=0) for samples in values], axis=0)
        highs = np.max([samples.max(axis=0) for samples in values], axis=0)
        return [[name, f"{lows[column]:.4f}", f"{highs[column]:.4f}", unit(name)] for column, name in enumerate(names)]

    rows = ranges(first.joints, [recording.positions for recording in found])
    if first.gripper is not None:
        rows += ranges(first.gripper_names, [it.gripper for it in found if it.gripper_names == first.gripper_names])
    return Table("Joints", ["joint", "least", "most", "unit"], rows)


def _object_names(found: Recordings) -> list[str]:
    return list(dict.fromkeys(name for recording in found for name in recording.objects))


def _objects(found: Recordings) -> list[str]:
    """Where each object starts, and how far it moves."""
    rows = []
    for name in _object_names(found):
        paths = [recording.objects[name][:, :3] for recording in found if name in recording.objects]
        starts = np.array([path[0] for path in paths]).round(2) + 0.0  # adding 0.0 makes -0.0 into 0.0
        spans = zip(starts.min(axis=0), starts.max(axis=0), strict=True)
        ranges = [f"{low:.2f}" if low == high else f"{low:.2f} to {high:.2f}" for low, high in spans]
        distances = np.array([np.linalg.norm(path - path[0], axis=1).max() for path in paths])
        moved = distances[distances > _MOVED]
        moves = f"in {len(moved)}, by about {100 * np.median(moved):.0f} cm" if len(moved) else "no"
        rows.append([name, len(paths), *ranges, moves])
    header = ["object", "recordings", "x", "y", "z", "moves"]
    return [Table("Objects, and where they start in m", header, rows).markdown()] if rows else []


def _tasks(found: Recordings, everything: bool) -> list[str]:
    counts = Counter(" ".join(recording.task.split()) for recording in found if recording.task)
    rows = [list(row) for row in counts.most_common(None if everything else _LISTED)]
    title = "Tasks" if len(rows) == len(counts) else f"The commonest of {len(counts)} tasks (--all lists the rest)"
    return [Table(title, ["task", "recordings"], rows).markdown()] if rows else []


def _object_plots(found: Recordings) -> dict[str, dict[str, Batch]]:
    """A row of plots for each object, with its position as if that were three joints."""
    rows = {}
    for number, name in enumerate(_object_names(found)[:_PLOTTED_OBJECTS], 1):
        axes = [f"{name[:20]}: {axis}" for axis in "xyz"]
        paths = [Trajectory(it.name, it.time, it.objects[name][:, :3], axes) for it in found if name in it.objects]
        rows[f"object {number}, in m"] = {"recordings": as_batch(paths, "objects")}
    return rows


def _takes(batch: Batch, rig: Rig | None) -> list[str]:
    """Their groups and cycles, and what all of them keep."""
    grouping = group_takes(batch)
    lines = [f"{line} They are never blended." for line in grouping.group_lines]
    if grouping.cycles is not None:
        counts = dict.fromkeys([grouping.cycles.min(), grouping.cycles.max()])
        lines.append(f"The motions go back and forth {' to '.join(map(str, counts))} times.")
    fits = rig and not mismatch(batch.trajectories, rig)
    invariants = described(find_invariants(batch, EndEffectors.of_curves(batch, rig.robot) if rig and fits else None))
    if kept := [text for text, of_the_task in invariants.items() if of_the_task]:
        lines += ["What all the recordings keep, and so will new motions:", *(f"  {text}" for text in kept)]
    return [*lines, ""] if lines else []


@remembering()
def _describe(found: Recordings, rig: Rig | None, everything: bool) -> list[str]:
    batch = as_batch(found, "recordings")
    kind = "simulated recording(s)" if batch.simulated else "recording(s)"
    joints = f"{len(batch.arm.joints)} joints" + ("" if batch.arm is batch else " and a gripper")
    robot = rig.robot.name if rig else f"{unknown_robot(batch.joints, batch.layout)}; --robot names it"
    on_gripper = f" The gripper is open at its {found[0].gripper_open} values." if found[0].gripper_open else ""
    if not rig and batch.arm is batch and found[0].gripper is None:
        on_gripper = " No gripper was found; if one of these joints is the gripper, --gripper names its column."
    shown = found if everything else found[:_LISTED]
    rows = [[recording.name, len(recording.time), recording.duration] for recording in shown]
    title = "Recordings" if len(shown) == len(found) else f"The first {len(shown)} recordings (--all lists the rest)"
    notices = found.notices
    if everything:
        notices = [f"{item.recording}: {item.text}" for item in found.findings] + found.omissions
    continuous = unwrapped(batch, None)
    grouping = group_takes(continuous)
    return [
        f"{len(found)} {kind}, read as {found.format}: {joints}, about {batch.rate:.3g} Hz, "
        f"{batch.durations.min():.3g} to {batch.durations.max():.3g} s long.",
        f"Robot: {robot}.{on_gripper}\n",
        _joint_table(found, batch.arm.joints).markdown(),
        *_objects(found),
        *_tasks(found, everything),
        *_takes(continuous, rig),
        *_roles(found),
        Table(title, ["name", "samples", "seconds"], rows).markdown(),
        *(f"Notice: {notice}" for notice in (*notices, *grouping.outlier_notices)),
    ]


def _plot(found: Recordings, title: str, path: Path) -> None:
    """A log is drawn with its cuts, whether they were made or only could be."""
    from robofot.workflow.report.figures import curves_figure, save_figure

    batch, logs = as_batch(found, "recordings"), list(found._logs)
    uncut = {finding.recording for finding in found.findings if finding.kind in ("log", "resets")}
    logs += [(it, find_takes(it).rows) for it in found if it.name in uncut][:_PLOTTED_LOGS]
    grouping = group_takes(batch)
    sets = {"recordings": batch}
    if 1 < len(grouping.groups) <= MAX_GROUPS:
        sets = {f"group {number}": batch.take(rows) for number, rows in enumerate(grouping.groups, 1)}
    if grouping.outliers:
        sets["outliers"] = batch.take(list(grouping.outliers))
    save_figure(curves_figure({"": sets, **_object_plots(found)}, title, True, logs[:_PLOTTED_LOGS]), path)


def _write_card(path: Path, card: DatasetCard, found: Recordings, rig: Rig | None) -> None:
    if path.exists() or not is_card(path):
        raise DataError(
            f"{path}: {'exists already' if path.exists() else 'does not end in .yaml'}. Choose another name."
        )
    write_text(path, card_text(card, found, rig, card_root(path)))


def run_inspect(arguments: Namespace) -> None:
    if arguments.plot and arguments.plot.suffix.casefold() not in (".png", ".pdf", ".svg"):
        raise SettingError(f"{arguments.plot}: a plot is written as .png, .pdf or .svg. Rename it.")
    card = card_for(arguments.path, arguments)
    found = read(card, quiet=True)
    joints, layout = found[0].joints, found[0].layout
    rig = rig_for(joints, card.robot, layout=layout) if card.robot or recognise(joints, layout) else None
    print(printable("\n".join(_describe(found, rig, arguments.all))))
    if arguments.plot:
        _plot(found, name_of(arguments.path), arguments.plot)
        print(f"Plot: {arguments.plot}")
    if arguments.card:
        _write_card(arguments.card, card, found, rig)
        print(f"Card: {arguments.card}")
