"""Reading a recording as a stream of samples, in memory that does not grow with its length."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pmu_stream.recordings.checks import JUDGED_FRAMES, Units, check_against_network, check_scale
from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.join import Join, JoinedFrame
from pmu_stream.recordings.layouts.part import Context
from pmu_stream.recordings.layouts.sources import Source, sources_of
from pmu_stream.recordings.tags.checks import check_phase_order, check_tagged_units
from pmu_stream.recordings.tags.table import Tags, own_tags, read_tags
from pmu_stream.sample import Sample
from topology.grid import Floats
from topology.system import System
from user_files.column_tables import table_in_memory
from user_files.errors import InputError, listing, suggestion
from user_files.output import STANDARD_STREAM
from user_files.tables import LOOK_AHEAD_ROWS
from user_files.time_zones import find_zone

__all__ = ["Recording", "Units", "open_columns", "open_recording"]


class Recording:
    """An iterable, once, of a whole system's samples with rising frame numbers. There may be gaps."""

    def __init__(self, join: Join, context: Context, units: Units) -> None:
        self._join, self._context, self._units = join, context, units
        self._signals, self._note = context.tags.signals, context.oddities.note
        self._frames = self._screened(join.frames())
        self._ahead = deque([next(self._frames)])
        self._name = listing(self._ahead[0].begun, 3)
        self._judge_next_frames()

    @property
    def fraction_read(self) -> float | None:
        """How much of the files has been read; None for a pipe."""
        return self._join.fraction_read

    def __iter__(self) -> Iterator[Sample]:
        count, measured = 0, False
        while self._ahead or self._read_ahead():
            if count and self._ahead[0].begun:
                self._judge_next_frames()
            sample = self._sample(self._ahead.popleft())
            count, measured = count + 1, measured or not np.isnan(sample.phasors).all()
            yield sample
        if count and not measured:
            raise InputError(self._name, "no row holds a phasor", "Export the data again.")

    def _read_ahead(self) -> bool:
        if frame := next(self._frames, None):
            self._ahead.append(frame)
        return frame is not None

    def _screened(self, frames: Iterator[JoinedFrame]) -> Iterator[JoinedFrame]:
        """Without the PMUs that say themselves, or whose concentrator says, that they have no data."""
        signals, last = self._signals, None
        for frame in frames:
            if last is not None and frame.number > last + 1:
                self._note("frames missing", frame.place(), frame.number - last - 1)
            last = frame.number
            for find, first_slot, what in (
                (signals.flagged, signals.stats.start, "frames of a PMU that its STAT rejects"),
                (signals.dropped_out, signals.hertz.start, "frames of a PMU that are all zeros"),
            ):
                pmus = find(frame.values)
                if pmus.any():
                    place = frame.place(first_slot + int(pmus.argmax()))
                    self._note(f"{what} taken as missing", place, int(pmus.sum()))
                    frame.values[signals.slots_of(pmus)] = np.nan
            yield frame

    def _judge_next_frames(self) -> None:
        """Each file's first frames, together with what the other files have at that time."""
        context, signals, system = self._context, self._signals, self._context.system
        frames: list[Floats] = []
        for at in range(LOOK_AHEAD_ROWS):
            if len(frames) == JUDGED_FRAMES or (at == len(self._ahead) and not self._read_ahead()):
                break
            if not np.isnan(signals.polar(self._ahead[at].values)[0]).all():
                frames.append(self._ahead[at].values)
        if not frames:
            return
        place = listing(self._ahead[0].begun, 3)
        magnitudes = np.array([signals.polar(values)[0] for values in frames])
        possible = [np.where(signals.impossible(values), np.nan, values) for values in frames]
        if tags := context.tags.path:
            check_phase_order(system, [signals.rotating_backwards(values) for values in frames], place, tags)
            check_tagged_units(system, magnitudes, place, tags, context.warn, lenient=context.is_lenient)
        else:
            check_scale(system, magnitudes, self._units, place, context.warn)
        magnitudes, angles = np.array([signals.polar(values) for values in possible]).swapaxes(0, 1)
        check_against_network(
            system, magnitudes, angles, place, context.warn, tags, lenient=context.is_lenient
        )

    def _sample(self, frame: JoinedFrame) -> Sample:
        signals, values = self._signals, frame.values
        absurd = signals.impossible(values)
        if absurd.any():
            self._note(
                "impossible values taken as missing", frame.place(int(absurd.argmax())), int(absurd.sum())
            )
            values[absurd] = np.nan
        magnitudes, angles = signals.polar(values)
        phasors = magnitudes * np.exp(angles * (1j * np.pi / 180))
        return Sample(frame.time, phasors, values[signals.hertz].copy(), signals.breaker_states(values))


