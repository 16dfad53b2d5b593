"""The sizes past which input is refused, before anything is allocated for it."""

from math import prod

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
