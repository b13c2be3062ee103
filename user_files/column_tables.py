"""Tables that are stored by column: Parquet, and arrays in memory. Numbers never pass through text."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from user_files.errors import InputError
from user_files.table_numbers import NumberStyle
from user_files.tables import LOOK_AHEAD_ROWS, Row, Table

BLOCK_CELLS = 2_000_000


class Block(NamedTuple):
    """Some rows of a table."""

    numbers: NDArray[np.float64]  # (rows, columns); NaN where missing, and in the columns of `texts`
    texts: dict[int, Sequence[str]]


def rows_in_a_block(width: int) -> int:
    return min(max(BLOCK_CELLS // max(width, 1), 8), 16_384)


def block_of(columns: Sequence[NDArray[Any]]) -> Block:
    """Dates become ISO 8601 with no offset, durations seconds, and any other object its text."""
    numbers = np.full((len(columns), len(columns[0])), np.nan)
    texts: dict[int, Sequence[str]] = {}
    for at, values in enumerate(columns):
        kind = values.dtype.kind
        if kind in "biuf":
            numbers[at] = values
        elif kind == "m":
            numbers[at] = values / np.timedelta64(1, "s")
        elif kind == "M":
            texts[at] = np.datetime_as_string(values, "us").tolist()
        else:
            texts[at] = [_text(value) for value in values.tolist()]
    return Block(numbers.T.copy(), texts)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


class _Cells(Sequence[str]):
    """One row of a block, turned into text only where that is asked for."""

    def __init__(self, block: Block, row: int) -> None:
        self.numbers, self.texts, self._row = block.numbers[row], block.texts, row

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, column: int) -> str: ...
    @overload
    def __getitem__(self, column: slice) -> list[str]: ...
    def __getitem__(self, column: int | slice) -> str | list[str]:
        if isinstance(column, slice):
            return [self[at] for at in range(len(self))[column]]
        if column in self.texts:
            return self.texts[column][self._row]
        return repr(float(self.numbers[column])).removesuffix(".0").replace("nan", "")


class ColumnTable(Table):
    """Rows count from 1, below a header that has no row of its own."""

    def __init__(self, name: str, columns: Sequence[str], blocks: Iterable[Block], row_count: int) -> None:
        super().__init__(name, 0, [column.strip() for column in columns])
        self._row_count, self._rows_read = row_count, 0
        self._rest = self._split(blocks)
        self._ahead = deque(islice(self._rest, LOOK_AHEAD_ROWS))
        self.first_rows = list(self._ahead)
        texts = (row.cells[at] for row in self._ahead for at in _cells(row).texts)
        self._style = NumberStyle(islice(texts, 5000))

    def place(self, line: int, column: int | None = None) -> str:
        rest = super().place(line, column).removeprefix(f"{self.name}, line {line}")
        return f"{self.name}, row {line}{rest}" if line else self.name + rest

    def rows(self, needed: int | None = None) -> Iterator[Row]:
        self.first_rows = []
        while row := self._ahead.popleft() if self._ahead else next(self._rest, None):
            self._rows_read = row.line
            yield row

    @property
    def fraction_read(self) -> float:
        return min(self._rows_read / max(self._row_count, 1), 1)

    def number(self, row: Row, column: int) -> float:
        cells = _cells(row)
        return super().number(row, column) if column in cells.texts else float(cells.numbers[column])

    def numbers(self, row: Row, columns: Sequence[int]) -> NDArray[np.float64]:
        cells = _cells(row)
        span = slice(columns.start, columns.stop, columns.step) if isinstance(columns, range) else columns
        values = np.array(cells.numbers[span])
        for at in np.flatnonzero(np.isnan(values)).tolist() if cells.texts else ():
            values[at] = self.number(row, columns[at])
        return values

    def numbers_down(self, rows: Sequence[Row], column: int) -> NDArray[np.float64]:
        return np.array([self.number(row, column) for row in rows])

    def _split(self, blocks: Iterable[Block]) -> Iterator[Row]:
        cells = (_Cells(block, row) for block in blocks for row in range(len(block.numbers)))
        return (Row(line, row) for line, row in enumerate(cells, 1))


def _cells(row: Row) -> _Cells:
    assert isinstance(row.cells, _Cells)
    return row.cells


def row_in_memory(line: int, cells: Sequence[NDArray[Any]]) -> Row:
    """A further row for a `ColumnTable` to read. Each cell is an array of one."""
    return Row(line, _Cells(block_of(cells), 0))


def table_in_memory(name: str, labels: Sequence[str], columns: Sequence[NDArray[Any]]) -> ColumnTable:
    if not columns or any(column.shape != (columns[0].size,) for column in columns):
        cause = "this is not a table of columns that have the same length"
        raise InputError(name, cause, "Give each column one value for each row.")
    count, step = len(columns[0]), rows_in_a_block(len(columns))
    blocks = (block_of([column[at : at + step] for column in columns]) for at in range(0, count, step))
    return ColumnTable(name, labels, blocks, count)
