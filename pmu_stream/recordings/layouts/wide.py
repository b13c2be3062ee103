"""A table with a row for each frame and a column for each signal, in the order of time."""

from collections import Counter, deque
from collections.abc import Generator, Iterable, Mapping
from functools import partial
from itertools import islice

import numpy as np

from pmu_stream.recordings.frame_clock import FrameClock
from pmu_stream.recordings.layouts.flags import FLAG_NAMES, QUALITY_NAMES, QualityColumn, state_reader
from pmu_stream.recordings.layouts.own_columns import own_columns
from pmu_stream.recordings.layouts.part import Context, Share
from pmu_stream.recordings.layouts.sources import Source
from pmu_stream.recordings.layouts.times import FrameTimes
from pmu_stream.recordings.tags.table import Tag
from topology.grid import Floats
from user_files.errors import InputError
from user_files.tables import Row, Table

# So many rows that differ from the row before and share its frame, within so many rows, are no accident.
CROWDED_ROWS, CROWDED_WITHIN_ROWS = 15, 60


def tagged_columns(source: Source, table: Table, context: Context) -> dict[int, Tag]:
    tags = context.tags
    spellings = {at: tags.qualified([name], source.stems) for at, name in enumerate(table.columns) if name}
    return tags.assign(spellings, lambda at: f"column {at + 1}", table.place(table.header_line))


def signal_columns(source: Source, table: Table, context: Context, times: Iterable[int]) -> dict[int, Tag]:
    if context.is_export:
        return tagged_columns(source, table, context)
    understood = [at for at, key in enumerate(table.keys) if _is_quality(table, at, key)]
    return own_columns(table, context, {*times, *understood})


class WideTable:
    def __init__(self, source: Source, table: Table, context: Context) -> None:
        self.name, self._table, self._context = table.name, table, context
        times = FrameTimes(source, table, context.tags.times, context.zone, is_export=context.is_export)
        self._start = times.count_from_the_name(table) if context.is_export or context.is_joined else None
        tags = signal_columns(source, table, context, times.columns)
        self._columns = WideColumns(table, tags, context)
        self.tags = list(tags.values())

        needed = 1 + max(self._columns.last, *times.columns)
        self._rows = ((row, times.read(row)) for row in table.rows(needed))
        self._first = deque(islice(self._rows, len(table.first_rows)))
        if not self._first:
            raise InputError(table.name, "there are no frames below the header", "Export the data again.")
        self._refuse_coarse_stamps()
        stamps = [stamp for _, stamp in self._first]
        self.clock = FrameClock(stamps, context.system.rate, table.name, may_skip=context.is_joined)
        self.first_frame = self.clock.frame(stamps[0])

    @property
    def fraction_read(self) -> float | None:
        return self._table.fraction_read

    def shares(self) -> Generator[Share, None, None]:
        table, columns = self._table, self._columns
        if self._start:
            self._context.oddities.note("files whose times count from the date in their name", table.name)
        last_frame, last_row = -1, None
        crowded: deque[int] = deque(maxlen=CROWDED_ROWS)
        while stamped := self._first.popleft() if self._first else next(self._rows, None):
            row, stamp = stamped
            frame = self.clock.frame(stamp)
            if last_row is not None and frame < last_frame:
                back_s = (last_frame - frame) / self._context.system.rate
                cause = f"time goes backwards, by {back_s:.6g} s since line {last_row.line}"
                cure = (
                    "Sort the rows by time. If a local clock was put back, give times in UTC, or --timezone."
                )
                raise InputError(table.place(row.line), cause, cure)
            if last_row is not None and frame == last_frame:
                self._note_repeat(row, last_row, crowded)
                continue
            last_frame, last_row = frame, row
            place = partial(columns.place, row.line)
            yield Share(frame, self.clock.time(frame, stamp), columns.slots, columns.values(row), place)

    def _note_repeat(self, row: Row, kept: Row, crowded: deque[int]) -> None:
        place, note = self._table.place(row.line), self._context.oddities.note
        if np.array_equal(self._columns.as_written(row), self._columns.as_written(kept), equal_nan=True):
            note("repeated frames left out", place)
            return
        note("rows left out that repeat a frame's time with other values", place)
        crowded.append(row.line)
        if len(crowded) == CROWDED_ROWS and row.line - crowded[0] < CROWDED_WITHIN_ROWS:
            rate = self._context.system.rate
            cause = f"from here the rows come faster than the system's {rate} frames a second"
            cure = "Give one row a frame, with its time to the millisecond or better."
            raise InputError(self._table.place(crowded[0]), cause, cure)

    def _refuse_coarse_stamps(self) -> None:
        stamps = {stamp for _, stamp in self._first}
        if len(stamps) == len(self._first):
            return
        contents = {(stamp, self._columns.as_written(row).tobytes()) for row, stamp in self._first}
        if len(contents) - len(stamps) > max(1, len(contents) / 4):
            cause = f"the first {len(self._first)} rows share {len(stamps)} time stamps, with other values"
            cure = (
                "Give one row a frame, with its time to the millisecond or better. "
                "If a spreadsheet rounded the times, use the original file."
            )
            raise InputError(self._table.place(self._first[0][0].line), cause, cure)