@contextmanager
def open_recording(
    files: Path | RecordingFiles,
    system: System,
    *,
    units: Units = "pu",
    lenient: bool = False,
    warn: Callable[[str], None],
) -> Iterator[Recording]:
    """Check the headers and the first frames at once. Oddities in the rows are summed up on leaving.

    With `lenient`, a few reversed or mis-scaled channels get only a warning: the estimator will judge them.
    """
    files = files if isinstance(files, RecordingFiles) else RecordingFiles((files,))
    if files.tags == STANDARD_STREAM and STANDARD_STREAM in files.paths:
        raise InputError("--tags -", "the recording already comes from standard input", "Name a file.")
    warn = _once(warn)
    tags = _tags(files.tags, system, units, warn)
    sources = sources_of(files.paths, tags.header_names, warn)
    with _opened(sources, system, tags, units, files.timezone, lenient, warn) as recording:
        yield recording


@contextmanager
def open_columns(
    columns: Iterable[tuple[object, ArrayLike]],
    system: System,
    *,
    name: str = "the table",
    units: Units = "pu",
    tags: Path | None = None,
    timezone: str | None = None,
    lenient: bool = False,
    warn: Callable[[str], None],
) -> Iterator[Recording]:
    """A table in memory, read by its labels and checked as a file is. `columns` is as `DataFrame.items()`.

    A column of complex numbers labelled `V3` stands for `V3.mag` and `V3.ang`. The time must be a column.
    """
    labels: list[str] = []
    arrays: list[NDArray[Any]] = []
    for label, column in columns:
        values = np.asarray(column)
        if isinstance(column, np.ma.MaskedArray):
            values = np.where(
                column.mask, np.nan, values if values.dtype.kind in "biufc" else values.astype(object)
            )
        is_complex = values.dtype.kind == "c"
        labels += [f"{label}.mag", f"{label}.ang"] if is_complex else ["" if label is None else str(label)]
        arrays += [np.abs(values), np.angle(values, deg=True)] if is_complex else [values]
    warn = _once(warn)
    source = Source(lambda: nullcontext(table_in_memory(name, labels, arrays)))
    with _opened(
        [source], system, _tags(tags, system, units, warn), units, timezone, lenient, warn
    ) as recording:
        yield recording


def _tags(path: Path | None, system: System, units: Units, warn: Callable[[str], None]) -> Tags:
    if units not in ("pu", "si"):
        raise InputError("--units", f"there are no units '{units}'", suggestion(units, ("pu", "si")))
    if path and units == "si":
        warn(f"--units has no effect: {path} gives each signal's unit.")
    return read_tags(path, system, warn) if path else own_tags(system, is_si=units == "si")


@contextmanager
def _opened(
    sources: Sequence[Source],
    system: System,
    tags: Tags,
    units: Units,
    timezone: str | None,
    lenient: bool,
    warn: Callable[[str], None],
) -> Iterator[Recording]:
    zone = None if timezone is None else find_zone(timezone)
    context = Context(system, tags, zone, len(sources) > 1, lenient, warn)
    with ExitStack() as stack:
        yield Recording(Join(sources, context, stack), context, units)
    context.oddities.report(warn)


def _once(warn: Callable[[str], None]) -> Callable[[str], None]:
    """A table may be opened twice."""
    said: set[str] = set()

    def warn_once(text: str) -> None:
        if text not in said:
            said.add(text)
            warn(text)

    return warn_once
