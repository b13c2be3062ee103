"""A table's time stamps as UNIX seconds, whether they are counts since an epoch or dates."""

import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from user_files.errors import InputError
from user_files.tables import Row, Table, quoted

TIME_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "time utc", "time s")
DAY_FIRST, MONTH_FIRST = "time dmy", "time mdy"
SECOND_NAMES = ("soc", "second of century", "soc s", "soc sec", "soc utc")
FRACSEC_NAMES = ("fracsec", "frac sec", "fraction of second", "fos", "fracsec us", "fraction")
LAST_SECOND = 2**32  # where the second counter of IEEE C37.118 ends, in 2106
DAY_S = 86_400
SPREADSHEET_EPOCH_DAYS = 25_569  # from 30 December 1899 to 1970
DOTNET_EPOCH_S = 62_135_596_800  # from the year 1 to 1970

_PER_SECOND = {
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e9),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<second>\d{1,2}|[a-z]{3,9})"
    r"[-/., ]+(?P<third>\d{1,4})"
    r"(?:[t_, ]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+|:\d{3})?))?"
    r" *(?P<half>[ap]m)?)?"
    r" *(?P<utc>z|utc|gmt)? *(?:(?P<sign>[+-])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?",
    re.ASCII,
)
_WRITE_ISO = "Write UNIX seconds, or ISO 8601 such as 2026-01-31T12:00:00.033Z."


class TimeColumn:
    """Reads the `time` column, with a `date` column or one of a second's fraction if there is one.

    `column` names another one, and `form` says what its name does not: `dmy`, `mdy`, `s`, `ms`, `us` or `ns`.
    `copies` are columns that must hold the same time, or none.
    """

    def __init__(
        self, table: Table, column: int | None = None, form: str = "", copies: Sequence[int] = ()
    ) -> None:
        self._table, self._copies = table, copies
        if column is None:
            column = table.find(*SECOND_NAMES) if table.find(*FRACSEC_NAMES) is not None else None
        self._column = table.column(*TIME_NAMES, DAY_FIRST, MONTH_FIRST) if column is None else column
        self.words = {*table.keys[self._column].split("_"), form}
        self._day_first = True if "dmy" in self.words else False if "mdy" in self.words else None
        self._last_time: float | None = None
        counts = [row for row in table.first_rows if not math.isnan(_count_in(table, row, self._column))]
        self._is_count = 2 * len(counts) > len(table.first_rows)
        self._per_second, self._epoch = self._count_unit(counts) if self._is_count else (1.0, 0.0)
        self._date_column = table.find("date", "date dmy", "date mdy", "date utc")
        if self._date_column is not None and table.keys[self._date_column] in ("date_dmy", "date_mdy"):
            self._day_first = table.keys[self._date_column] == "date_dmy"
        self._fraction = _Fraction.find(table, self._column)
        self.columns = [at for at in (self._column, self._date_column) if at is not None]
        if self._fraction:
            self.columns += self._fraction.columns
            if any(self._whole(row)[0] % 1 for row in table.first_rows):
                self._fraction = None  # the time has its fraction already
            self._last_time = None
        self.columns += copies

    def read(self, row: Row) -> float:
        """No time zone means UTC."""
        return self.read_clock(row)[0]

    def read_clock(self, row: Row) -> tuple[float, bool]:
        """The time as if it were UTC, and whether it may be a wall clock's, with no offset to say."""
        for at in self._copies:
            if row.cells[at].strip() not in ("", row.cells[self._column].strip()):
                cause = (
                    f"columns {self._column + 1} and {at + 1} have different times, so the row is no frame"
                )
                cure = (
                    "Export the signals on common time stamps, or as a long table with a row for each value."
                )
                raise InputError(self._table.place(row.line), cause, cure)
        time, is_wall = self._whole(row)
        return time + self._fraction.read(row) if self._fraction else time, is_wall

    def _whole(self, row: Row) -> tuple[float, bool]:
        cell = row.cells[self._column]
        if not cell.strip():
            raise self._refusal(row, "is empty", "Give every row its time, or remove the row.")
        try:
            time, is_wall = (self._count(row), self._per_second < 1) if self._is_count else self._date(row)
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise self._refusal(row, "is not a time", _WRITE_ISO) from None
        if not 0 <= time < LAST_SECOND:
            raise self._refusal(row, "is not a time between 1970 and 2106", _WRITE_ISO)
        self._last_time = time
        return time, is_wall and self.words.isdisjoint(("utc", "gmt"))

    def _refusal(self, row: Row, cause: str, cure: str) -> InputError:
        cell = row.cells[self._column]
        subject = quoted(cell) if cell.strip() else "the time"
        return InputError(self._table.place(row.line, self._column), f"{subject} {cause}", cure)

    def _count_unit(self, rows: list[Row]) -> tuple[float, float]:
        """Counts in a second, and the count at the start of 1970, from the size of the first stamps."""
        counts = [_count_in(self._table, row, self._column) for row in rows]
        typical = statistics.median_low(counts)
        if 6.2e17 < typical < 6.7e17:
            return 1e7, 1e7 * DOTNET_EPOCH_S
        stated = next((_PER_SECOND[word] for word in self.words if word in _PER_SECOND), None)
        if stated and typical < 1e8:
            return stated, 0.0
        if SPREADSHEET_EPOCH_DAYS < typical < 3 * SPREADSHEET_EPOCH_DAYS:
            # Either days since 1900 or seconds since midnight. Frames are 4 ms to 1 s apart.
            steps = [later - earlier for earlier, later in pairwise(counts) if later > earlier]
            if not steps:
                raise self._refusal(rows[0], "could be seconds or a spreadsheet's days", _WRITE_ISO)
            if statistics.median(steps) < 1e-3:
                return 1 / DAY_S, SPREADSHEET_EPOCH_DAYS
        return next((unit for unit in (1e9, 1e6, 1e3) if typical > 1e8 * unit), 1.0), 0.0

    def _count(self, row: Row) -> float:
        count = _count_in(self._table, row, self._column)
        if math.isnan(count):
            raise ValueError
        return (count - self._epoch) / self._per_second

    def _date(self, row: Row) -> tuple[float, bool]:
        text = _unguarded(row.cells[self._column])
        if re.match(r"\d{1,2}:\d\d", text):
            if self._date_column is None:
                cure = f"A spreadsheet may have cut it off; use the original file. {_WRITE_ISO}"
                raise self._refusal(row, "has no date", cure)
            date = re.sub(r"[T ]00:00:00(\.0*)?$", "", _unguarded(row.cells[self._date_column]))
            text = f"{date} {text}"
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            match = _DATE.fullmatch(unicodedata.normalize("NFKC", text).lower().replace("−", "-"))
            if match is None:
                raise
            return self._written_date(row, match), not (match["utc"] or match["sign"])
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(), not moment.tzinfo

    def _written_date(self, row: Row, match: re.Match[str]) -> float:
        first, second, third = match.group("first", "second", "third")
        clock_s = _seconds_into_day(match)
        if first.isalpha():
            return _midnight(third, first, second) + clock_s
        if len(first) == 4:
            return _midnight(first, second, third) + clock_s
        day_first = self._day_first
        if day_first is None and len(third) != 4 and not second.isalpha():
            raise self._ambiguous(row, "has no four-digit year")
        if second.isalpha() or (day_first is None and match["mark"] == "."):
            day_first = True
        elif day_first is None:
            day_first = self._settle_order(row, first, second, third)
        return (_midnight(third, second, first) if day_first else _midnight(third, first, second)) + clock_s

    def _settle_order(self, row: Row, first: str, second: str, year: str) -> bool:
        """Whether the day comes first, where the date itself or the row before it leaves no doubt."""
        if int(first) == int(second):
            return True
        if max(int(first), int(second)) > 12:
            self._day_first = int(first) > 12
        elif self._last_time is not None:
            readings = {True: _midnight(year, second, first), False: _midnight(year, first, second)}
            near = (order for order, day in readings.items() if abs(day - self._last_time) < 2 * DAY_S)
            self._day_first = next(near, None)
        if self._day_first is None:
            raise self._ambiguous(row, "could have the day or the month first")
        return self._day_first

    def _ambiguous(self, row: Row, cause: str) -> InputError:
        cure = f"Rename the column '{DAY_FIRST}' for day/month/year, or '{MONTH_FIRST}' for month/day/year."
        return self._refusal(row, cause, cure)


