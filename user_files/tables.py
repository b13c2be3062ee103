"""Delimited tables as people save them, read as a stream.

    with open_table(path, ["bus", "value"], warn=print) as table:
        bus, value = table.column("bus"), table.column("value")
        for row in table.rows():
            print(row.cells[bus], table.number(row, value))

The header is the first line that holds two of the expected names, which also settles the delimiter
and skips any title above it. The first rows are read ahead to learn the decimal mark.
"""

import csv
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from user_files.errors import InputError, listing
from user_files.spreadsheets import is_remark
from user_files.table_numbers import NumberError, NumberStyle
from user_files.text_files import TextFile, open_text

MAX_LINE_CHARACTERS = 8_000_000
MAX_COLUMNS = 250_000
MAX_TITLE_LINES = 100
MAX_LINES_IN_A_ROW = 100  # quoted cells may hold line breaks
LOOK_AHEAD_ROWS = 120
LOOK_AHEAD_CHARACTERS = 4_000_000
DELIMITERS = ",;\t|"
BLANKS = " "  # the delimiter of a table whose cells stand apart by any white space


class Row(NamedTuple):
    line: int
    cells: list[str]  # at least one for each of the table's columns; spaces around them are kept


def column_key(name: str) -> str:
    """What is left of a name without letter case, spaces and punctuation: `Vm (pu)` is `vm_pu`."""
    return "_".join(re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", name).casefold()))


def quoted(cell: str) -> str:
    """A cell for a message, cut short when it is long."""
    text = cell.strip()
    return f"'{text}'" if len(text) <= 40 else f"'{text[:40]}…'"


class Table:
    """`columns` holds the header's names, and `first_rows` the rows read ahead, which `rows` yields too."""

    def __init__(
        self, name: str, file: TextFile, expected: Sequence[str], warn: Callable[[str], None]
    ) -> None:
        self.name = name
        self._file, self._warn = file, warn
        self._ended_line = True
        self._characters = 0
        self._lines = self._read_lines()
        self.header_line, self._delimiter, header = self._find_header(expected)
        self.columns = [cell.strip() for cell in header]
        while not self.columns[-1]:
            self.columns.pop()
        if len(self.columns) > MAX_COLUMNS:
            cause = f"there are {len(self.columns):,} columns, and the limit is {MAX_COLUMNS:,}"
            raise InputError(self.place(self.header_line), cause, "Split the table.")
        self._keys: dict[str, list[int]] = {}
        for column, text in enumerate(self.columns):
            self._keys.setdefault(column_key(text), []).append(column)

        self._rest = self._split_rows(header)
        self._ahead = self._read_ahead()
        self.first_rows = [self._padded(row) for row in self._ahead]
        self._style = NumberStyle(islice(chain.from_iterable(row.cells for row in self._ahead), 5000))

    def place(self, line: int, column: int | None = None) -> str:
        """The `place` of an InputError."""
        if column is None:
            return f"{self.name}, line {line}"
        return f"{self.name}, line {line}, column {quoted(self.columns[column])}"

    def find(self, *names: str) -> int | None:
        """The position of the column with one of these names, if there is one. Two are an error."""
        found = sorted(column for name in names for column in self._keys.get(column_key(name), ()))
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

    def rows(self, needed: int | None = None) -> Iterator[Row]:
        """The data rows, once. A row may stop short after `needed` cells; by default it needs them all."""
        width = len(self.columns)
        needed = width if needed is None else needed
        decimals = self._steady_decimals(needed - 1)
        ahead, self.first_rows = self._ahead, []
        while row := ahead.popleft() if ahead else next(self._rest, None):
            cells = row.cells
            if not self._ended_line and not ahead and self._is_cut_short(row, needed, decimals):
                self._warn(f"{self.place(row.line)}: the file ends in mid-row, so this row is left out.")
            elif len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
                cause = f"this row has {len(cells)} cells, and the header has {width}"
                cure = "Give every row one cell for each column, and quote cells that hold the delimiter."
                raise InputError(self.place(row.line), cause, cure)
            else:
                yield self._padded(row)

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

    @property
    def fraction_read(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._file.fraction_read

    def _read_lines(self) -> Iterator[tuple[int, str]]:
        number = 0
        while text := self._file.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(text) > MAX_LINE_CHARACTERS:
                cause = f"the line is longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
                raise InputError(self.place(number), cause, "Give a table with one row a line.")
            self._characters += len(text)
            self._ended_line = text[-1] in "\n\x1a"
            yield number, text.rstrip("\n\x1a")  # DOS programs end a file with Ctrl-Z

    def _find_header(self, expected: Sequence[str]) -> tuple[int, str, list[str]]:
        keys = {column_key(name) for name in expected}
        delimiters = DELIMITERS
        seen: list[tuple[int, str]] = []
        fallback = None
        for line, text in islice(self._lines, MAX_TITLE_LINES + 1):
            seen.append((line, text))
            if declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t ]*', text, re.IGNORECASE):
                delimiters = declared[1]
                continue
            known, delimiter, cells = _best_split(text, delimiters, keys)
            if known >= 2:
                return line, delimiter, cells
            if known and (fallback is None or len(cells) > len(fallback[2])):
                fallback = line, delimiter, cells
            if self._characters > MAX_LINE_CHARACTERS:
                break
        if fallback is not None:  # so that the caller can say what is wrong with the other names
            self._lines = chain(seen[fallback[0] :], self._lines)
            return fallback
        cure = f"Start the table with a line of column names such as {', '.join(expected[:4])}."
        if not any(text.strip() for _, text in seen):
            raise InputError(self.name, "the file is empty", cure)
        raise InputError(self.name, f"there is no header in the first {len(seen)} lines", cure)

    def _split_rows(self, header: list[str]) -> Iterator[Row]:
        for line, text in self._lines:
            text = text.lstrip("\ufeff")  # files joined end to end keep their marks and headers
            try:
                more = (text for _, text in islice(self._lines, MAX_LINES_IN_A_ROW))
                cells = _split(text, self._delimiter, more)
            except csv.Error:
                cure = 'Close the quote, and write a quote inside a cell as "".'
                raise InputError(self.place(line), "a quoted cell does not end properly", cure) from None
            is_aside = len(cells) < len(self.columns) and (is_remark(text) or text.lstrip().startswith("```"))
            if any(map(str.strip, cells)) and not is_aside and cells != header:
                yield Row(line, cells)

    def _read_ahead(self) -> deque[Row]:
        ahead: deque[Row] = deque()
        for row in self._rest:
            if ahead or any(map(str.isdigit, "".join(row.cells))):  # or else it is a row of units
                ahead.append(row)
            enough = self._characters > LOOK_AHEAD_CHARACTERS and len(ahead) >= 8
            if enough or len(ahead) == LOOK_AHEAD_ROWS:
                break
        return ahead

    def _padded(self, row: Row) -> Row:
        lacking = len(self.columns) - len(row.cells)
        return Row(row.line, row.cells + [""] * lacking) if lacking > 0 else row

    def _steady_decimals(self, column: int) -> int:
        """How many decimals a program has given every value of a column; 0 if they vary."""
        cells = [row.cells[column].strip() for row in self.first_rows[:-1]]
        counts = {_decimals(cell) for cell in cells if cell}
        return counts.pop() if len(counts) == 1 and len(cells) >= 5 else 0

    def _is_cut_short(self, row: Row, needed: int, decimals: int) -> bool:
        """For a last row with no line end, which an editor leaves as well as a crash does."""
        if len(row.cells) != needed:
            return len(row.cells) < needed
        last = row.cells[-1].strip()
        return decimals >= 4 and self.is_number(last) and _decimals(last) < decimals


def _decimals(cell: str) -> int:
    match = re.search(r"[.,](\d+)$", cell)
    return len(match[1]) if match else 0


def _split(text: str, delimiter: str, more_lines: Iterator[str]) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter == BLANKS else text.split(delimiter)
    if '" ' in text:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text)
    lines = (line + "\n" for line in chain([text], more_lines))
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))


def _best_split(text: str, delimiters: str, keys: Collection[str]) -> tuple[int, str, list[str]]:
    """The split of a line that shows the most known names: their count, the delimiter and the cells."""
    best: tuple[int, str, list[str]] = (0, "", [])
    for delimiter in [mark for mark in delimiters if mark in text] or [BLANKS]:
        try:
            cells = _split(text, delimiter, iter(()))
        except csv.Error:
            continue
        known = len({key for cell in cells[: MAX_COLUMNS + 1] if (key := column_key(cell)) in keys})
        is_prose = delimiter == BLANKS and 3 * known <= 2 * len(cells)
        if known > best[0] and not is_prose:
            best = known, delimiter, cells
    return best


@contextmanager
def open_table(path: Path, expected: Sequence[str], *, warn: Callable[[str], None]) -> Iterator[Table]:
    """`expected` lists the names that the header may hold, the usual ones first. `-` is standard input."""
    with open_text(path) as file:
        yield Table("standard input" if str(path) == "-" else str(path), file, expected, warn)
