"""Reading a recording as a stream of samples, in memory that does not grow with its length."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

import numpy as np

from pmu_stream.recordings.checks import JUDGED_FRAMES, Units
from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.join import Join, JoinedFrame
from pmu_stream.recordings.layouts.part import Context
from pmu_stream.recordings.layouts.sources import sources_of
from pmu_stream.recordings.sampling import Sampler
from pmu_stream.recordings.tags.table import Tags, own_tags, read_tags
from pmu_stream.sample import Sample
from topology.grid import Floats
from topology.system import System
from user_files.errors import InputError, listing, suggestion
from user_files.output import STANDARD_STREAM
from user_files.tables import LOOK_AHEAD_ROWS, TableSource
from user_files.time_zones import find_zone

__all__ = ["Recording", "Units", "choose_tags", "open_recording", "open_tables", "warning_once"]


class Recording:
    """An iterable, once, of a whole system's samples with rising frame numbers. There may be gaps."""

    def __init__(self, join: Join, context: Context, units: Units) -> None:
        self._join, self._sampler, self._note = join, Sampler(context, units), context.oddities.note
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
            frame = self._ahead.popleft()
            sample = self._sampler.sample(frame.time, frame.values, frame.place)
            count, measured = count + 1, measured or not np.isnan(sample.phasors).all()
            yield sample
        if count and not measured:
            raise InputError(self._name, "no row holds a phasor", "Export the data again.")

    def _read_ahead(self) -> bool:
        if frame := next(self._frames, None):
            self._ahead.append(frame)
        return frame is not None

    def _screened(self, frames: Iterator[JoinedFrame]) -> Iterator[JoinedFrame]:
        last = None
        for frame in frames:
            if last is not None and frame.number > last + 1:
                self._note("frames missing", frame.place(), frame.number - last - 1)
            last = frame.number
            self._sampler.blank_rejected(frame.values, frame.place)
            yield frame

    def _judge_next_frames(self) -> None:
        """Each file's first frames, together with what the other files have at that time."""
        frames: list[Floats] = []
        for at in range(LOOK_AHEAD_ROWS):
            if len(frames) == JUDGED_FRAMES or (at == len(self._ahead) and not self._read_ahead()):
                break
            if self._sampler.has_phasors(self._ahead[at].values):
                frames.append(self._ahead[at].values)
        if frames:
            self._sampler.judge(frames, listing(self._ahead[0].begun, 3))


def open_recording(
    files: Path | RecordingFiles,
    system: System,
    *,
    units: Units = "pu",
    lenient: bool = False,
    warn: Callable[[str], None],
) -> AbstractContextManager[Recording]:
    files = files if isinstance(files, RecordingFiles) else RecordingFiles((files,))
    return open_tables(
        files.paths, system, tags=files.tags, timezone=files.timezone, units=units, lenient=lenient, warn=warn
    )


@contextmanager
def open_tables(
    tables: Sequence[TableSource],
    system: System,
    *,
    tags: TableSource | None,
    timezone: str | None,
    units: Units,
    lenient: bool,
    warn: Callable[[str], None],
) -> Iterator[Recording]:
    """Check the headers and the first frames at once. Oddities in the rows are summed up on leaving.

    With `lenient`, a few reversed or mis-scaled channels get only a warning: the estimator will judge them.
    """
    if tags == STANDARD_STREAM and STANDARD_STREAM in tables:
        raise InputError("--tags -", "the recording already comes from standard input", "Name a file.")
    warn = warning_once(warn)
    chosen = choose_tags(tags, system, units, warn)
    sources = sources_of(tables, chosen.header_names, warn)
    zone = None if timezone is None else find_zone(timezone)
    context = Context(system, chosen, zone, len(sources) > 1, lenient, warn)
    with ExitStack() as stack:
        yield Recording(Join(sources, context, stack), context, units)
    context.oddities.report(warn)


def choose_tags(path: TableSource | None, system: System, units: Units, warn: Callable[[str], None]) -> Tags:
    if units not in ("pu", "si"):
        raise InputError("--units", f"there are no units '{units}'", suggestion(units, ("pu", "si")))
    if path and units == "si":
        warn(f"--units has no effect: {path} gives each signal's unit.")
    return read_tags(path, system, warn) if path else own_tags(system, is_si=units == "si")


def warning_once(warn: Callable[[str], None]) -> Callable[[str], None]:
    """A table may be opened twice."""
    said: set[str] = set()

    def warn_once(text: str) -> None:
        if text not in said:
            said.add(text)
            warn(text)

    return warn_once
