"""Files that hold no recording which we can read, named for what they are."""

import re
from pathlib import Path

from robofot.errors import DataError
from robofot.readers.parsing.text import read_head

OPEN_X = (
    "this is the Open X-Embodiment form of a data set, and its copy of RoboTurk has no joint angles. "
    "Download the original HDF5 files instead."
)
SAVE_ARRAYS = (
    "Opening that can run any code, so robofot never does. If you trust it, load it in Python and save the arrays "
    "with numpy.savez('demo.npz', time=..., q=...)"
)
_JOINT_LOG = "Give the robot's joint log, which often lies beside it"
_UNPACK, _SHEET = "Unpack it first", "Save the sheet as CSV"
_PARQUET = "a parquet file", "Give the LeRobot folder, which holds meta/ and data/, or save the table as CSV"
_STAND_INS = (  # which have the name of any format
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Run `git lfs pull` in its repository"),
    (rb"(\.\./)*(\.git)?/annex/objects/", "a git-annex pointer, not the data", "Run `git annex get` on it"),
    (rb"(?i)\s*(<!doctype html|<html)", "a web page, perhaps from a failed download", "Download the raw file"),
)
_KINDS = (
    *_STAND_INS,
    (rb"\x80[\x02-\x05]|\(dp\d+\n|\(lp\d+\n|c(numpy|copy_reg)[\w.]*\n", "a Python pickle", SAVE_ARRAYS),
    (rb"(?s)PK\x03\x04.{26}[^/]{1,100}/data\.pkl", "a PyTorch file, which is a pickle", SAVE_ARRAYS),
    (rb"(?s)....ftyp|RIFF....AVI |\x1aE\xdf\xa3", "a video", _JOINT_LOG),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|%PDF-", "a picture or a document", _JOINT_LOG),
    (rb"PAR1", *_PARQUET),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet or another Office file", _SHEET),
    (rb"(?s)\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar", "an archive", _UNPACK),
    (rb"\s*<(\?xml|robot\b|mujoco\b)", "XML, such as a robot's model", "Give a URDF as `robot`, and a joint log here"),
)
_BY_SUFFIX = {
    **dict.fromkeys((".xlsx", ".xls", ".ods"), ("a spreadsheet", _SHEET)),
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), ("a Python pickle", SAVE_ARRAYS)),
    **dict.fromkeys((".mp4", ".avi", ".mov", ".mkv", ".webm"), ("a video", _JOINT_LOG)),
    ".zip": ("an archive", _UNPACK),
    ".parquet": _PARQUET,
    ".c3d": ("motion capture in C3D", "Work out the joint angles, and save them as CSV"),
    ".ulg": ("a PX4 log", "Convert it with ulog2csv"),
    ".safetensors": ("a model's weights", _JOINT_LOG),
}


def _told(path: Path, what: str, remedy: str) -> str:
    return f"{path}: is {what}. {remedy}."


def refuse_stand_in(path: Path, head: bytes) -> None:
    for mark, what, remedy in _STAND_INS:
        if re.match(mark, head[:1000]):
            raise DataError(_told(path, what, remedy))


def what_it_is(path: Path) -> str | None:
    """A message for a file of a kind that we know and cannot read."""
    if ".tfrecord" in path.name:
        return f"{path}: {OPEN_X}"
    head = read_head(path, 1000) if path.is_file() else b""
    kinds = (kind for mark, *kind in _KINDS if re.match(mark, head))
    kind = next(kinds, None) or _BY_SUFFIX.get(path.suffix.casefold())
    return _told(path, *kind) if kind else None
