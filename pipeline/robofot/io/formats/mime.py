"""MIME: a folder for each demonstration, with one JSON object a line in joint_angles.txt and no times."""

from functools import partial
from pathlib import Path

import numpy as np

from robofot.data.grippers import resample_channels
from robofot.data.trajectory import Array
from robofot.errors import DataError
from robofot.io.columns.raw import Entry, Raw, from_messages
from robofot.io.files import Notes, head_text, read_text
from robofot.io.formats.json import parse_lines
from robofot.io.options import ReadOptions
from robofot.io.sidecars import add_poses

JOINT_FILE = "joint_angles.txt"
OBJECT_FILE, TASK_FILE = "objects.txt", "task.txt"  # optional, and not part of MIME itself
_RATE = 100.0  # Hz; inferred, since the files do not state it


def _gripper(path: Path, count: int) -> Array:
    """Read a file of one number a line, which has its own sample rate, resampled to the joints' `count` samples."""
    try:
        values = np.array(read_text(path).split(), dtype=float)
    except ValueError as error:
        raise DataError(f"{path}: is not one number a line.") from error
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.repeat(values, count)
    return resample_channels(values[:, None], np.linspace(0, 1, len(values)), np.linspace(0, 1, count))[:, 0]


def _raw(path: Path) -> Raw:
    notes: Notes = []
    messages, lines = parse_lines(read_text(path), str(path), notes)
    files = {name: path.with_name(f"{name}.txt") for name in ("left_gripper", "right_gripper")}
    grippers = {name: partial(_gripper, file, len(messages)) for name, file in files.items() if file.is_file()}
    raw = from_messages(str(path), messages, lines=lines, rate=_RATE, grippers=grippers, notes=notes, content="joints")
    add_poses(raw, path.with_name(OBJECT_FILE), len(messages))
    if path.with_name(TASK_FILE).is_file():
        raw.task = read_text(path.with_name(TASK_FILE)).strip() or None
    return raw


def holds(path: Path, head: bytes) -> bool:
    """The content is checked too, since other tables and notes are also called joint_angles.txt."""
    return path.name.casefold() == JOINT_FILE and head_text(head[:200]).lstrip()[:1] in ("{", "")


def entries(path: Path, name: str, options: ReadOptions) -> list[Entry]:
    if holds(path, b""):
        name = name.rpartition("/")[0] or path.resolve().parent.name
    return [Entry(name, partial(_raw, path))]
