"""Where an export keeps its times, and what they are in UTC."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import partial

from pmu_stream.recordings.layouts.sources import Source
from user_files.errors import InputError
from user_files.tables import Row, Table, column_key, quoted
from user_files.time_column import DAY_FIRST, FRACSEC_NAMES, MONTH_FIRST, SECOND_NAMES, TIME_NAMES, TimeColumn
from user_files.time_zones import Stamp, WallClock

EARLIEST_DATE_S = 1e8  # a smaller time counts from some start of its own
_USUAL_KEYS = {column_key(name) for name in (*TIME_NAMES, DAY_FIRST, MONTH_FIRST)}
_TIME_WORD = re.compile(
    r"(date|utc|local|sample|event|unix|pmu|gps)?time(stamps?|utc)?|ts?|utc|epoch|ticks|soc|date|seconds"
)
_NOT_THE_FRAME = {"base", "quality", "zone", "error", "offset", "received", "arrival", "receive", "created"}
_ZONE_WORDS = re.compile(r"local|[ecmp][sd]t|[ecmp]pt|[cew]es?t|bst|ist|jst|msk|ae[sd]t|nz[sd]t")
_DATE_LIKE = re.compile(r"\d+:\d\d|\d{9}|\d[.,]\d")
_START_IN_A_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)[_T -]?(\d\d)[-.]?(\d\d)[-.]?(\d\d)(?!\d)"
)


def find_times(
    table: Table, named: Mapping[str, str], stems: Sequence[str], *, is_export: bool
) -> TimeColumn:
    """`named` is what a tags table says of time columns. Rows of units and descriptions are set aside."""
    forms = {column_key(name): form for name, form in named.items()}
    said = [
        (at, forms[key])
        for at, name in enumerate(table.columns if forms else ())
        for key in map(column_key, (name, *(f"{stem}:{name}" for stem in stems)))
        if key in forms
    ]
    of_signals = _times_of_signals(table) if is_export else []
    said = said or [(at, "") for at in of_signals]
    column, form = said[0] if said else (_time_column(table, is_export), "")
    if column is not None:
        table.set_aside(lambda row: _is_heading(table, row, column))
    return TimeColumn(table, column, form, [at for at in of_signals if at != column])


def _holds_times(table: Table, column: int) -> bool:
    return any(_DATE_LIKE.search(row.cells[column]) for row in table.first_rows[-3:])


def _times_of_signals(table: Table) -> list[int]:
    """Where the whole table is blocks of a time, a value and perhaps a quality: the columns of the times."""
    words = [key.split("_") for key in table.keys]
    found = [
        at
        for at, each in enumerate(words)
        if any(len(word) > 2 and _TIME_WORD.fullmatch(word) for word in each)
        and not any(word in _NOT_THE_FRAME or _ZONE_WORDS.fullmatch(word) for word in each)
        and any(re.search(r"\d:\d\d|\d{9}", row.cells[at]) for row in table.first_rows[:8])
    ]
    is_blocks = len(found) > 1 and any(found == list(range(0, len(words), step)) for step in (2, 3))
    return found if is_blocks and len(words) % len(found) == 0 else []


def _time_column(table: Table, is_export: bool) -> int | None:
    """None leaves it to TimeColumn to say what is missing."""
    if table.find(*FRACSEC_NAMES) is not None and (seconds := table.find(*SECOND_NAMES)) is not None:
        return seconds
    keys, last = table.keys, table.first_rows[-3:]
    found = [at for at, key in enumerate(keys) if key in _USUAL_KEYS]
    if not is_export and found:
        return None if len(found) > 1 else found[0]
    if is_export:
        words = [set(key.split("_")) for key in keys]
        worded = [
            at
            for at, each in enumerate(words)
            if any(map(_TIME_WORD.fullmatch, each))
            and not each & _NOT_THE_FRAME
            and len(each) <= 5
            and _holds_times(table, at)
        ]
        # Beside a local time, one in UTC is the safer.
        found = [
            at for at in worded if "utc" in words[at] and ("date" not in words[at] or not found)
        ] or found
        found = found or [at for at in worded if "t" not in words[at] or at < 2]
    # pandas writes an index without a name.
    found = found or [
        at
        for at, key in enumerate(keys)
        if re.fullmatch(r"|unnamed_0|index", key) and _holds_times(table, at)
    ]
    if is_export and not found and any(re.search(r"\d:\d\d", row.cells[0]) for row in last):
        found = [0]
    if is_export and last and len(found) != 1:
        names = " or ".join(quoted(table.columns[at]) for at in found[:4]) + " or others" * (len(found) > 4)
        cause = f"the time could be {names}" if found else "there is no column 'time'"
        cure = "Give the column that holds the frame's time a row in the tags table, with the channel `time`."
        raise InputError(table.place(table.header_line), cause, cure)
    return found[0] if len(found) == 1 else None


def _is_heading(table: Table, row: Row, time_column: int) -> bool:
    """Such as JSIS's types and descriptions, or a historian's point numbers: no time, and no measurement."""
    cell = row.cells[time_column].strip()
    if re.match(r"""(?:'|=")?[-+#]?\d|[a-z]{3,9}\.? \d{1,2}\b.*\d{4}""", cell, re.IGNORECASE):
        return False
    numbers = [other for other in row.cells if table.is_number(other)]
    is_label = (not cell or cell[0].isalpha()) and all(number.strip().isdigit() for number in numbers)
    return not numbers or is_label


class FrameTimes:
    """Reads each row's time in UTC. `series` tells the signals of a long table apart."""

    def __init__(
        self,
        source: Source,
        table: Table,
        named: Mapping[str, str],
        zone: tzinfo | None,
        *,
        is_export: bool,
        series: Callable[[Row], Hashable] = lambda row: None,
    ) -> None:
        self._source, self._series = source, series
        self._find = partial(find_times, named=named, stems=source.stems, is_export=is_export)
        self._column = self._find(table)
        self.columns = self._column.columns
        again = self._stamps if source.can_reopen else None
        self._clock = WallClock(zone, table.place, again) if zone else None
        self._start = 0.0
        if not table.first_rows:
            raise InputError(table.name, "there are no frames below the header", "Export the data again.")
        self._first, is_wall = self._column.read_clock(table.first_rows[0])
        if is_wall and not zone and any(map(_ZONE_WORDS.fullmatch, self._column.words)):
            place = table.place(table.header_line, self.columns[0])
            raise InputError(place, "these are local times", "Name their zone: --timezone America/Chicago.")

    def count_from_the_name(self, table: Table) -> str | None:
        """If the times start at zero and the file's name holds a date, as JSIS has it, start there."""
        found = next(filter(None, map(_START_IN_A_NAME.search, self._source.stems)), None)
        if found and self._first < 60:
            with suppress(ValueError):
                self._start = (
                    datetime.strptime("".join(found.groups()), "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
                )
        if self._start and self._clock:
            self._start = self._clock.utc(table.header_line, self._start)
        return found[0] if found and self._start else None

    def read(self, row: Row) -> float:
        time, is_wall = self._column.read_clock(row)
        if is_wall and self._clock:
            return self._clock.utc(row.line, time, self._series(row))
        return time + self._start

    def _stamps(self) -> Iterator[Stamp]:
        with self._source.open() as table:
            column = self._find(table)
            for row in table.rows(1 + max(column.columns)):
                time, is_wall = column.read_clock(row)
                if is_wall:
                    yield row.line, time, self._series(row)
