"""The sizes past which input is refused, before anything is allocated for it.

The one place where bytes become text, however the file was saved.

Files that hold no recording which we can read, named for what they are.
"""

import codecs
import re
from math import prod
from pathlib import Path

from robofot.errors import DataError

MAX_FILE_BYTES = 2**30  # of one text file, or one recording's numbers
MAX_COLUMNS = 10_000
MAX_NESTING = 32  # of folders, groups, JSON and YAML
MAX_FILES = 2_000_000  # in a tree or an archive


def check_width(place: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{place}: has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. Put one sample on each line."
        )


def check_depth(place: str, depth: int) -> None:
    if depth > MAX_NESTING:
        raise DataError(f"{place}: is nested past the limit of {MAX_NESTING} levels. Flatten it.")


def check_shape(place: str, shape: tuple[int, ...]) -> None:
    if prod(shape) * 8 > MAX_FILE_BYTES:
        raise DataError(f"{place}: declares the shape {shape}, past the limit of 1 GiB. Split the file.")


_HEAD_BYTES = 65536
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"})


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:200]
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros and zeros.count(0) > 0.8 * len(zeros) and head.count(0) < 0.6 * len(head):
            return name
    return "utf-8"


def decode(data: bytes, partial: bool = False, notes: list[tuple[str, str]] | None = None) -> str:
    """Text with plain newlines. A code page is guessed only where there are `notes` to say so in."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "ignore" if partial else "strict")
    except UnicodeDecodeError:
        if encoding != "utf-8" or notes is None:
            raise
        notes.append(("encoding", "is not UTF-8, so its names were read as Windows-1252."))
        text = data.decode("cp1252", "replace")  # digits are the same in every code page
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.rstrip("\x1a")


def head_text(head: bytes) -> str:
    """The whole lines of a file's first bytes, or nothing if they are binary."""
    text = decode(head, partial=True)
    if "\0" in text[:2000]:
        return ""
    return text.rpartition("\n")[0] if len(head) == _HEAD_BYTES and "\n" in text else text


def read_head(path: Path, size: int = _HEAD_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.") from error


def read_text(path: Path, most_bytes: int = MAX_FILE_BYTES, notes: list[tuple[str, str]] | None = None) -> str:
    size = path.stat().st_size if path.is_file() else 0
    if size > most_bytes:
        raise DataError(f"{path}: {size:,} bytes is past the limit of {most_bytes:,} for this file. Split it.")
    try:
        text = decode(read_head(path, size + 1), notes=notes)
    except UnicodeDecodeError as error:
        raise DataError(f"{path}: is not valid {error.encoding} at byte {error.start}. Save it as UTF-8.") from error
    if text.endswith("\0") and "\0" not in (written := text.rstrip("\0")) and "\n" in written:
        text = written  # after a power cut, the last block of a log is zeros
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{path}, line {line}: holds binary data of no format that robofot knows. "
            "Export it as CSV with the program that wrote it, or copy it again if it should be text."
        )
    return text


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
