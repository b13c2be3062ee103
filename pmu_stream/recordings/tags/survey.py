"""The signals that an export holds, each with what its file says of it and its first values."""

import heapq
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from pmu_stream.recordings.layouts.flags import FLAG_NAMES
from pmu_stream.recordings.layouts.long import MAX_SIGNALS, LongColumns
from pmu_stream.recordings.layouts.sources import Source
from pmu_stream.recordings.layouts.times import find_times
from user_files.errors import InputError
from user_files.tables import Row, Table

SURVEYED_FRAMES = 30
_DATE_IN_A_NAME = re.compile(r"\d{4}-?\d\d-?\d\d(?:[-_T .]?\d\d)*")
_DESCRIBING = ("unit", "units", "uom", "type", "signal_type", "description")


@dataclass(frozen=True)
class Surveyed:
    tag: str
    hints: tuple[str, ...]  # its type, unit and description, where the file has them
    values: dict[str, float] = field(default_factory=dict)  # by the time as it is written


def survey(sources: Sequence[Source], warn: Callable[[str], None]) -> list[Surveyed]:
    """In the files' order. Where files of different devices use the same names, tags get the file's stem."""
    groups: dict[str, tuple[Source, dict[str, Surveyed]]] = {}
    for source in sources:
        with source.open() as table:
            signals = _signals(table, source, warn)
        known = groups.setdefault(_DATE_IN_A_NAME.sub("*", source.stems[0]), (source, {}))[1]
        known |= {signal.tag: signal for signal in signals if signal.tag not in known}
    holders: dict[str, list[Source]] = {}
    for source, known in groups.values():
        for tag in known:
            holders.setdefault(tag, []).append(source)
    shared = max(holders.values(), key=len, default=[])
    by_device = len(shared) > 1 and _overlap(shared)
    found: dict[str, Surveyed] = {}
    for stem, (_, known) in groups.items():
        qualify = by_device and any(len(holders[tag]) > 1 for tag in known)
        for tag, signal in known.items():
            name = f"{stem}:{tag}" if qualify else tag
            found.setdefault(name, replace(signal, tag=name))
    return list(found.values())


def _signals(table: Table, source: Source, warn: Callable[[str], None]) -> list[Surveyed]:
    try:
        time_columns = find_times(table, {}, source.stems, is_export=True).columns
    except InputError:
        time_columns = []  # the trial reading of the draft says what is wrong
    if not table.first_rows:
        raise InputError(table.name, "there are no frames below the header", "Export the data again.")

    def when(row: Row) -> str:
        return " ".join(row.cells[at].strip().zfill(9) for at in time_columns) or f"{row.line:09}"

    long = LongColumns(table)
    if long and (
        long.value is not None or len(set(map(long.label, table.first_rows))) < len(table.first_rows)
    ):
        return _long_signals(table, long, time_columns, when)
    signals = []
    for at, name in enumerate(table.columns):
        if name and at not in time_columns and table.keys[at] != "quality":
            rows = table.first_rows[:SURVEYED_FRAMES]
            values = {when(row): value for row in rows if math.isfinite(value := _number(table, row, at))}
            signals.append(Surveyed(name, tuple(row.cells[at].strip() for row in table.headings), values))
    if len({signal.tag for signal in signals}) < len(signals):
        warn(f"{table.name}: some columns have the same name, so no tag can tell them apart. Rename them.")
    return signals


def _long_signals(
    table: Table, long: LongColumns, time_columns: list[int], when: Callable[[Row], str]
) -> list[Surveyed]:
    describing = [at for at, key in enumerate(table.keys) if key in _DESCRIBING]
    columns = [
        at
        for at in long.value_columns(time_columns)
        if table.keys[at] not in set(FLAG_NAMES) - {"status", "flags"}
    ]
    by_label: dict[tuple[str, ...], list[Surveyed]] = {}
    for row in table.rows(1 + max(0, *long.labels, *columns, *time_columns)):
        label, time = long.label(row), when(row)
        if label not in by_label:
            if len(by_label) == MAX_SIGNALS:
                break
            hints = tuple(row.cells[at].strip() for at in describing)
            by_label[label] = [Surveyed(long.spellings((label, at))[0], hints) for at in columns]
        for at, signal in zip(columns, by_label[label], strict=True):
            if math.isfinite(value := _number(table, row, at)):
                signal.values[time] = value
            if len(signal.values) > 4 * SURVEYED_FRAMES:  # the rows come in any order: keep the earliest
                for late in heapq.nlargest(3 * SURVEYED_FRAMES, signal.values):
                    del signal.values[late]
    return [signal for _, signals in sorted(by_label.items()) for signal in signals if signal.tag]


def _number(table: Table, row: Row, column: int) -> float:
    with suppress(ValueError):
        cell = row.cells[column].strip().lower()
        return int(cell[:12], 16) if cell.startswith("0x") else table.number(row, column)
    return math.nan


def _overlap(sources: Sequence[Source]) -> bool:
    """Whether some of these cover mostly the same time, as devices do and periods do not."""
    spans: list[tuple[float, float]] = []
    for source in sources:
        if not source.can_reopen:
            return True
        with source.open() as table:
            times = find_times(table, {}, source.stems, is_export=True)
            first, last = math.inf, -math.inf
            for time in map(times.read, table.rows(1 + max(times.columns))):
                first, last = min(first, time), max(last, time)
        for start, end in spans:
            if min(end, last) - max(start, first) >= 0.7 * min(end - start, last - first):
                return True
        spans.append((first, last))
    return False
