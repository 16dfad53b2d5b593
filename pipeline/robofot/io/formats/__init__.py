"""The formats that robofot reads. A new one needs a module here and a line in `FORMATS`.

Each module has two functions:

    holds(path, head)               whether a file is in this format, given its first bytes; not needed for folders
    entries(path, name, options)    an `Entry` for each recording in it, named after `name`
"""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType


@dataclass(frozen=True)
class Format:
    module_name: str
    suffixes: tuple[str, ...] = ()  # used if no format recognises the content
    aliases: tuple[str, ...] = ()
    names_recordings: bool = False  # whether a file holds many recordings under names of their own
    holds_folder: Callable[[str, set[str]], bool] | None = None  # given the folder and the names in it
    low_priority: bool = False  # also used for calibrations and settings, so in a folder other formats come first

    @cached_property
    def module(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.module_name}")


def _is_lerobot(folder: str, names: set[str]) -> bool:
    return "meta" in names and Path(folder, "meta/info.json").is_file()


def _is_ros2_bag(folder: str, names: set[str]) -> bool:
    return "metadata.yaml" in names and any(re.search(r"\.(db3|mcap)(\.zstd)?$", name) for name in names)


def _is_zarr(folder: str, names: set[str]) -> bool:
    return not names.isdisjoint((".zgroup", ".zarray", "zarr.json"))


# A file goes to the first format that recognises it.
FORMATS = {
    "mime": Format("mime"),
    "robofot": Format("native", names_recordings=True),
    "roboturk-real": Format("roboturk_real", names_recordings=True),
    "robosuite": Format("robosuite", (), ("roboturk", "roboturk-pilot", "robomimic", "libero"), True),
    "matlab": Format("matlab", (".mat",), ("mat",), low_priority=True),
    "hdf5": Format("hdf5", (".hdf5", ".h5"), ("aloha", "isaac-lab")),
    "zarr": Format("zarr", (".zarr",), holds_folder=_is_zarr, low_priority=True),
    "numpy": Format("numpy", (".npy", ".npz"), ("npy", "npz"), low_priority=True),
    "rosbag": Format("rosbag", (".bag", ".mcap", ".db3"), holds_folder=_is_ros2_bag),
    "json": Format("json", (".json", ".jsonl", ".ndjson")),
    "yaml": Format("yaml", low_priority=True),
    "printout": Format("printouts", low_priority=True),
    "csv": Format("csv", (".csv", ".tsv"), ("rostopic",)),
    "lerobot": Format("lerobot", names_recordings=True, holds_folder=_is_lerobot),
}
