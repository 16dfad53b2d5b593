"""`robofot.save`: write trajectories in any export format."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from robofot.data.batch import Batch, as_batch
from robofot.data.trajectory import Trajectory
from robofot.errors import DataError, PathLike, SettingError, check_choice
from robofot.io.archive import write_trajectories
from robofot.io.export import BESIDE_ROBOMIMIC, CONVENTIONS, EXPORTS, LEROBOT_EXPORTS, Extras
from robofot.io.export.columns import ExportSet
from robofot.io.export.csv import write_file
from robofot.io.export.robosuite import episodes_of
from robofot.io.writing import UNCHECKED_MARK, atomic_file, owned_folder, write_text
from robofot.kinematics.robots import Robot

_BY_SUFFIX = {".h5": "robofot", ".hdf5": "robomimic", ".csv": "csv"}


def export_places(formats: Sequence[str], batch: Batch) -> dict[str, str]:
    """Where each export goes in an output folder. `robomimic` brings `robosuite` along, if that can be written."""
    places = {name: EXPORTS[name].place for name in formats}
    if "robomimic" in places and ("robosuite" in places or episodes_of(batch)[0]):
        places["robosuite"] = BESIDE_ROBOMIMIC
    return places


def check_extras(extras: Extras, formats: Sequence[str]) -> None:
    if any(extras) and set(LEROBOT_EXPORTS).isdisjoint(formats):
        asked = "keep_cameras (--keep-cameras)" if extras.keep_cameras else "end_effector_pose (--end-effector-pose)"
        raise SettingError(f"{asked} is for LeRobot's formats. Export lerobot-v3 (--export lerobot-v3).")


def write_export(
    batch: Batch,
    path: Path,
    format: str,
    convention: str,
    extras: Extras,
    unchecked: bool = False,
    robot: Robot | None = None,
) -> None:
    """Write one export atomically. `unchecked` marks a folder whose motions no robot model has checked."""
    export = ExportSet.of(batch, convention == "own", robot, extras)
    module, function = EXPORTS[format].writer.split(".")
    write = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    if format == "csv" and path.suffix.casefold() == ".csv":
        if len(batch) > 1:
            raise SettingError(f"{path}: a CSV file holds one trajectory, not {len(batch)}. Give a folder.")
        write_file(path, export)
    elif Path(EXPORTS[format].place).suffix:
        with atomic_file(path, format) as scratch:
            write(scratch, export)
    else:
        with owned_folder(path) as folder:
            write(folder, export)
            if unchecked:
                mark_unchecked(folder)


def mark_unchecked(folder: Path) -> None:
    write_text(folder / UNCHECKED_MARK, "No robot model has checked the motions in this folder.\n")


def save(
    trajectories: Sequence[Trajectory],
    path: PathLike,
    format: str | None = None,
    *,
    convention: str | None = None,
    end_effector_pose: bool = False,
    keep_cameras: bool = False,
) -> None:
    """Write trajectories, with their grippers, objects and tasks, to a file or a folder.

    Nothing is checked against a robot here; `robofot.make_playable` does that. An existing folder is replaced only if
    robofot wrote all of it and nothing was edited. An existing file that may hold your own work is kept as NAME.bak.

    Args:
        trajectories: `Trajectory` objects with the same joints, with times in seconds and angles in radians.
        path: The file or folder to write. Missing parent folders are created.
        format: "robofot" (a .h5 file), "robomimic" (a .hdf5 file), "robosuite" (the same, with actions for the
            environment that the trajectories, or their target, were recorded in), "csv" (a folder, or a .csv file for
            one trajectory), or a folder in "lerobot-v3", "lerobot" (v2.1) or "rethink". By default, the suffix of
            `path` decides, and .hdf5 is "robomimic".
        convention: "robot" writes radians under the trajectories' joint names, which `load` reads back unchanged.
            "own" writes the column names, units and order of the files that the trajectories, or their target, were
            read from. The default is "own" for "lerobot-v3", and otherwise "robot".
        end_effector_pose: Whether a LeRobot export gets the feature `observation.end_effector_pose`: x, y, z in metres
            and a quaternion x, y, z, w, in the robot's base frame. The robot must be known.
        keep_cameras: Whether a LeRobot export gets the videos of the episodes that the trajectories were read or
            mapped from, in step with them.

    Raises:
        DataError: If the trajectories are bare arrays or do not fit the format, or if `path` cannot be written or is
            a folder that holds other files.
        SettingError: If the format or the convention is unknown, or one .csv file is asked for several trajectories.
    """
    path, batch = Path(path), as_batch(trajectories, "set to save")
    if not batch.timed:
        raise DataError("An array has no times or joint names. Wrap each one in robofot.Trajectory first.")
    formats = [*EXPORTS, "robofot"]
    format = format or _BY_SUFFIX.get(path.suffix.casefold())
    if format is None:
        raise SettingError(f"{path}: its name does not say which format to write. Give one of {', '.join(formats)}.")
    convention = convention or ("own" if format == "lerobot-v3" else "robot")
    check_choice("export format", format, formats)
    check_choice("convention", convention, CONVENTIONS)
    extras = Extras(end_effector_pose, keep_cameras)
    check_extras(extras, [format])
    if format == "robofot":
        write_trajectories(path, batch.trajectories)
    else:
        write_export(batch, path, format, convention, extras)
