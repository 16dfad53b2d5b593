"""Files beside a recording, for what its own format cannot hold: objects' poses, and a CSV export's description."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import StrictInt, ValidationError

from robofot._schema import Record
from robofot.data.objects import Poses, checked_poses, resample_poses
from robofot.errors import DataError
from robofot.io.columns.raw import Raw
from robofot.io.files import read_text
from robofot.io.formats.json import parse_lines
from robofot.io.options import SO_CONVENTIONS
from robofot.io.overwriting import content_hash

POSES_SUFFIX = ".objects.jsonl"
FOLDER_DESCRIPTIONS = ".robofot-motions.json"


def write_poses(path: Path, objects: Mapping[str, Poses]) -> None:
    """Write one JSON object for each sample, with every object's pose under its name."""
    samples = zip(*(poses.tolist() for poses in objects.values()), strict=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(dict(zip(objects, row, strict=True))) + "\n" for row in samples), "utf-8")


def _poses(path: Path, records: Sequence[Mapping[str, Any]], lines: Sequence[int], name: str, count: int) -> Poses:
    try:
        given = [record.get(name) or [np.nan] * 7 for record in records]
        poses = checked_poses(given, len(records), lambda row: f"line {lines[row]}")
    except ValueError as error:
        raise DataError(f"{path}: {name!r} {error}") from error
    if len(poses) == count:
        return poses
    return resample_poses(poses, np.linspace(0, 1, len(poses)), np.linspace(0, 1, count))


def add_poses(raw: Raw, path: Path, count: int) -> None:
    """Add the objects of such a file, if it exists. Its lines are spread evenly over the `count` samples."""
    if not path.is_file():
        return
    try:
        records, lines = parse_lines(read_text(path), str(path))
    except DataError as error:
        raw.objects_note = f"its objects were left out. {error}"
        return
    for name in dict.fromkeys(name for record in records for name in record if name):
        raw.add_object(name, count, partial(_poses, path, records, lines, name, count))


class Description(Record):
    """What an export says of one motion, so that it reads back without options."""

    task: str | None = None
    gripper_open: Literal["high", "low"] | None = None
    objects: dict[str, list[StrictInt | str]] = {}  # noqa: RUF012  as in the `objects` option
    gripper: dict[str, StrictInt | str] = {}  # noqa: RUF012  each channel's column, if their names do not show it
    calibration: str = ""  # of an SO arm
    sha256: str | None = None  # of a CSV file, since another may take its place

    def apply(self, raw: Raw) -> None:
        raw.task, raw.gripper_open, raw.by_robofot = self.task, self.gripper_open, True
        raw.objects = {name: terms for name, terms in self.objects.items() if terms}
        raw.declared_gripper = self.gripper or raw.declared_gripper
        if self.calibration in SO_CONVENTIONS:
            raw.layout = replace(raw.layout, stated_calibration=self.calibration)


def description_in(values: Any) -> Description | None:
    try:
        return Description.model_validate(values)
    except ValidationError:
        return None


def own_descriptions(path: Path) -> Path:
    """Where a CSV file that was saved on its own is described."""
    return path.with_name(f".{path.name}.json")


@lru_cache(maxsize=4)
def _descriptions(path: Path, _version: tuple[int, int]) -> dict[str, Any]:
    with suppress(DataError, ValueError, TypeError, RecursionError):
        return dict(json.loads(read_text(path)))
    return {}


def description_of(path: Path) -> Description | None:
    """The description of a CSV file that is still as robofot wrote it."""
    for beside in (own_descriptions(path), path.with_name(FOLDER_DESCRIPTIONS)):
        with suppress(OSError):
            status = beside.stat()
            found = description_in(_descriptions(beside, (status.st_mtime_ns, status.st_ino)).get(path.name))
            if found and found.sha256 == content_hash(path):
                return found
    return None
