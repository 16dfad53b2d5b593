"""Opening an input file: size limits, text decoding, and errors for file types that robofot cannot read."""

import codecs
import re
from math import prod
from pathlib import Path

from robofot.errors import DataError

Notes = list[tuple[str, str]]  # what was assumed or dropped while reading: (kind, sentence)

# Larger input is refused before memory is allocated for it.
MAX_FILE_BYTES = 2**30  # of one text file, or one recording's numbers
MAX_COLUMNS = 10_000
MAX_NESTING = 32  # of folders, groups, JSON and YAML
MAX_FILES = 2_000_000  # in a tree or an archive

HEAD_BYTES = 2**16  # read from the start of a file to detect its format
_SIGNATURE_BYTES = 1000  # enough for every pattern in `_BY_SIGNATURE`
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Zero-width characters, non-breaking spaces and the typographic minus.
_LOOKALIKES = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"})

OPEN_X_ADVICE = (
    "this is the Open X-Embodiment form of a data set, and its copy of RoboTurk has no joint angles. "
    "Download the original HDF5 files instead."
)
PICKLE_ADVICE = (
    "Opening a pickle can run any code, so robofot never does. If you trust it, load it in Python and save the arrays "
    "with numpy.savez('demo.npz', time=..., q=...)"
)
_GIVE_JOINT_LOG = "Give the robot's joint log, which is often in the same folder"
_SAVE_SHEET = "Save the sheet as CSV"

# Each unsupported type is (description, remedy).
_PICKLE = "a Python pickle", PICKLE_ADVICE
_VIDEO = "a video", _GIVE_JOINT_LOG
_ARCHIVE = "an archive", "Unpack it first"
_PARQUET = "a parquet file", "Give the LeRobot folder, which holds meta/ and data/, or save the table as CSV"
_PLACEHOLDERS = (  # found in place of the data, under the data's file name
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Run `git lfs pull` in its repository"),
    (rb"(\.\./)*(\.git)?/annex/objects/", "a git-annex pointer, not the data", "Run `git annex get` on it"),
    (rb"(?i)\s*(<!doctype html|<html)", "a web page, perhaps from a failed download", "Download the raw file"),
)
_BY_SIGNATURE = (
    *_PLACEHOLDERS,
    (rb"\x80[\x02-\x05]|\(dp\d+\n|\(lp\d+\n|c(numpy|copy_reg)[\w.]*\n", *_PICKLE),
    (rb"(?s)PK\x03\x04.{26}[^/]{1,100}/data\.pkl", "a PyTorch file, which is a pickle", PICKLE_ADVICE),
    (rb"(?s)....ftyp|RIFF....AVI |\x1aE\xdf\xa3", *_VIDEO),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|%PDF-", "an image or a document", _GIVE_JOINT_LOG),
    (rb"PAR1", *_PARQUET),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet or another Office file", _SAVE_SHEET),
    (rb"(?s)\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar", *_ARCHIVE),
    (rb"\s*<(\?xml|robot\b|mujoco\b)", "XML, such as a robot's model", "Give a URDF as `robot`, and a joint log here"),
)
_BY_SUFFIX = {
    **dict.fromkeys((".xlsx", ".xls", ".ods"), ("a spreadsheet", _SAVE_SHEET)),
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), _PICKLE),
    **dict.fromkeys((".mp4", ".avi", ".mov", ".mkv", ".webm"), _VIDEO),
    ".zip": _ARCHIVE,
    ".parquet": _PARQUET,
    ".c3d": ("motion capture in C3D", "Compute the joint angles, and save them as CSV"),
    ".ulg": ("a PX4 log", "Convert it with ulog2csv"),
    ".safetensors": ("a model's weights", _GIVE_JOINT_LOG),
}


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


def _encoding(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # Without a byte order mark, mostly ASCII text in UTF-16 has a zero in every second byte.
    head = data[:200]
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros and zeros.count(0) > 0.8 * len(zeros) and head.count(0) < 0.6 * len(head):
            return name
    return "utf-8"


def _decode(data: bytes, partial: bool = False, notes: Notes | None = None) -> str:
    """Decode to text with Unix newlines.

    A `partial` read may end inside a character. Windows-1252 is assumed only if there are `notes` to record that in.
    """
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
    return text.rstrip("\x1a")  # the end-of-file character of DOS


def head_text(head: bytes) -> str:
    """The whole lines of a file's first bytes, or nothing if they are binary."""
    text = _decode(head, partial=True)
    if "\0" in text[:2000]:
        return ""
    return text.rpartition("\n")[0] if len(head) == HEAD_BYTES and "\n" in text else text


def read_head(path: Path, size: int = HEAD_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from error


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, notes: Notes | None = None) -> str:
    size = path.stat().st_size if path.is_file() else 0
    if size > max_bytes:
        raise DataError(f"{path}: {size:,} bytes is past the limit of {max_bytes:,} for this file. Split it.")
    try:
        text = _decode(read_head(path, size + 1), notes=notes)
    except UnicodeDecodeError as error:
        raise DataError(f"{path}: is not valid {error.encoding} at byte {error.start}. Save it as UTF-8.") from error
    if text.endswith("\0"):  # after a power cut, the last block of a log is zeros
        written = text.rstrip("\0")
        if "\0" not in written and "\n" in written:
            text = written
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{path}, line {line}: holds binary data in an unknown format. "
            "Export it as CSV with the program that wrote it, or copy it again if it should be text."
        )
    return text


def refuse_placeholder(path: Path) -> None:
    """Raise if the file is a Git LFS or git-annex pointer, or a web page, and not the data that its name promises."""
    head = read_head(path, _SIGNATURE_BYTES)
    for signature, description, remedy in _PLACEHOLDERS:
        if re.match(signature, head):
            raise DataError(f"{path}: is {description}. {remedy}.")


def unsupported_type(path: Path) -> str | None:
    """The error message for a file of a known type that robofot cannot read, or None for any other file."""
    if ".tfrecord" in path.name:
        return f"{path}: {OPEN_X_ADVICE}"
    head = read_head(path, _SIGNATURE_BYTES) if path.is_file() else b""
    for signature, description, remedy in _BY_SIGNATURE:
        if re.match(signature, head):
            return f"{path}: is {description}. {remedy}."
    if path.suffix.casefold() in _BY_SUFFIX:
        description, remedy = _BY_SUFFIX[path.suffix.casefold()]
        return f"{path}: is {description}. {remedy}."
    return None