class _Fraction:
    """The column that holds what a time has beyond its whole second."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column = table, column
        self._base_column = table.find("time base", "timebase")
        self.columns = [at for at in (column, self._base_column) if at is not None]
        self._is_fracsec = table.keys[column] not in _PER_SECOND
        self._per_second = _PER_SECOND.get(table.keys[column], 1e6)
        counts = np.array([_count_in(table, row, column) for row in table.first_rows])
        self._is_divided = bool((counts < 1).all() and (counts > 0).any())

    @classmethod
    def find(cls, table: Table, time_column: int) -> "_Fraction | None":
        column = table.find(*FRACSEC_NAMES)
        if column is None:
            column = next((at for at, key in enumerate(table.keys) if key in _PER_SECOND), None)
        return None if column in (None, time_column) else cls(table, column or 0)

    def read(self, row: Row) -> float:
        table, per_second = self._table, self._per_second
        count = _count_in(table, row, self._column)
        if self._is_divided:
            per_second = 1
        elif self._is_fracsec:
            if self._base_column is not None:
                per_second = table.number(row, self._base_column)
            if per_second <= 2**24 <= count < 2**31:
                count %= 2**24  # on the wire, the top byte holds the time's quality
        if not 0 <= count < per_second:
            cause = f"{quoted(row.cells[self._column])} is not a part of a second of {per_second:,.0f} counts"
            cure = "Correct the cell, or give the counts in a second in a TIME_BASE column."
            raise InputError(table.place(row.line, self._column), cause, cure)
        return count / per_second


def _unguarded(cell: str) -> str:
    """Exporters write 'time or ="time", so that a spreadsheet does not round it."""
    text = cell.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _count_in(table: Table, row: Row, column: int) -> float:
    """Decimal or 0x hex; NaN for anything else."""
    try:
        return table.number(row, column)
    except InputError:
        text = _unguarded(row.cells[column])
        if re.fullmatch(r"0x[\da-f]{1,16}", text, re.ASCII | re.IGNORECASE):
            return int(text, 16)
        return float(text) if re.fullmatch(r"\d{9,}(\.\d+)?", text, re.ASCII) else math.nan


def _midnight(year: str, month: str, day: str) -> float:
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    full_year = int(year) + (2000 if len(year) == 2 else 0)
    return datetime(full_year, month_number, int(day), tzinfo=UTC).timestamp()


def _seconds_into_day(match: re.Match[str]) -> float:
    """In UTC, so it may be negative or more than a day."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    seconds = float((match["seconds"] or "0").replace(",", ".").replace(":", "."))
    if hour > (12 if match["half"] else 23) or minute > 59 or seconds >= 60:
        raise ValueError
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    zone_minutes = 60 * int(match["zone_hours"] or 0) + int(match["zone_minutes"] or 0)
    return 3600 * hour + 60 * (minute + (zone_minutes if match["sign"] == "-" else -zone_minutes)) + seconds
