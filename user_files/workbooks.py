"""The sheets of an xlsx workbook, streamed as lines of text so that they are read like any table."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from user_files.delimited import MAX_TITLE_LINES
from user_files.errors import InputError, listing
from user_files.tables import column_key
from user_files.text_files import first_bytes, open_binary

MAX_HELD_BYTES = 200_000_000  # of any part but a sheet, unpacked: these are held in memory


def is_workbook(path: Path) -> bool:
    if not first_bytes(path).startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return path.suffix.lower() in (".xlsx", ".xlsm")


class SheetLines:
    """A line for each row, so that a line's number is the row's."""

    def __init__(self, name: str, rows: Iterator[Sequence[object]], row_count: int) -> None:
        self.name, self._rows, self._row_count = name, rows, row_count
        self._width, self._rows_read = 2, 0

    def readline(self, _size: int, /) -> str:
        row = next(self._rows, None)
        if row is None:
            return ""
        self._width, self._rows_read = max(self._width, len(row)), self._rows_read + 1
        return "\t".join([*map(_text, row), *[""] * (self._width - len(row))]) + "\n"

    @property
    def fraction_read(self) -> float | None:
        return min(self._rows_read / self._row_count, 1) if self._row_count else None


def _text(cell: object) -> str:
    if isinstance(cell, str):
        text = " ".join(cell.replace("\t", " ").splitlines())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not read
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cause = f"this workbook is damaged or cut short ({str(error)[:100]})"
        raise InputError(path, cause, "Save it again, or export it as CSV.") from None


@contextmanager
def _open_book(path: Path) -> Iterator[Any]:
    import openpyxl

    with open_binary(path) as file:
        with _refusing_damage(path):
            parts = zipfile.ZipFile(file).infolist()
            if any(part.file_size > MAX_HELD_BYTES and "worksheets/" not in part.filename for part in parts):
                cause = f"its texts unpack to more than the limit of {MAX_HELD_BYTES / 1e6:g} MB"
                raise InputError(path, cause, "Export it as CSV.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book


def _rows(path: Path, sheet: Any) -> Iterator[Sequence[object]]:
    sheet.reset_dimensions()  # some programs state too few rows
    rows = sheet.iter_rows(values_only=True)
    while True:
        with _refusing_damage(path):
            some = list(islice(rows, 16))
        if not some:
            return
        yield from some


def sheets_with_tables(path: Path, expected: Sequence[str]) -> list[str]:
    """The sheets that have two of the expected names in a row; or else those that have rows of numbers."""
    keys = {column_key(name) for name in expected}
    ranks: dict[str, int] = {}
    with _open_book(path) as book:
        for sheet in book.worksheets:
            rows = list(islice(_rows(path, sheet), MAX_TITLE_LINES + 1))
            named = any(len(keys & {column_key(c) for c in row if isinstance(c, str)}) > 1 for row in rows)
            numbers = [sum(isinstance(c, int | float | date | time) for c in row) > 1 for row in rows]
            ranks[sheet.title] = 3 if named else 2 if sum(numbers) > 1 else any(map(any, rows))
    best = max(ranks.values(), default=0)
    if not best:
        raise InputError(path, "the workbook is empty", "Check that it is the right file.")
    return [title for title, rank in ranks.items() if rank == best]


@contextmanager
def open_sheet(path: Path, expected: Sequence[str], title: str | None) -> Iterator[SheetLines]:
    if title is None:
        title, *others = sheets_with_tables(path, expected)
        if others:
            cause = f"the table could be any of the sheets {listing([title, *others])}"
            raise InputError(path, cause, "Save the one that is meant as a file of its own.")
    with _open_book(path) as book:
        name = f"{path}, sheet '{title}'" if len(book.worksheets) > 1 else str(path)
        yield SheetLines(name, _rows(path, book[title]), book[title].max_row or 0)
