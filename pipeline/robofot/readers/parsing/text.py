"""The one place where bytes become text, however the file was saved."""

import codecs
import re
from pathlib import Path

from robofot.errors import DataError
from robofot.readers.parsing.limits import MAX_FILE_BYTES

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
