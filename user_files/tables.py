"""Tables as people save them, read as a stream: delimited text, a workbook's sheet, or Parquet.

with open_table(path, ["bus", "value"], warn=print) as table:
    bus, value = table.column("bus"), table.column("value")
    for row in table.rows():
        print(row.cells[bus], table.number(row, value))
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from user_files.errors import InputError, listing
from user_files.table_numbers import NumberError, NumberStyle
from user_files.text_files import first_bytes, open_text

MAX_COLUMNS = 250_000
LOOK_AHEAD_ROWS = 120


class Row(NamedTuple):
    line: int
    cells: Sequence[str]  # at least one for each of the table's columns; spaces around them are kept


@dataclass(frozen=True, eq=False)
class InMemory:
    """Labelled columns that stand in for a file. Messages call them by `name`."""

    name: str
    labels: Sequence[str]
    columns: Sequence[NDArray[Any]]

    def __str__(self) -> str:
        return self.name


TableSource = Path | InMemory


def column_key(name: str) -> str:
    """What is left of a name without letter case, spaces and punctuation: `Vm (pu)` is `vm_pu`."""
    return "_".join(re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", name).casefold()))


def quoted(cell: str) -> str:
    """A cell for a message, on one line and cut short when it is long."""
    text = cell.strip()
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:40])
    return f"'{shown}'" if len(text) <= 40 else f"'{shown}…'"


class Table(ABC):
    """`columns` holds the header's names, and `first_rows` the rows read ahead, which `rows` yields too.

    `headings` are the rows between the header and the data, such as units and descriptions.
    """

    def __init__(self, name: str, header_line: int, columns: list[str]) -> None:
        self.name, self.header_line, self.columns = name, header_line, columns
        if len(columns) > MAX_COLUMNS:
            cause = f"there are {len(columns):,} columns, and the limit is {MAX_COLUMNS:,}"
            raise InputError(self.place(header_line), cause, "Split the table.")
        self.keys = [column_key(text) for text in columns]
        self._by_key: dict[str, list[int]] = {}
        for column, key in enumerate(self.keys):
            self._by_key.setdefault(key, []).append(column)
        self.headings: list[Row] = []
        self.first_rows: list[Row] = []
        self._ahead: deque[Row] = deque()
        self._style = NumberStyle(())

    @abstractmethod
    def rows(self, needed: int | None = None) -> Iterator[Row]:
        """The data rows, once. A row may stop short after `needed` cells; by default it needs them all."""

    @property
    @abstractmethod
    def fraction_read(self) -> float | None:
        """How much of the file has been read; None for a pipe."""

    def set_aside(self, is_heading: Callable[[Row], bool]) -> None:
        """Move the leading rows that are no data to `headings`."""
        while self.first_rows and is_heading(self.first_rows[0]):
            self.headings.append(self.first_rows.pop(0))
            self._ahead.popleft()

    def place(self, line: int, column: int | None = None) -> str:
        """The `place` of an InputError."""
        if column is None:
            return f"{self.name}, line {line}"
        return f"{self.name}, line {line}, column {quoted(self.columns[column])}"

    def find(self, *names: str) -> int | None:
        """The position of the column with one of these names, if there is one. Two are an error."""
        found = sorted(column for name in names for column in self._by_key.get(column_key(name), ()))
        if len(found) > 1:
            cause = f"columns {found[0] + 1} and {found[1] + 1} are both '{names[0]}'"
            raise InputError(self.place(self.header_line), cause, "Rename or remove one of them.")
        return found[0] if found else None

    def column(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        found = self.find(*names)
        if found is None:
            cause = f"there is no column '{names[0]}' among {listing(map(quoted, self.columns), 8)}"
            raise InputError(self.place(self.header_line), cause, "Add it, or correct its name.")
        return found

    def warn_of_others(self, read: Collection[int | None], warn: Callable[[str], None]) -> None:
        if others := [quoted(name) for at, name in enumerate(self.columns) if name and at not in read]:
            warn(f"{self.name}: these columns are not read: {listing(others, 8)}.")

    def number(self, row: Row, column: int) -> float:
        """NaN where the value is missing. Infinity is passed on for the caller to judge."""
        try:
            return self._style.read(row.cells[column])
        except NumberError as error:
            cause, cure = error.args
            place = self.place(row.line, column)
            raise InputError(place, f"{quoted(row.cells[column])} {cause}", cure) from None

    def numbers(self, row: Row, columns: Sequence[int]) -> NDArray[np.float64]:
        """`number` for many columns at once. A range is the quickest."""
        if isinstance(columns, range):
            cells = row.cells[columns.start : columns.stop : columns.step]
        else:
            cells = [row.cells[column] for column in columns]
        values = self._style.read_plain(cells)
        return np.array([self.number(row, column) for column in columns]) if values is None else values

    def numbers_down(self, rows: Sequence[Row], column: int) -> NDArray[np.float64]:
        """`number` for many rows at once."""
        values = self._style.read_plain([row.cells[column] for row in rows])
        return np.array([self.number(row, column) for row in rows]) if values is None else values

    def is_number(self, cell: str) -> bool:
        try:
            return not np.isnan(self._style.read(cell))
        except NumberError:
            return False


@contextmanager
def open_table(
    path: TableSource,
    expected: Sequence[str],
    *,
    warn: Callable[[str], None],
    any_names: bool = False,
    sheet: str | None = None,
) -> Iterator[Table]:
    """`expected` lists the names that the header may hold, the usual ones first. `-` is standard input.

    With `any_names`, a header of other names will do. Without `sheet`, a workbook must have one such table.
    """
    from user_files import column_tables, delimited, parquet, workbooks

    if isinstance(path, InMemory):
        yield column_tables.table_in_memory(path.name, path.labels, path.columns)
    elif first_bytes(path).startswith(parquet.MAGIC) or parquet.is_parquet_folder(path):
        with parquet.open_parquet(path) as table:
            yield table
    elif workbooks.is_workbook(path):
        with workbooks.open_sheet(path, expected, sheet) as lines:
            yield delimited.DelimitedTable(lines.name, lines, expected, warn, any_names)
    else:
        with open_text(path) as file:
            name = "standard input" if str(path) == "-" else str(path)
            yield delimited.DelimitedTable(name, file, expected, warn, any_names)
