"""What parts a line's cells."""

import csv
import re
from collections.abc import Sequence
from itertools import islice
from statistics import median

from robofot.readers.parsing.lists import is_list
from robofot.readers.parsing.numerals import NUMERAL, are_plain, is_number

SEPARATORS = ("\t", ";", ",", "|", " ")
SNIFFED_LINES = 200
_SAMPLE, _SAMPLE_LENGTH = 30, 4000  # lines, and characters of each
_PLAIN = re.compile(rf"{NUMERAL}([,;\t]){NUMERAL}(?:\1{NUMERAL})*")
_UNSPLIT = re.compile(r"\d[\t;|]|\d +-?\d+,\d")


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def count_numbers(cells: Sequence[str]) -> int:
    """Of the cells that hold a number or a list."""
    return len(cells) if are_plain(cells) else sum(is_number(cell) or is_list(cell) for cell in cells)


def _merit(sample: Sequence[str], separator: str) -> tuple[float, float]:
    """The share of a typical row that is numbers, and their count."""
    try:
        rows = [[cell for cell in split(line, separator) if cell] for line in sample if separator in line + " "]
    except csv.Error:
        return 0, 0
    counted = [(row, count) for row in rows if (count := count_numbers(row)) and (len(row) > 1 or separator == " ")]
    if not counted or len(counted) < len(sample) / 4:
        return 0, 0
    # A cell that still holds another separator between digits was not split where it should be.
    shares = [
        count / len(row) * (not any(_UNSPLIT.search(cell) and not is_list(cell) for cell in row))
        for row, count in counted
    ]
    return median(shares), median(count for _, count in counted)


def find_separator(lines: Sequence[str]) -> str | None:
    """The separator under which the lines are rows of numbers, or None if they are under none."""
    filled = (line for line in reversed(lines[:SNIFFED_LINES]) if line.lstrip()[:1] not in "#")
    sample = [line[:_SAMPLE_LENGTH] for line in islice(filled, _SAMPLE)][::-1]
    plain = [_PLAIN.fullmatch(line) if "." in line else None for line in sample[-3:]]
    if len(sample) > 3 and all(plain) and plain[-1] and plain[-1][1] in sample[len(sample) // 2]:
        return plain[-1][1]
    merits = {separator: _merit(sample, separator) for separator in SEPARATORS}
    by_spaces = merits[" "][0] == 1 and merits[" "][1] >= 2
    fitting = [it for it in SEPARATORS[:-1] if merits[it][0] >= 0.15 and not (it == "," and by_spaces)]
    if fitting:
        return max(fitting, key=lambda separator: merits[separator][0] == 1)
    return " " if merits[" "][0] >= 0.3 and merits[" "][0] * merits[" "][1] >= 0.5 else None
