"""The CSV tables that a run writes. Each turns one frame's reports into rows."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from area_agent.report import Report
from gridhorizon.results.bus_order import BusOrder
from gridhorizon.results.findings import Finding, Suspect, findings, suspects
from state_estimators.protocol import QUALITY_NAMES, Quality
from topology.grid import Names
from topology.nodes import TieCurrents
from topology.system import Area, System
from user_files.spreadsheets import as_text

_QUALITY_NAMES = np.array(QUALITY_NAMES, object)
_BY_SEVERITY = np.array([Quality.OK, Quality.INFERRED, Quality.DEGRADED, Quality.UNOBSERVABLE, Quality.DEAD])
_SEVERITY = np.argsort(_BY_SEVERITY)


class Table(Protocol):
    header: str

    def __init__(self, system: System, areas: Sequence[Area]) -> None: ...

    def rows(self, reports: Sequence[Report]) -> str:
        """From one report for each of the areas, in their order."""
        ...


class _Rows:
    """Rows with fixed labels, formatted in one call: several times quicker than `csv.writer`."""

    def __init__(self, labels: Sequence[str], cells: str, names: Names | None) -> None:
        """`names`, (rows, columns), follow the cells."""
        endings = ["\n"] * len(labels)
        if names is not None:
            endings = [_text_rows([("", *map(as_text, row))]).replace("%", "%%") for row in names]
        # Area names hold no character that CSV or % would read.
        self._template = "".join(
            f"%s,{label},{cells}{end}" for label, end in zip(labels, endings, strict=True)
        )
        self._values = np.empty((len(labels), 1 + cells.count("%")), object)

    def format(self, time: float, columns: Iterable[np.ndarray]) -> str:
        self._values[:, 0] = f"{time:.6f}"
        for position, column in enumerate(columns, 1):
            self._values[:, position] = column
        return self._template % tuple(self._values.ravel().tolist())


class EstimateTable:
    header = "time,bus,area,vm_pu,va_deg,vm_std,va_std_deg,quality\n"

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._order = BusOrder(areas)
        labels = [f"{system.buses[row]},{_owner(system, row)}" for row in self._order.rows]
        names = None
        if system.grid.buses.name.any():
            self.header = self.header.replace("\n", ",name\n")
            names = system.grid.buses.name[self._order.rows, None]
        self._rows = _Rows(labels, "%.7f,%.6f,%.4g,%.4g,%s", names)

    def rows(self, reports: Sequence[Report]) -> str:
        state = self._order.join(reports)
        polar = np.abs(state.voltage), np.angle(state.voltage, deg=True)
        columns = (*polar, state.vm_std, state.va_std_deg, _QUALITY_NAMES[state.quality])
        return self._rows.format(reports[0].time, columns)


class FlowTable:
    """Power and current into every branch at both ends. A tie line is given by its from bus's area."""

    header = (
        "time,from_bus,to_bus,circuit,area,"
        "p_from_mw,q_from_mvar,i_from_pu,p_to_mw,q_to_mvar,i_to_pu,status,quality\n"
    )

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._areas, self._base_mva = areas, system.grid.base_mva
        rows = np.concatenate([area.branch_rows for area in areas])
        from_is_far = np.concatenate([a.grid.branches.ends[:, 0] >= a.own_count for a in areas])
        by_branch = np.lexsort((from_is_far, rows))
        self._chosen = by_branch[np.unique(rows[by_branch], return_index=True)[1]]
        rows = rows[self._chosen]
        starts, ends = system.grid.branches.ends[rows].T
        self._labels = (
            system.buses[starts],
            system.buses[ends],
            np.array([int(system.grid.end_names[row][0].partition("#")[2] or 1) for row in rows], np.int64),
            np.array([_owner(system, start) for start in starts], object),
        )
        labels = [",".join(map(str, label)) for label in zip(*self._labels, strict=True)]
        names = None
        if system.grid.buses.name.any():
            self.header = self.header.replace("\n", ",from_name,to_name\n")
            names = system.grid.buses.name[system.grid.branches.ends[rows]]
        self._rows = _Rows(labels, "%.4f,%.4f,%.6f,%.4f,%.4f,%.6f,%s,%s", names)
        self._names = () if names is None else tuple(names.T)
        self._ties = [TieCurrents(system, area) for area in areas]

    def rows(self, reports: Sequence[Report]) -> str:
        return self._rows.format(reports[0].time, self._values(reports))

    def columns(self, reports: Sequence[Report]) -> dict[str, np.ndarray]:
        """The same rows, unrounded."""
        times = np.full(len(self._chosen), reports[0].time)
        columns = (times, *self._labels, *self._values(reports), *self._names)
        return dict(zip(self.header.strip().split(","), columns, strict=True))

    def _values(self, reports: Sequence[Report]) -> tuple[np.ndarray, ...]:
        parts = [self._branches(*each) for each in zip(self._areas, self._ties, reports, strict=True)]
        voltage, current, closed, conducting, quality = (
            np.concatenate(column)[self._chosen] for column in zip(*parts, strict=True)
        )
        power = self._base_mva * voltage * current.conj() + 0.0
        status = np.where(conducting, "closed", np.where(closed, "suspected_open", "open"))
        ends = [part[:, end] for end in (0, 1) for part in (power.real, power.imag, np.abs(current))]
        return *ends, status, _QUALITY_NAMES[quality]

    @staticmethod
    def _branches(area: Area, ties: TieCurrents, report: Report) -> tuple[np.ndarray, ...]:
        ends = area.grid.branches.ends
        quality = np.zeros(area.grid.bus_count, np.uint8)
        quality[: area.own_count] = report.quality
        worst = _BY_SEVERITY[_SEVERITY[quality][ends].max(axis=1)]
        admittance = area.grid.admittance if report.branch_admittance is None else report.branch_admittance
        voltage, conducting, open_draw = (
            report.local_voltage[ends],
            report.conducting,
            area.grid.branches.open_draw,
        )
        current = np.einsum("bij,bj->bi", admittance, voltage) * conducting[:, None]
        ties.fill(current, report.local_voltage, conducting)
        if open_draw.any():
            current += open_draw * voltage * ~report.closed[:, None]
        worst[np.isnan(current[:, 0]) & (worst != Quality.DEAD)] = Quality.UNOBSERVABLE
        return voltage, current, report.closed, conducting, worst


class EventTable:
    header = ",".join(Finding._fields) + "\n"

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        pass

    def rows(self, reports: Sequence[Report]) -> str:
        return _text_rows((f"{time:.6f}", *map(as_text, rest)) for time, *rest in findings(reports))


class BadDataTable:
    header = ",".join(Suspect._fields) + "\n"

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._areas, self._rate = areas, system.rate

    def rows(self, reports: Sequence[Report]) -> str:
        found = suspects(reports, self._areas, self._rate)
        return _text_rows((f"{time:.6f}", *map(as_text, rest), f"{size:.2f}") for time, *rest, size in found)


def _owner(system: System, bus_row: int) -> str:
    return system.area_names[system.area_of_bus[bus_row]]


def _text_rows(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