class WideColumns:
    """Takes the tagged values out of a row: the plain numbers first, then STAT words and breakers."""

    def __init__(self, table: Table, tags: Mapping[int, Tag], context: Context) -> None:
        self._table, self._oddities = table, context.oddities
        readers = {at: state_reader(context.tags.signals, tag.slot) for at, tag in tags.items()}
        plain = [at for at, reader in readers.items() if not reader]
        span = range(plain[0], plain[-1] + 1) if plain else range(0)
        self._plain = span if len(span) == len(plain) else plain
        self._scales = np.array([tags[at].scale for at in plain])
        self._states: dict[int, list[int]] = {}  # a PMU may have several STAT columns
        for at in (at for at, reader in readers.items() if reader):
            self._states.setdefault(tags[at].slot, []).append(at)
        self._readers = {at: reader for at, reader in readers.items() if reader}
        self.slots = np.array([*(tags[at].slot for at in plain), *self._states], int)
        self._column_of = {tag.slot: at for at, tag in tags.items()}
        self._qualities = _quality_columns(table, tags, context.is_export)
        self.last = max([*tags, *(quality.column for quality, _ in self._qualities)])

    def place(self, line: int, slot: int | None) -> str:
        return self._table.place(line, None if slot is None else self._column_of.get(slot))

    def as_written(self, row: Row) -> Floats:
        return self._table.numbers(row, self._plain) if self._plain else np.empty(0)

    def values(self, row: Row) -> Floats:
        """In the order of `slots`; NaN where missing."""
        table = self._table
        bad = [(quality, judged) for quality, judged in self._qualities if quality.says_bad(row)]
        if bad:  # such a cell may hold anything, so it is not read
            blanked = {at for _, judged in bad for at in judged}
            place = table.place(row.line, bad[0][0].column)
            self._oddities.note("values of bad quality taken as missing", place, len(blanked))
            values = np.array([np.nan if at in blanked else table.number(row, at) for at in self._plain])
        else:
            blanked, values = set(), self.as_written(row)
        with np.errstate(over="ignore"):
            values *= self._scales
        if not self._states:
            return values
        states = (
            np.fmax.reduce([np.nan if at in blanked else self._readers[at](table, row, at) for at in columns])
            for columns in self._states.values()
        )
        return np.append(values, list(states))


def _judged_key(key: str) -> str | None:
    """What a quality column is about: `v_3_mag` for `v_3_mag_quality`, and nothing for `quality`."""
    if key in FLAG_NAMES:
        return ""
    head, _, tail = key.rpartition("_")
    return head if tail in QUALITY_NAMES else None


def _is_quality(table: Table, column: int, key: str) -> bool:
    """In the product's own layout, a column of remarks may have such a name too."""
    if _judged_key(key) is None:
        return False
    quality = QualityColumn(table, column)
    verdicts = [quality.judge(row) for row in table.first_rows]
    return None not in verdicts and False in verdicts


def _quality_columns(
    table: Table, tags: Mapping[int, Tag], is_export: bool
) -> list[tuple[QualityColumn, list[int]]]:
    """Each with the tagged columns that it judges: those that it names, the one before it, or all."""
    about = {
        at: judged
        for at, key in enumerate(table.keys)
        if at not in tags and (judged := _judged_key(key)) is not None
        if is_export or _is_quality(table, at, key)
    }
    by_key = {table.keys[at]: at for at in tags} if about else {}
    repeats = Counter(table.keys[at] for at in about)
    found = []
    for at, judged in about.items():
        key = table.keys[at]
        # Under another name it may be a reactive power, or a STAT word, which has to be tagged.
        is_sure = key.endswith("quality") or _is_quality(table, at, key)
        if judged in by_key and judged:
            columns = [by_key[judged]] * (is_sure or not key.endswith("_q"))
        elif judged:
            is_of_several = key.endswith("_quality")
            columns = (
                [other for other in tags if table.keys[other].startswith(f"{judged}_")]
                if is_of_several
                else []
            )
        elif repeats[key] > 1:
            columns = [at - 1] * (is_sure and at - 1 in tags)
        else:
            columns = list(tags) * is_sure
        if columns:
            found.append((QualityColumn(table, at), columns))
    return found
