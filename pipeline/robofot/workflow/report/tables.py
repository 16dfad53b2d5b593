"""A titled table, for the terminal, Markdown and the report."""

import re
from dataclasses import dataclass
from typing import Any

SCREEN_WIDTH = 100


def show(value: Any) -> str:
    """A number with three significant digits."""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
    return "–" if value is None else str(value)


def _escaped(text: str) -> str:
    return re.sub(r"([|<\[`*\\])", r"\\\1", text)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Any]]
    marks_least: bool = False  # whether the page picks out each column's least number, and the table's

    def numeric(self, column: int) -> bool:
        return any(not isinstance(row[column], str) for row in self.rows)

    def mark(self, column: int, value: Any) -> str:
        """A cell's class in the page."""
        if not self.marks_least or not isinstance(value, float):
            return ""
        if value == min(cell for row in self.rows for cell in row if isinstance(cell, float)):
            return "best"
        numbers = [row[column] for row in self.rows if isinstance(row[column], float)]
        return "least" if len(numbers) > 1 and value == min(numbers) else ""

    def markdown(self) -> str:
        """Padded, so that it reads well in a terminal too."""
        columns = []
        for index, values in enumerate(zip(self.header, *self.rows, strict=True)):
            name, *cells = (_escaped(show(value)) for value in values)
            width = max(3, len(name), *map(len, cells))
            if self.numeric(index):
                columns.append([name.rjust(width), ":".rjust(width, "-"), *(cell.rjust(width) for cell in cells)])
            else:
                columns.append([name.ljust(width), "-" * width, *(cell.ljust(width) for cell in cells)])
        lines = [f"| {' | '.join(row)} |" for row in zip(*columns, strict=True)]
        return "\n".join([f"{self.title}:", "", *lines, ""])
