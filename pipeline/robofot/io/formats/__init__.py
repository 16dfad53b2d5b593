"""Every format that is read. A new one needs a module here and a line in `FORMATS`.

A module has `entries(path, name, options)`, and, unless it reads folders only, `holds(path, head)`,
which claims a file by its first bytes.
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
    suffixes: tuple[str, ...] = ()  # for files whose content does not tell
    aliases: tuple[str, ...] = ()
    names_recordings: bool = False  # whether a file holds many recordings under names of their own
    holds_folder: Callable[[str, set[str]], bool] | None = None  # given the names in it
    gives_way: bool = False  # in a folder, to the formats that do not: calibrations and settings have this one too

    @cached_property
    def module(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.module_name}")


def _is_lerobot(folder: str, names: set[str]) -> bool:
    return "meta" in names and Path(folder, "meta/info.json").is_file()


def _is_ros2_bag(folder: str, names: set[str]) -> bool:
    return "metadata.yaml" in names and any(re.search(r"\.(db3|mcap)(\.zstd)?$", name) for name in names)


def _is_zarr(folder: str, names: set[str]) -> bool:
    return not names.isdisjoint((".zgroup", ".zarray", "zarr.json"))


# A file goes to the first format that claims it.
FORMATS = {
    "mime": Format("mime"),
    "robofot": Format("native", names_recordings=True),
    "roboturk-real": Format("roboturk_real", names_recordings=True),
    "robosuite": Format("robosuite", (), ("roboturk", "roboturk-pilot", "robomimic", "libero"), True),
    "matlab": Format("matlab", (".mat",), ("mat",), gives_way=True),
    "hdf5": Format("hdf5", (".hdf5", ".h5"), ("aloha", "isaac-lab")),
    "zarr": Format("zarr", (".zarr",), holds_folder=_is_zarr, gives_way=True),
    "numpy": Format("numpy", (".npy", ".npz"), ("npy", "npz"), gives_way=True),
    "rosbag": Format("rosbag", (".bag", ".mcap", ".db3"), holds_folder=_is_ros2_bag),
    "json": Format("json", (".json", ".jsonl", ".ndjson")),
    "yaml": Format("yaml", gives_way=True),
    "printout": Format("printouts", gives_way=True),
    "csv": Format("csv", (".csv", ".tsv"), ("rostopic",)),
    "lerobot": Format("lerobot", names_recordings=True, holds_folder=_is_lerobot),
}
