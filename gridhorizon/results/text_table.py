"""A small table of results, as Markdown that also reads well on a terminal, or as CSV."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

from user_files.spreadsheets import as_text

Cell = str | int | float


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def markdown(self) -> str:
        lines = [[_markdown_cell(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)

    def csv(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, r) for r in (self.header, *self.rows))
        return text.getvalue()


def _markdown_cell(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e6 else f"{cell:#.3g}".rstrip(".")
    return "".join(f"\\{c}" if c in "|<\\" else c if c.isprintable() else " " for c in str(cell))


def _csv_cell(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return as_text(cell) if isinstance(cell, str) else str(cell)
