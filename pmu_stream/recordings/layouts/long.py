"""A table with a row for each value, or for each device and frame, in any order.

The values are sorted by time in a temporary SQLite database, which spills to disk, so that memory
does not grow with the table's length.
"""

import math
import re
import sqlite3
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, groupby

import numpy as np

from pmu_stream.recordings.frame_clock import FrameClock
from pmu_stream.recordings.layouts.flags import FLAG_NAMES, QualityColumn, state_reader
from pmu_stream.recordings.layouts.part import Context, Share
from pmu_stream.recordings.layouts.sources import Source
from pmu_stream.recordings.layouts.times import FrameTimes
from pmu_stream.recordings.tags.table import Tag
from topology.grid import Ints
from user_files.errors import InputError, listing
from user_files.tables import LOOK_AHEAD_ROWS, Row, Table, quoted

MAX_SIGNALS = 1_000_000
# fmt: off
_VALUE_KEYS = (
    "value", "val", "values", "reading", "measured_value", "measurement_value", "data_value",
    "floatvalue", "float_value",
)
_SIGNAL_KEYS = (
    "tag", "tag_name", "tagname", "point_tag", "pointtag", "point_name", "pointname", "point", "signal",
    "signal_name", "signalname", "name", "channel", "channel_name", "field", "measurement", "variable",
    "measurement_key", "measurementkey", "key", "point_id", "pointid", "signal_id", "signalid", "tag_id",
    "historian_id", "historianid", "item", "item_id", "stream", "uuid", "tagpath", "tag_path", "tagid",
)
_DEVICE_KEYS = (
    "pmu", "pmu_name", "pmu_id", "pmuid", "device", "device_name", "device_id", "station", "station_name",
    "substation", "terminal", "idcode", "id_code", "site",
)
# fmt: on
_NARROW = 6
_TIME_KEY = re.compile(r"time|date|^soc$|frac")
_DATE = re.compile(r"\d:\d\d|^\s*\d{10}")

Name = tuple[tuple[str, ...], int]  # the cells that say whose row it is, and the column of the value


class LongColumns:
    """Which columns name a row's signal, and which hold values. It is false for a table with no names."""

    def __init__(self, table: Table) -> None:
        def having(keys: tuple[str, ...]) -> list[int]:
            return [table.keys.index(key) for key in keys if key in table.keys]

        self._table = table
        self._device, self.value = having(_DEVICE_KEYS)[:1], next(iter(having(_VALUE_KEYS)), None)
        signal = having(_SIGNAL_KEYS) or having(("id",) if self.value is not None or not self._device else ())
        self.labels = self._device + signal
        if len(table.keys) <= _NARROW and (self.value is None or not self.labels):
            self._go_by_content()

    def _go_by_content(self) -> None:
        """Under other names, a long table still has one column of words and one of small numbers."""
        table, words, numbers = self._table, [], []
        for at, key in enumerate(table.keys):
            cells = [row.cells[at] for row in table.first_rows]
            if (
                not key
                or key in FLAG_NAMES
                or at in self.labels
                or _TIME_KEY.search(key)
                or any(map(_DATE.search, cells))
            ):
                continue
            if any(map(table.is_number, cells)):
                numbers.append(at)
            elif any(map(str.strip, cells)):
                words.append(at)
        if len(numbers) == 1 and (self.labels or len(words) == 1):
            self.labels = self.labels or words
            # With only a device's name, the column's own says what is measured.
            self.value = numbers[0] if self.labels != self._device else self.value

    def __bool__(self) -> bool:
        return bool(self.labels)

    def label(self, row: Row) -> tuple[str, ...]:
        return tuple([row.cells[at].strip() for at in self.labels])

    def value_columns(self, time_columns: list[int]) -> list[int]:
        if self.value is not None:
            return [self.value]
        taken = {*self.labels, *time_columns}
        return [at for at, key in enumerate(self._table.keys) if key and at not in taken]

    def spellings(self, name: Name) -> list[str]:
        """`DEVICE:signal`, `signal` or `DEVICE`; and `:column` after it if a row has several values."""
        label, column = name
        device, signals = label[: len(self._device)], label[len(self._device) :]
        heads = [*(f"{d}:{signal}" for d in device for signal in signals), *signals] or list(device)
        return heads if self.value is not None else [f"{h}:{self._table.columns[column]}" for h in heads]


