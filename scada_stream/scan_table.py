"""Reading SCADA values with their times: from a table, or from such rows in Python."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from scada_stream.elements import UnknownElementError, tidy
from scada_stream.measurements import Measurements
from scada_stream.meters import READINGS, LeftOut, Meter, find_meter, tap_ratio
from scada_stream.plausibility import check_plausible
from scada_stream.table import COLUMNS, UNIT_COLUMN, Warn
from scada_stream.units import CellError, check_units
from scada_stream.values import VALUE, ValueKind, Values, is_state, newest
from topology.grid import Grid
from user_files.errors import InputError
from user_files.labels import columns_of, table_source
from user_files.tables import Row, Table, TableSource, open_table, quoted
from user_files.time_column import DAY_FIRST, LAST_SECOND, MONTH_FIRST, SECOND_NAMES, TIME_NAMES, TimeColumn
from user_files.time_zones import Stamp, WallClock

BLOCK_ROWS = 100_000
HEADER = ("time", "kind", "element", "value", "sigma")
_SWITCH_WORDS = {"closed": 1.0, "close": 1.0, "on": 1.0, "true": 1.0, "open": 0.0, "off": 0.0, "false": 0.0}
_GOOD_WORDS = ("", "good", "ok", "valid", "normal")
_BAD_WORDS = ("bad", "invalid", "suspect", "questionable", "uncertain", "stale", "failed", "manual")
_WORDS_NAMED = 8
_FEWEST_TO_JUDGE = 3  # voltages; one wrong reading is for the estimator to name

Record = tuple[float, int, int, int, float, float]  # the fields of a `VALUE`


@dataclass(frozen=True)
class Conventions:
    """How to read what a table does not say itself."""

    units: str = "pu"
    zone: tzinfo | None = None  # of times with no offset; None is UTC
    units_switch: str = "--scada-units si"  # how the user chooses kV, MW and Mvar
    is_partial_case: bool = False  # so what it lacks is another area's


class _Checker:
    """Brings rows to per unit, and gathers them in blocks."""

    def __init__(self, grid: Grid, conventions: Conventions, name: str, word: str, warn: Warn) -> None:
        check_units(conventions.units)
        self._grid, self._conventions = grid, conventions
        self._name, self._word, self._warn = name, word, warn
        self._meters: dict[tuple[str, str, str], Meter | str] = {}
        self._left_out: Counter[str] = Counter()
        self._first_left_out: dict[str, int] = {}

    def meter(self, line: int, kind: str, element: str, unit: str) -> Meter | None:
        if (found := self._meters.get((kind, element, unit))) is None:
            try:
                found = find_meter(self._grid, kind, element, unit, self._conventions.units)
            except LeftOut as reason:
                found = str(reason)
            except CellError as error:
                if not (self._conventions.is_partial_case and isinstance(error, UnknownElementError)):
                    raise self.refusal(line, error) from None
                found = ""
            self._meters[kind, element, unit] = found
        if not isinstance(found, str):
            return found
        self._left_out[found] += 1
        self._first_left_out.setdefault(found, line)
        return None

    def record(self, line: int, time: float, meter: Meter, value: float, sigma: float) -> Record:
        try:
            return time, meter.kind, meter.bus, meter.branch, *meter.reading(value, sigma)
        except CellError as error:
            raise self.refusal(line, error) from None

    def refusal(self, line: int, error: CellError) -> InputError:
        return InputError(f"{self._name}, {self._word} {line}", *error.args)

    def blocks(self, records: Iterator[Record]) -> Iterator[Values]:
        is_first = True
        while len(block := np.array(list(islice(records, BLOCK_ROWS)), VALUE)):
            if is_first:
                self._check_units(block)
            is_first = False
            yield block
        for reason, line in self._first_left_out.items():
            more = f" and {self._left_out[reason] - 1:,} more" * (self._left_out[reason] > 1)
            if reason:
                self._warn(f"{self._name}, {self._word} {line}{more}: left out, as {reason}.")

    def _check_units(self, values: Values) -> None:
        values = newest(values[~is_state(values) & np.isfinite(values["value"])])
        is_voltage = values["kind"] == ValueKind.VM
        values = values[~is_voltage | (is_voltage.sum() >= _FEWEST_TO_JUDGE)]
        per_unit = {m[:3]: m.per_unit for m in self._meters.values() if not isinstance(m, str)}
        readings = Measurements(
            np.array([READINGS[kind] for kind in values["kind"].tolist()], np.int64),
            values["bus"],
            values["branch"],
            values["value"],
            values["sigma"],
            np.array([per_unit[meter] for meter in values[["kind", "bus", "branch"]].tolist()]),
            np.zeros(len(values), np.int64),
        )
        try:
            check_plausible(self._grid, readings, self._name, self._warn)
        except InputError as error:
            cure = error.cure.replace("--units si", self._conventions.units_switch)
            raise InputError(error.place, error.cause, cure) from None


def read_scans(
    path: TableSource, grid: Grid, conventions: Conventions, warn: Warn, *, needs_time: bool = True
) -> Iterator[Values]:
    """Blocks in the file's order. Without `needs_time`, a table with no time column gives NaN times."""
    with open_table(path, HEADER, warn=warn) as table:
        checker = _Checker(grid, conventions, table.name, "line" if isinstance(path, Path) else "row", warn)
        has_time = any(
            table.find(name) is not None for name in (*TIME_NAMES, *SECOND_NAMES, DAY_FIRST, MONTH_FIRST)
        )
        clock = _Clock(table, path, conventions.zone) if has_time or needs_time else None
        yield from checker.blocks(_table_records(table, clock, checker, warn))


