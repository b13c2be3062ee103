"""Reading a recording as a stream of samples, in memory that does not grow with its length."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from pmu_stream.recordings.checks import JUDGED_FRAMES, Units, check_against_network, check_scale
from pmu_stream.recordings.columns import RecordingColumns, expected_names
from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.frame_clock import FrameClock
from pmu_stream.sample import Sample
from topology.channels import channel_bases
from topology.grid import Floats
from topology.system import System
from user_files.errors import InputError, listing, suggestion
from user_files.tables import Row, Table, open_table
from user_files.time_column import TimeColumn

__all__ = ["Recording", "Units", "open_recording"]

# Beyond these a cell holds no measurement, however bad, but a marker such as -9999 or 3.4e38.
LARGEST_VOLTAGE_PU = 10.0
LARGEST_CURRENT_PU = 1e4
LOWEST_MAGNITUDE_PU = -0.1  # noise added to a magnitude of zero can make it negative
LARGEST_ANGLE_DEG = 1e9  # unwrapped angles grow without end
FREQUENCY_BAND = 0.25  # of the nominal frequency, either way
# So many rows that differ from the row before and share its frame, within so many rows, are no accident.
CROWDED_ROWS, CROWDED_WITHIN_ROWS = 15, 60


class Recording:
    """An iterable, once, of a whole system's samples with rising frame numbers. There may be gaps."""

    def __init__(self, table: Table, system: System, units: Units, warn: Callable[[str], None]) -> None:
        self._table, self._system, self._warn = table, system, warn
        self._times = TimeColumn(table)
        self._columns = RecordingColumns(table, system, self._times.columns, warn)
        self._phasor_cells = 2 * len(system.channels)
        self._bases = _si_bases(system) if units == "si" else None
        self._lowest, self._highest = _limits(system)
        self._oddities: Counter[str] = Counter()
        self._first_places: dict[str, str] = {}

        self._rows = ((row, self._times.read(row)) for row in table.rows(self._columns.cells_needed))
        self._first = deque(islice(self._rows, len(table.first_rows)))
        if not self._first:
            raise InputError(table.name, "there are no frames below the header", "Export the data again.")
        self._refuse_coarse_stamps()
        self._clock = FrameClock([stamp for _, stamp in self._first], system.rate, table.name)
        self._judge_first_frames(units)

    @property
    def fraction_read(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return self._table.fraction_read

    def __iter__(self) -> Iterator[Sample]:
        last_frame, last_row = -1, None
        crowded: deque[int] = deque(maxlen=CROWDED_ROWS)
        measured = False
        while stamped := self._first.popleft() if self._first else next(self._rows, None):
            row, stamp = stamped
            frame = self._clock.frame(stamp)
            if last_row is not None and frame != last_frame + 1:
                if frame < last_frame:
                    back_s = (last_frame - frame) / self._system.rate
                    cause = f"time goes backwards, by {back_s:.6g} s since line {last_row.line}"
                    cure = "Sort the rows by time. If a local clock was put back, give times in UTC."
                    raise InputError(self._table.place(row.line), cause, cure)
                if frame == last_frame:
                    self._note_repeat(row, last_row, crowded)
                    continue
                self._note("frames missing", self._table.place(row.line), frame - last_frame - 1)
            last_frame, last_row = frame, row
            sample = self._sample(row, self._clock.time(frame, stamp))
            measured = measured or not np.isnan(sample.phasors).all()
            yield sample
        if last_row is not None and not measured:
            raise InputError(self._table.name, "no row holds a phasor", "Export the data again.")

    def _report(self) -> None:
        for what, count in self._oddities.items():
            self._warn(f"{self._first_places[what]}: {what} ({count:,} in all, the first here).")

    def _note(self, what: str, place: str, count: int = 1) -> None:
        self._oddities[what] += count
        self._first_places.setdefault(what, place)

    def _note_repeat(self, row: Row, kept: Row, crowded: deque[int]) -> None:
        place = self._table.place(row.line)
        if np.array_equal(self._columns.values(row), self._columns.values(kept), equal_nan=True):
            self._note("repeated frames left out", place)
            return
        self._note("rows left out that repeat a frame's time with other values", place)
        crowded.append(row.line)
        if len(crowded) == CROWDED_ROWS and row.line - crowded[0] < CROWDED_WITHIN_ROWS:
            cause = f"from here the rows come faster than the system's {self._system.rate} frames a second"
            cure = "Give one row a frame, with its time to the millisecond or better."
            raise InputError(self._table.place(crowded[0]), cause, cure)

    def _refuse_coarse_stamps(self) -> None:
        contents = {(stamp, tuple(row.cells)) for row, stamp in self._first}
        stamps = {stamp for stamp, _ in contents}
        if len(contents) - len(stamps) > max(1, len(contents) / 4):
            cause = f"the first {len(self._first)} rows share {len(stamps)} time stamps, with other values"
            cure = (
                "Give one row a frame, with its time to the millisecond or better. "
                "If a spreadsheet rounded the times, use the original file."
            )
            raise InputError(self._table.place(self._first[0][0].line), cause, cure)

    def _judge_first_frames(self, units: Units) -> None:
        frames = []
        for row, _ in self._first:
            values = self._values(row)
            if not np.isnan(values[: self._phasor_cells]).all():
                frames.append(values)
            if len(frames) == JUDGED_FRAMES:
                break
        if not frames:
            return
        system, place, cells = self._system, self._table.name, self._phasor_cells
        stacked = np.array(frames)
        check_scale(system, stacked[:, :cells:2], units, place, self._warn)
        stacked[(stacked < self._lowest) | (stacked > self._highest)] = np.nan
        check_against_network(system, stacked[:, :cells:2], stacked[:, 1:cells:2], place, self._warn)

    def _values(self, row: Row) -> Floats:
        values = self._columns.values(row)
        if self._bases is not None:
            values[: self._phasor_cells : 2] /= self._bases
        return values

    def _sample(self, row: Row, time: float) -> Sample:
        values, cells = self._values(row), self._phasor_cells
        absurd = (values < self._lowest) | (values > self._highest)
        if absurd.any():
            first = self._columns.names[absurd.argmax()]
            place = f"{self._table.place(row.line)}, column '{first}'"
            self._note("impossible values taken as missing", place, int(absurd.sum()))
            values[absurd] = np.nan
        phasors = values[:cells:2] * np.exp(values[1:cells:2] * (1j * np.pi / 180))
        return Sample(time, phasors, values[cells:].copy(), self._columns.breakers(row))


def _si_bases(system: System) -> Floats:
    bases = channel_bases(system.grid, system.channels)
    if np.isnan(bases).any():
        buses = dict.fromkeys(system.channels[row].bus for row in np.flatnonzero(np.isnan(bases)))
        cause = f"volts and amperes need a base kV, and the case gives none at bus {listing(buses)}"
        cure = "Add `base_kv = 138` to the system file, or one for each bus: `base_kv = {1 = 138, 2 = 69}`."
        raise InputError(system.path, cause, cure)
    return bases


def _limits(system: System) -> tuple[Floats, Floats]:
    """The lowest and the highest possible value of each cell, in the order of `value_names`."""
    limits = []
    for channel in system.channels:
        largest = LARGEST_VOLTAGE_PU if channel.is_voltage else LARGEST_CURRENT_PU
        limits += [(LOWEST_MAGNITUDE_PU, largest), (-LARGEST_ANGLE_DEG, LARGEST_ANGLE_DEG)]
    band_hz = FREQUENCY_BAND * system.frequency
    limits += [(system.frequency - band_hz, system.frequency + band_hz)] * len(system.pmus)
    lowest, highest = np.array(limits).T.copy()
    return lowest, highest


@contextmanager
def open_recording(
    path: Path | RecordingFiles, system: System, *, units: Units = "pu", warn: Callable[[str], None]
) -> Iterator[Recording]:
    """Check the header and the first frames at once. Oddities in the rows are summed up on leaving."""
    if units not in ("pu", "si"):
        raise InputError("--units", f"there are no units '{units}'", suggestion(units, ("pu", "si")))
    with open_table(
        path if isinstance(path, Path) else path.paths[0], expected_names(system), warn=warn
    ) as table:
        recording = Recording(table, system, units, warn)
        yield recording
        recording._report()