def names_own_signals(table: Table, context: Context) -> bool:
    """By the first rows, so that a foreign table is not read to its end only to be refused."""
    columns = LongColumns(table)
    labels = {columns.label(row) for row in table.first_rows}
    names = ((label, at) for label in labels for at in columns.value_columns([]))
    return any(context.tags.find(columns.spellings(name)) for name in names)


class Spool:
    """The database that all long tables of a recording share. It is deleted when closed."""

    def __init__(self) -> None:
        self._database: sqlite3.Connection | None = None
        self._numbers = count()

    def store(self, values: Iterator[tuple[float, int, float, int]]) -> str:
        """The name of a new table of times, signals, values and lines."""
        if self._database is None:
            self._database = sqlite3.connect("", check_same_thread=False)
            self._database.execute("PRAGMA journal_mode = OFF")
        name = f"values_{next(self._numbers)}"
        with _needing_disk():
            self._database.execute(f"CREATE TABLE {name} (time REAL, signal INT, value REAL, line INT)")
            self._database.executemany(f"INSERT INTO {name} VALUES (?, ?, ?, ?)", values)
        return name

    def ask(self, query: str) -> Iterator[tuple[float, ...]]:
        assert self._database is not None
        with _needing_disk():
            cursor = self._database.execute(query)
            while rows := cursor.fetchmany(1024):
                yield from rows

    def close(self) -> None:
        if self._database is not None:
            self._database.close()


@contextmanager
def _needing_disk() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot sort a long table ({error}). Set TMPDIR to a folder with room.") from None


