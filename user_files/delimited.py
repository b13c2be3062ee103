"""Tables of delimited text.

The header is the first line that holds two of the expected names, which also settles the delimiter
and skips any title above it. The first rows are read ahead to learn the decimal mark.
"""

import csv
import re
import statistics
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Protocol

from user_files.errors import InputError
from user_files.spreadsheets import is_remark
from user_files.table_numbers import NumberStyle
from user_files.tables import LOOK_AHEAD_ROWS, MAX_COLUMNS, Row, Table, column_key

MAX_LINE_CHARACTERS = 8_000_000
MAX_TITLE_LINES = 100
MAX_LINES_IN_A_ROW = 100  # quoted cells may hold line breaks
LOOK_AHEAD_CHARACTERS = 4_000_000
DELIMITERS = ",;\t|"
BLANKS = " "  # the delimiter of a table whose cells stand apart by any white space
_NUMERAL = re.compile(r"\s*[-+]?\d[-+\d.,:/eETZ ]*")  # a number, a date or a time
_STAMP = re.compile(r"\d{10,}(\.\d+)?|\d{4}-\d\d-\d\d[T ]\d\d:\S+")
# A Markdown fence, or the count of rows that a database client prints below them.
_ASIDE = re.compile(r'\s*"?(```|\(?\d[\d,.]* (rows?|records?)\b[a-z() .]*"?$)', re.IGNORECASE)


class Lines(Protocol):
    def readline(self, size: int, /) -> str: ...

    @property
    def fraction_read(self) -> float | None: ...


class DelimitedTable(Table):
    def __init__(
        self, name: str, file: Lines, expected: Sequence[str], warn: Callable[[str], None], any_names: bool
    ) -> None:
        self.name = name
        self._file, self._warn = file, warn
        self._ended_line = True
        self._characters = 0
        self._lines = self._read_lines()
        header_line, self._delimiter, header = self._find_header(expected, any_names)
        columns = [cell.strip() for cell in header]
        ends_in_index = not columns[-1] and self._times_follow(len(columns) - 1)
        while not (columns[-1] or ends_in_index):
            columns.pop()
        super().__init__(name, header_line, columns)

        self._rest = self._split_rows(header)
        self._ahead = self._read_ahead()
        self.first_rows = [self._padded(row) for row in self._ahead]
        self._style = NumberStyle(islice(chain.from_iterable(row.cells for row in self._ahead), 5000))

    def rows(self, needed: int | None = None) -> Iterator[Row]:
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

    @property
    def fraction_read(self) -> float | None:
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

    def _find_header(self, expected: Sequence[str], any_names: bool) -> tuple[int, str, list[str]]:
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
        if any_names:
            fallback = _header_by_shape(seen, delimiters, keys) or fallback
        if fallback is not None:  # so that the caller can say what is wrong with the other names
            self._lines = chain(seen[fallback[0] :], self._lines)
            return fallback
        cure = f"Start the table with a line of column names such as {', '.join(expected[:4])}."
        if not any(text.strip() for _, text in seen):
            raise InputError(self.name, "the file is empty", cure)
        raise InputError(self.name, f"there is no header in the first {len(seen)} lines", cure)

    def _times_follow(self, column: int) -> bool:
        """A last column with no name is an index that was moved there, if it holds times."""
        following = list(islice(self._lines, 1))
        self._lines = chain(following, self._lines)
        cells = following[0][1].split(self._delimiter) if following else []
        return len(cells) == column + 1 and bool(_STAMP.fullmatch(cells[column].strip()))

    def _split_rows(self, header: list[str]) -> Iterator[Row]:
        for line, text in self._lines:
            text = text.lstrip("\ufeff")  # files joined end to end keep their marks and headers
            try:
                more = (text for _, text in islice(self._lines, MAX_LINES_IN_A_ROW))
                cells = _split(text, self._delimiter, more)
            except csv.Error:
                cure = 'Close the quote, and write a quote inside a cell as "".'
                raise InputError(self.place(line), "a quoted cell does not end properly", cure) from None
            is_aside = len(cells) < len(self.columns) and (is_remark(text) or _ASIDE.match(text))
            if any(map(str.strip, cells)) and not is_aside and cells != header:
                yield Row(line, cells)

    def _read_ahead(self) -> deque[Row]:
        ahead: deque[Row] = deque()
        for row in self._rest:
            if ahead or any(map(str.isdigit, "".join(row.cells))):
                ahead.append(row)
            elif len(self.headings) < MAX_TITLE_LINES:
                self.headings.append(self._padded(row))
            enough = self._characters > LOOK_AHEAD_CHARACTERS and len(ahead) >= 8
            if enough or len(ahead) == LOOK_AHEAD_ROWS:
                break
        return ahead

    def _padded(self, row: Row) -> Row:
        lacking = len(self.columns) - len(row.cells)
        return Row(row.line, [*row.cells, *[""] * lacking]) if lacking > 0 else row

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


def _header_by_shape(
    lines: Sequence[tuple[int, str]], delimiters: str, keys: Collection[str]
) -> tuple[int, str, list[str]] | None:
    """The first line of names that is as wide as the rows of numbers. One with a known name goes first."""
    best: tuple[tuple[bool, int], tuple[int, str, list[str]]] | None = None
    for delimiter in delimiters:
        rows = []
        for line, text in lines:
            with suppress(csv.Error):
                cells = _split(text, delimiter, iter(()))
                rows.append((line, cells, sum(map(bool, map(str.strip, cells)))))
        widths = [filled for _, cells, filled in rows if any(map(_NUMERAL.fullmatch, cells))]
        usual = max(2, statistics.median_low(widths or [0]))
        for line, cells, filled in rows:
            is_numeric = any(map(_NUMERAL.fullmatch, cells))
            # An index has no name, and a historian's names may be numbers.
            if widths and filled + (not cells[0].strip()) >= usual:
                known = any(column_key(cell) in keys for cell in cells[: 1 if is_numeric else None])
                if (known or not is_numeric) and filled and (best is None or (known, usual) > best[0]):
                    best = (known, usual), (line, delimiter, cells)
    return best[1] if best else None
