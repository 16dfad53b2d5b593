"""A titled table, for the terminal, Markdown and the report."""

import re
from dataclasses import dataclass
from typing import Any


def show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
    return "–" if value is None else str(value)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Any]]
    marks_least: bool = False  # whether the page picks out each row's least number, and the table's

    def numeric(self, column: int) -> bool:
        return any(not isinstance(row[column], str) for row in self.rows)

    def mark(self, row: list[Any], value: Any) -> str:
        if not self.marks_least or not isinstance(value, float):
            return ""
        numbers = [cell for cell in row if isinstance(cell, float)]
        if value == min(cell for cells in self.rows for cell in cells if isinstance(cell, float)):
            return "best"
        return "least" if len(numbers) > 1 and value == min(numbers) else ""

    def markdown(self) -> str:
        """Padded, so that it reads well in a terminal too."""
        cells = [[re.sub(r"([|<\[`*\\])", r"\\\1", show(value)) for value in row] for row in (self.header, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        numeric = [self.numeric(column) for column in range(len(widths))]
        rule = ["-" * (width - right) + ":" * right for width, right in zip(widths, numeric, strict=True)]
        lines = [
            " | ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, numeric, strict=True))
            for row in (cells[0], rule, *cells[1:])
        ]
        return "\n".join([f"{self.title}:", "", *(f"| {line} |" for line in lines), ""])