class LongTable:
    """Reads the whole table at once. It has no `tags`, and is not ready, if none of its signals is wanted."""

    def __init__(self, source: Source, table: Table, context: Context, spool: Spool) -> None:
        self.name, self._table, self._context, self._spool = table.name, table, context, spool
        self._columns = LongColumns(table)
        self._names: list[Name] = []  # of the signals that may have a tag
        self._spellings: dict[int, list[str]] = {}
        self._counts: Counter[int] = Counter()
        self.untagged: list[str] = []
        self._stored = spool.store(self._values(source))
        self._tags = context.tags.assign(self._spellings, self._name_of, table.name)
        self.tags: list[Tag] = list(self._tags.values())
        self._values_read = 0
        if not self.tags:
            return
        if self.untagged and not context.is_export:
            context.warn(f"{table.name}: ignoring the signals {listing(map(quoted, self.untagged))}.")
        # One signal's stamps show the rate, whatever the jitter between devices.
        fullest = max(self._tags, key=self._counts.__getitem__)
        query = f"SELECT DISTINCT time FROM {self._stored} WHERE signal = {fullest} ORDER BY time"
        stamps = [time for (time,) in spool.ask(f"{query} LIMIT {LOOK_AHEAD_ROWS}")]
        self._refuse_coarse_stamps(fullest, stamps)
        self.clock = FrameClock(stamps, context.system.rate, table.name, may_skip=context.is_joined)
        [(earliest,)] = spool.ask(f"SELECT MIN(time) FROM {self._stored}")
        self.first_frame = self.clock.frame(earliest)

    @property
    def fraction_read(self) -> float:
        return self._values_read / self._counts.total()

    def _name_of(self, signal: int) -> str:
        return quoted(self._columns.spellings(self._names[signal])[0])

    def _values(self, source: Source) -> Iterator[tuple[float, int, float, int]]:
        table, context, columns = self._table, self._context, self._columns
        times = FrameTimes(
            source, table, context.tags.times, context.zone, is_export=True, series=columns.label
        )
        value_columns = columns.value_columns(times.columns)
        flags = [at for at, key in enumerate(table.keys) if key in FLAG_NAMES]
        if columns.value is None:  # there, `status` may be a STAT word and `q` a power
            flags = [at for at in flags if table.keys[at] not in ("status", "flags", "q")]
        qualities = [QualityColumn(table, at) for at in flags]
        wanted: dict[tuple[str, ...], list[tuple[int, int, Tag]]] = {}
        for row in table.rows(1 + max(*columns.labels, *value_columns, *times.columns, *flags)):
            label = columns.label(row)
            if label not in wanted:
                if len(wanted) == MAX_SIGNALS:
                    cause = f"there are more than {MAX_SIGNALS:,} signals"
                    raise InputError(table.place(row.line), cause, "Export only the PMUs' signals.")
                wanted[label] = list(self._new_signals(label, value_columns, source))
            if not wanted[label]:
                continue
            time = times.read(row)
            is_bad = any(quality.says_bad(row) for quality in qualities)
            if is_bad:
                what = "values of bad quality taken as missing"
                context.oddities.note(what, table.place(row.line), len(wanted[label]))
            for signal, column, tag in wanted[label]:
                read = state_reader(context.tags.signals, tag.slot)
                if is_bad:  # the cell may hold anything
                    value = math.nan
                else:
                    value = read(table, row, column) if read else table.number(row, column) * tag.scale
                self._counts[signal] += 1
                yield time, signal, value, row.line

    def _new_signals(
        self, label: tuple[str, ...], value_columns: list[int], source: Source
    ) -> Iterator[tuple[int, int, Tag]]:
        tags = self._context.tags
        for column in value_columns:
            names = self._columns.spellings((label, column))
            spellings = tags.qualified(names, source.stems)
            if found := tags.find(spellings):
                self._spellings[len(self._names)] = spellings
                self._names.append((label, column))
                yield len(self._names) - 1, column, found[1]
            elif len(self.untagged) < 10_000:
                self.untagged.append(names[0])

    def _refuse_coarse_stamps(self, signal: int, stamps: list[float]) -> None:
        rows = f"SELECT DISTINCT time, value FROM {self._stored} WHERE signal = {signal} AND value NOT NULL"
        [(values,)] = self._spool.ask(f"SELECT COUNT(*) FROM ({rows} AND time <= {stamps[-1]!r} + 1e-6)")
        if values > 2 * len(stamps):
            cause = f"{values:,} values of {self._name_of(signal)} share {len(stamps)} time stamps"
            raise InputError(self.name, cause, "Give the times to the millisecond or better.")

    def shares(self) -> Generator[Share, None, None]:
        slot_of = np.full(len(self._names), -1)
        slot_of[list(self._tags)] = [tag.slot for tag in self.tags]
        rows = self._spool.ask(f"SELECT time, signal, value, line FROM {self._stored} ORDER BY time, line")
        for frame, group in groupby(rows, lambda row: self.clock.frame(row[0])):
            stamps, signals, values, lines = np.array(list(group), float).T
            self._values_read += len(values)
            slots = slot_of[signals.astype(int)]
            kept = np.flatnonzero((slots >= 0) & ~np.isnan(values))
            kept = kept[np.argsort(slots[kept], kind="stable")]
            first_line, slots, values, lines = int(lines.min()), slots[kept], values[kept], lines[kept]
            place = partial(self._place, first_line, slots, lines.astype(int))
            time = self.clock.time(frame, float(stamps[0]))
            yield self._without_repeats(Share(frame, time, slots, values, place))

    def _place(self, first_line: int, slots: Ints, lines: Ints, slot: int | None) -> str:
        return self._table.place(first_line if slot is None else int(lines[slots == slot][-1]))

    def _without_repeats(self, share: Share) -> Share:
        """`slots` are sorted. The rows' order is no reason to believe one value rather than another."""
        slots, values, signals = share.slots, share.values, self._context.tags.signals
        again = np.flatnonzero(slots[1:] == slots[:-1]) + 1
        if not len(again):
            return share
        is_stat = (slots[again] >= signals.stats.start) & (slots[again] < signals.stats.stop)
        differing = signals.differ(slots[again], values[again], values[again - 1])
        values[np.isin(slots, slots[again][differing & is_stat])] = 1
        values[np.isin(slots, slots[again][differing & ~is_stat])] = np.nan
        for what, which in (
            ("repeated values left out", ~differing & ~is_stat),
            (
                "values taken as missing that differ from another of the same signal and time",
                differing & ~is_stat,
            ),
        ):
            if which.any():
                self._context.oddities.note(what, share.place(int(slots[again][which][0])), int(which.sum()))
        return share._replace(slots=np.delete(slots, again), values=np.delete(values, again))
