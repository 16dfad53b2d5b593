"""`robofot.save`: trajectories to any export format."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from robofot._files import PathLike, atomic_file, owned_folder
from robofot.curves.archive import write_trajectories
from robofot.curves.batch import as_batch
from robofot.curves.trajectory import Trajectory
from robofot.errors import DataError, SettingError, check_choice
from robofot.writers import playback, robomimic

# Where each format goes inside an output folder.
EXPORTS = {"csv": "csv", "robomimic": "demo.hdf5", "lerobot": "lerobot", "robofot": "trajectories.h5"}
_BY_SUFFIX = {".h5": "robofot", ".hdf5": "robomimic", ".csv": "csv"}


def save(trajectories: Sequence[Trajectory], path: PathLike, format: str | None = None) -> None:
    """Write trajectories so that `load` reads them back unchanged. Nothing is checked against a robot here.

    `format` is "robofot" (a .h5 file), "robomimic" (a .hdf5 file), "csv" (a folder, or a .csv file for one
    trajectory) or "lerobot" (a folder). An existing folder is replaced only if robofot wrote all of it.
    """
    path, batch = Path(path), as_batch(trajectories, "set to save")
    if not batch.timed:
        raise DataError("An array has no times or joint names. Wrap each curve in robofot.Trajectory first.")
    format = format or _BY_SUFFIX.get(path.suffix.casefold())
    if format is None:
        raise SettingError(f"{path}: its name does not say which format to write. Give one of {', '.join(EXPORTS)}.")
    check_choice("export format", format, EXPORTS)
    curves = batch.trajectories
    if format == "robofot":
        write_trajectories(path, curves)
    elif format == "robomimic":
        with atomic_file(path) as scratch:
            robomimic.write(scratch, curves)
    elif format == "csv" and path.suffix.casefold() == ".csv":
        if len(curves) > 1:
            raise SettingError(f"{path}: a CSV file holds one trajectory, not {len(curves)}. Give a folder.")
        with atomic_file(path) as scratch:
            playback.write_file(scratch, curves[0])
    else:
        writer = playback if format == "csv" else importlib.import_module("robofot.writers.lerobot")
        with owned_folder(path) as folder:
            writer.write(folder, curves)
