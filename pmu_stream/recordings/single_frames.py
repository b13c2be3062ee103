"""Labelled frames that come one at a time, read and checked as the rows of a wide table are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pmu_stream.recordings.checks import JUDGED_FRAMES, Units
from pmu_stream.recordings.layouts.own_columns import foreign
from pmu_stream.recordings.layouts.part import Context
from pmu_stream.recordings.layouts.sources import sources_of
from pmu_stream.recordings.layouts.wide import WideColumns, signal_columns
from pmu_stream.recordings.reading import choose_tags, warning_once
from pmu_stream.recordings.sampling import Sampler
from pmu_stream.sample import Sample
from topology.grid import Floats
from topology.system import System
from user_files.column_tables import row_in_memory
from user_files.tables import InMemory, TableSource
from user_files.time_column import TIME_NAMES

_MOST_LAYOUTS = 64


class FrameReader:
    """It cannot look ahead, so it judges the first frame alone, and then the first `JUDGED_FRAMES`."""

    def __init__(
        self,
        system: System,
        *,
        tags: TableSource | None,
        units: Units,
        lenient: bool,
        warn: Callable[[str], None],
    ) -> None:
        warn = warning_once(warn)
        self._context = Context(system, choose_tags(tags, system, units, warn), None, False, lenient, warn)
        self._sampler = Sampler(self._context, units)
        self._layouts: dict[tuple[str, ...], WideColumns] = {}
        self._first_frames: list[Floats] = []
        self._count = 0

    def read(self, time: float, frame: InMemory) -> Sample:
        """`frame` has one row. One that is refused leaves no trace."""
        line, values = self._count + 1, self._context.tags.signals.nothing.copy()
        if not frame.labels:
            return self._sampler.sample(time, values, lambda _: frame.name)
        columns = self._columns(frame)
        values[columns.slots] = columns.values(row_in_memory(line, frame.columns))
        place = partial(columns.place, line)
        self._sampler.blank_rejected(values, place)
        if len(self._first_frames) < JUDGED_FRAMES and self._sampler.has_phasors(values):
            frames = [*self._first_frames, values.copy()]
            if len(frames) in (1, JUDGED_FRAMES):
                self._sampler.judge(frames, frame.name)
            self._first_frames = frames
        self._count = line
        return self._sampler.sample(time, values, place)

    def report_oddities(self) -> None:
        self._context.oddities.report(self._context.warn)

    def _columns(self, frame: InMemory) -> WideColumns:
        context, labels = self._context, tuple(frame.labels)
        if labels not in self._layouts:
            if len(self._layouts) == _MOST_LAYOUTS:
                self._layouts.clear()
            (source,) = sources_of([frame], (), context.warn)
            with source.open() as table:
                times = [at for name in TIME_NAMES if (at := table.find(name)) is not None]
                # Once a frame has shown the names, a later one may lack any of them.
                later = replace(context, is_joined=self._count > 0)
                if not (tags := signal_columns(source, table, later, times)):
                    raise foreign(frame.name, context.system)
                self._layouts[labels] = WideColumns(table, tags, context)
        return self._layouts[labels]
