"""From result files, in any order and each known by its header, to a `Review`."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from area_agent.calibration.file import looks_like_calibrations
from area_agent.calibration.shared import calibration_note
from area_agent.limits.flows import FLOW_STD, LOADING, P_FROM
from coordinator_free_net.messages import EventNote
from gridhorizon.commands.progress import progress_bar
from gridhorizon.dashboard.calibration import MOST_ERRORS
from gridhorizon.dashboard.documents import ANGLE, LARGEST_VALUE, MAGNITUDE, wrapped
from gridhorizon.dashboard.review.store import FrameStore
from gridhorizon.dashboard.review.timeline import Review
from gridhorizon.results.calibration_table import error_rows, open_calibrations
from gridhorizon.results.findings import Finding, Suspect
from gridhorizon.results.plotting.flows import FLOW_COLUMNS
from gridhorizon.results.voltage_tables import TRUTH_COLUMNS, VoltageFrame, frames_of, voltages_of
from pmu_stream.sample import frame_number
from state_estimators.protocol import QUALITY_NAMES, Quality
from topology.grid import Floats
from topology.system import System
from user_files.errors import InputError, listing
from user_files.spreadsheets import from_text
from user_files.tables import Row, Table, open_table, quoted
from user_files.time_column import TimeColumn

MOST_EVENT_ROWS = 1_000_000
_KNOWN_COLUMNS = (*TRUTH_COLUMNS, *FLOW_COLUMNS, *Finding._fields, *Suspect._fields)
_QUALITIES = {name: float(value) for value, name in enumerate(QUALITY_NAMES)}
_STATUSES = {"closed": 0.0, "open": 1.0, "suspected_open": 1.0}
_OTHER_SYSTEM = "Give the system file that the results were made with."


@contextmanager
def open_results(system: System, paths: Sequence[Path]) -> Iterator[Review]:
    paths = list(dict.fromkeys(paths))
    calibrations = [path for path in paths if looks_like_calibrations(path)]
    rows = error_rows([open_calibrations(path) for path in calibrations])
    of_areas = {area: [r for r in rows if r.entry.area == area] for area in {r.entry.area for r in rows}}
    with tempfile.TemporaryFile() as file:
        reader = _Reader(system, FrameStore(system.grid, file))
        with progress_bar("Reading", len(paths)) as show:
            for done, path in enumerate(paths):
                if path not in calibrations:
                    with open_table(path, _KNOWN_COLUMNS, warn=_warn) as table:
                        for _ in reader.read(table):
                            show(done + (table.fraction_read or 0))
        if not reader.has_estimates:
            raise InputError(
                listing(paths), "there are no estimates here", "Name the file that -o wrote too."
            )
        notes = {area: calibration_note(own, MOST_ERRORS) for area, own in of_areas.items()}
        yield Review(system, reader.store, sorted(reader.events, key=lambda event: event[1].time), notes)


class _Reader:
    def __init__(self, system: System, store: FrameStore) -> None:
        self._system, self.store = system, store
        self.events: dict[tuple[str, EventNote], None] = {}
        self.has_estimates = False

    def read(self, table: Table) -> Iterator[None]:
        """Yields now and then, to show progress by."""
        if table.find(FLOW_COLUMNS[0]) is not None:
            for time, rows in frames_of(table):
                self._take_flows(table, time, rows)
                yield
        elif table.find("kind") is not None:
            self._take_events(table)
        elif table.find("residual_sigmas") is not None:
            _warn(f"{table.name} lists bad data, which the page does not show")
        else:
            for frame in voltages_of(table):
                self._take_voltages(table, frame)
                yield

    def _frame(self, table: Table, time: float) -> int:
        rate = self._system.rate
        if not abs(time) < 1e11:
            raise InputError(table.name, f"the time {time:g} is out of range", "Give UNIX seconds.")
        return frame_number(time, rate)

    def _take_voltages(self, table: Table, frame: VoltageFrame) -> None:
        position, count = self._system.grid.position, len(frame.buses)
        try:
            rows = [position[bus] for bus in frame.buses.tolist()]
        except KeyError as error:
            raise InputError(table.name, f"the system has no bus {error}", _OTHER_SYSTEM) from None
        quality = _coded(table, "quality", frame.quality or ["ok"] * count, _QUALITIES)
        deviations = (np.full(count, np.nan) if s is None else s for s in (frame.vm_std, frame.va_std_deg))
        values = np.array([frame.vm_pu, frame.va_deg, *deviations, quality]).clip(
            -LARGEST_VALUE, LARGEST_VALUE
        )
        known = np.isfinite(frame.vm_pu + frame.va_deg + quality)
        values, rows = values[:, known], np.array(rows)[known].tolist()
        with self.store.changing(self._frame(table, frame.time)) as stored:
            change = values - stored.values[:, rows]
            differs = (np.abs(change[MAGNITUDE]) > 1e-5) | (np.abs(wrapped(change[ANGLE])) > 1e-3)
            if differs.any():
                bus = frame.buses[known][differs.argmax()]
                cause = f"bus {bus} already has another value in the frame at {frame.time:.3f}"
                cure = f"Give the files of one run, at the system's {self._system.rate} frames a second."
                raise InputError(table.name, cause, cure)
            stored.values[:, rows] = values
        self.has_estimates |= bool(rows)

    def _take_flows(self, table: Table, time: float, rows: list[Row]) -> None:
        grid = self._system.grid

        def optional(name: str, default: float) -> Floats:
            at = table.find(name)
            return np.full(len(rows), default) if at is None else table.numbers_down(rows, at)

        def coded(name: str, codes: dict[str, float]) -> Floats:
            at = table.find(name)
            return _coded(table, name, ["" if at is None else row.cells[at] for row in rows], codes)

        starts, ends, *power = (table.numbers_down(rows, table.column(name)) for name in FLOW_COLUMNS)
        branches = []
        for row, start, end, circuit in zip(rows, starts, ends, optional("circuit", 1), strict=True):
            name = f"{start:.0f}-{end:.0f}" + f"#{circuit:.0f}" * bool(circuit > 1)
            branch, seen_from = grid.branch_end.get(name, (0, 1))
            if seen_from:
                raise InputError(table.place(row.line), f"the system has no branch {name}", _OTHER_SYSTEM)
            branches.append(branch)
        current = np.maximum(optional("i_from_pu", np.nan), optional("i_to_pu", np.nan))
        flows = np.array([*power, 100 * current / grid.branches.rating[branches]])
        known = np.isfinite(flows[:LOADING]).all(axis=0) & (
            coded("quality", _QUALITIES) != Quality.UNOBSERVABLE
        )
        with self.store.changing(self._frame(table, time)) as stored:
            # Where both areas give a tie line, the first file's flow counts.
            taken = known & np.isnan(stored.flows[P_FROM, branches])
            stored.flows[:FLOW_STD, np.array(branches)[taken]] = flows[:, taken].clip(
                -LARGEST_VALUE, LARGEST_VALUE
            )
            stored.opened[branches] = np.fmax(stored.opened[branches], coded("status", _STATUSES))

    def _take_events(self, table: Table) -> None:
        times, columns = TimeColumn(table), [table.column(name) for name in Finding._fields[1:]]
        for row in table.rows():
            area, kind, subject, detail = (from_text(row.cells[at].strip()) for at in columns)
            self._frame(table, time := times.read(row))
            self.events[area, EventNote(time, kind.lower(), subject, detail)] = None
            if len(self.events) > MOST_EVENT_ROWS:
                cause = f"there are more than {MOST_EVENT_ROWS:,} events"
                raise InputError(table.place(row.line), cause, "Give the files of a shorter period.")


def _coded(table: Table, column: str, cells: Sequence[str], codes: dict[str, float]) -> Floats:
    """NaN for an empty cell."""
    meanings = {cell: codes.get(cell.strip().lower(), np.nan) for cell in set(cells)}
    for cell in (cell for cell, code in meanings.items() if np.isnan(code) and cell.strip()):
        raise InputError(table.name, f"{quoted(cell)} is no {column}", f"Write one of {listing(codes)}.")
    return np.array([meanings[cell] for cell in cells])


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)
