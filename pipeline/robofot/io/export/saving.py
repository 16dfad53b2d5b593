"""`robofot.save`: trajectories to any export format."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from robofot.data.batch import Batch, as_batch
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, PathLike, SettingError, check_choice
from robofot.io.archive import write_trajectories
from robofot.io.export import CONVENTIONS, EXPORTS
from robofot.io.export.columns import Sheets
from robofot.io.export.csv import write_file
from robofot.io.writing import UNCHECKED_MARK, atomic_file, owned_folder, write_text

_BY_SUFFIX = {".h5": "robofot", ".hdf5": "robomimic", ".csv": "csv"}


def write_export(
    batch: Batch, path: Path, format: str, convention: str, unchecked: bool = False, robot: str | None = None
) -> None:
    sheets, export = Sheets.of(batch, convention == "own", robot), EXPORTS[format]
    module, function = export.writer.split(".")
    write = getattr(importlib.import_module(f"robofot.io.export.{module}"), function)
    if format == "csv" and path.suffix.casefold() == ".csv":
        if len(batch) > 1:
            raise SettingError(f"{path}: a CSV file holds one trajectory, not {len(batch)}. Give a folder.")
        with atomic_file(path, format) as scratch:
            write_file(scratch, sheets, sheets.curves[0])
    elif Path(export.place).suffix:
        with atomic_file(path, format) as scratch:
            write(scratch, sheets)
    else:
        with owned_folder(path) as folder:
            write(folder, sheets)
            if unchecked:
                mark_unchecked(folder)


def mark_unchecked(folder: Path) -> None:
    write_text(folder / UNCHECKED_MARK, "No robot model has checked the motions in this folder.\n")


def save(
    trajectories: Sequence[Trajectory], path: PathLike, format: str | None = None, *, convention: str | None = None
) -> None:
    """Write trajectories with their grippers. Nothing is checked against a robot here.

    `format` is "robofot" (a .h5 file), "robomimic" (a .hdf5 file), "csv" (a folder, or a .csv file for one
    trajectory), or a folder of "lerobot-v3", "lerobot" (v2.1) or "rethink". An existing folder is replaced only if
    all of it is as robofot wrote it. An existing file that may hold your own work is kept as NAME.bak.

    `convention` "robot" writes radians under the trajectories' joint names, which `load` reads back unchanged. "own"
    writes the names, units and order of the files that they, or their target, came from; it is lerobot-v3's default.
    """
    path, batch = Path(path), as_batch(trajectories, "set to save")
    if not batch.timed:
        raise DataError("An array has no times or joint names. Wrap each curve in robofot.Trajectory first.")
    format, formats = format or _BY_SUFFIX.get(path.suffix.casefold()), [*EXPORTS, "robofot"]
    if format is None:
        raise SettingError(f"{path}: its name does not say which format to write. Give one of {', '.join(formats)}.")
    convention = convention or ("own" if format == "lerobot-v3" else "robot")
    check_choice("export format", format, formats)
    check_choice("convention", convention, CONVENTIONS)
    if format == "robofot":
        write_trajectories(path, batch.trajectories)
    else:
        write_export(batch, path, format, convention)