class _Clock:
    def __init__(self, table: Table, path: TableSource, zone: tzinfo | None) -> None:
        self._path, self._times = path, TimeColumn(table)
        self.columns = self._times.columns
        can_reread = not isinstance(path, Path) or path.is_file()
        self._wall = zone and WallClock(zone, table.place, self._stamps if can_reread else None)
        self._last: tuple[list[str], float] = ([], math.nan)

    def read(self, row: Row) -> float:
        cells = [row.cells[column] for column in self.columns]
        if cells != self._last[0]:  # a scan's rows share their time
            time, is_wall = self._times.read_clock(row)
            self._last = cells, self._wall.utc(row.line, time) if self._wall and is_wall else time
        return self._last[1]

    def _stamps(self) -> Iterator[Stamp]:
        with open_table(self._path, HEADER, warn=lambda _: None) as table:
            times = TimeColumn(table)
            yield from ((row.line, times.read(row), None) for row in table.rows(max(times.columns) + 1))


def _table_records(table: Table, clock: _Clock | None, checker: _Checker, warn: Warn) -> Iterator[Record]:
    kind, element, value, sigma = needed = [table.column(*names) for names in COLUMNS]
    optional = [table.find(*names) for names in (UNIT_COLUMN, ["quality"], ["step"], ["neutral"])]
    unit, quality, step, neutral = optional
    needed += clock.columns if clock else []
    table.warn_of_others(needed + optional, warn)

    def number(row: Row, column: int | None) -> float:
        return math.nan if column is None else table.number(row, column)

    odd_words: dict[str, int] = {}
    for row in table.rows(needed=max(needed) + 1):
        cells = row.cells
        meter = checker.meter(row.line, cells[kind], cells[element], "" if unit is None else cells[unit])
        if meter is None:
            continue
        if quality is not None and not _is_good(table, row, quality, odd_words):
            reading = math.nan
        elif meter.kind == ValueKind.SWITCH and (word := cells[value].strip().lower()) in _SWITCH_WORDS:
            reading = _SWITCH_WORDS[word]
        elif meter.kind == ValueKind.TAP:
            reading = tap_ratio(table.number(row, value), number(row, step), number(row, neutral))
        else:
            reading = table.number(row, value)
        time = clock.read(row) if clock else math.nan
        yield checker.record(row.line, time, meter, reading, table.number(row, sigma))
    for word, line in odd_words.items():
        warn(f"{table.place(line)}: values of quality {quoted(word)} are withdrawn. Only 'good' ones count.")


def _is_good(table: Table, row: Row, column: int, odd_words: dict[str, int]) -> bool:
    """A word that is known as neither good nor bad goes into `odd_words`, with its first line."""
    word = tidy(row.cells[column]).lower()
    if word not in _GOOD_WORDS and table.is_number(word):  # 0 is good in IEC 60870, and bad in OPC
        cause = f"{quoted(word)} could mean good or bad"
        raise InputError(table.place(row.line, column), cause, "Write good or bad, or remove the column.")
    if word not in _GOOD_WORDS and word not in _BAD_WORDS and len(odd_words) < _WORDS_NAMED:
        odd_words.setdefault(word, row.line)
    return word in _GOOD_WORDS


def scans_from_memory(given: Any, grid: Grid, conventions: Conventions, warn: Warn) -> Iterator[Values]:
    """From a DataFrame, a mapping of columns, or rows of time, kind, element, value, sigma and maybe unit."""
    if columns_of(given) is not None:
        return read_scans(table_source("scada", given), grid, conventions, warn)
    if not isinstance(given, Iterable):
        raise InputError("scada", "this is not a table", "Give a file's name, a DataFrame, or rows.")
    checker = _Checker(grid, conventions, "scada", "row", warn)
    seconds = seconds_in(conventions.zone)

    def records() -> Iterator[Record]:
        for line, row in enumerate(given, 1):
            try:
                time, kind, element, value, sigma, unit = (*row, "") if len(row) == len(HEADER) else row
                value = _SWITCH_WORDS.get(value.strip().lower(), value) if isinstance(value, str) else value
                time, value, sigma = (
                    seconds(time),
                    *(math.nan if n is None else float(n) for n in (value, sigma)),
                )
            except (TypeError, ValueError):
                cause = f"{quoted(repr(row))} is not a time, a kind, an element and two numbers"
                cure = "Give rows such as (1767225600.0, 'p', '5-6', 0.44, 0.01), with UNIX seconds or dates."
                raise checker.refusal(line, CellError(cause, cure)) from None
            if meter := checker.meter(line, str(kind), str(element), unit if isinstance(unit, str) else ""):
                yield checker.record(line, time, meter, value, sigma)

    return checker.blocks(records())


def seconds_in(zone: tzinfo | None) -> Callable[[Any], float]:
    def seconds(time: Any) -> float:
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
        elif isinstance(time, str) and ":" in time:
            time = datetime.fromisoformat(time)
        if isinstance(time, datetime):
            time = (time if time.tzinfo else time.replace(tzinfo=zone or UTC)).timestamp()
        if not 0 <= float(time) < LAST_SECOND:
            raise ValueError
        return float(time)

    return seconds
