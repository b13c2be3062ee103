"""The tables that a run writes. Each turns one frame's reports into CSV rows, or into columns."""

import csv
import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from area_agent.limits.flows import branch_currents
from area_agent.report import Report
from gridhorizon.results.bus_order import BusOrder
from gridhorizon.results.csv_lines import csv_lines
from gridhorizon.results.findings import Finding, Suspect, findings, suspects
from state_estimators.protocol import QUALITY_NAMES, Quality
from topology.grid import Floats
from topology.nodes import TieCurrents
from topology.system import Area, System
from user_files.parquet_output import EXACT, TEXT, WHOLE, Block, Words
from user_files.spreadsheets import as_text

_BY_SEVERITY = np.array([Quality.OK, Quality.INFERRED, Quality.DEGRADED, Quality.UNOBSERVABLE, Quality.DEAD])
_SEVERITY = np.argsort(_BY_SEVERITY)


class Table(ABC):
    """Its methods take one report for each of the areas, in their order."""

    is_periodic: ClassVar[bool]  # it has the same rows in every frame, so frames may be left out
    formats: Mapping[str, str]  # of each column

    @property
    def header(self) -> str:
        return ",".join(self.formats) + "\n"

    @abstractmethod
    def rows(self, reports: Sequence[Report]) -> str: ...

    @abstractmethod
    def block(self, reports: Sequence[Report]) -> Block: ...

    def columns(self, frames: Iterable[Sequence[Report]]) -> dict[str, NDArray[Any]]:
        """Of one frame or more."""
        parts = zip(self.formats, *map(self.block, frames), strict=True)
        return {name: np.concatenate([np.asarray(cells) for cells in column]) for name, *column in parts}


class _PeriodicTable(Table):
    """A row is the time, fixed labels, numbers, words from fixed lists, and fixed names."""

    is_periodic = True
    _NUMBERS: ClassVar[Mapping[str, str]]
    _WORDS: ClassVar[Mapping[str, Sequence[str]]]

    def __init__(self, labels: Mapping[str, NDArray[Any]], names: Mapping[str, NDArray[Any]]) -> None:
        self.formats = {
            "time": EXACT,
            **{name: WHOLE if cells.dtype.kind == "i" else TEXT for name, cells in labels.items()},
            **self._NUMBERS,
            **dict.fromkeys([*self._WORDS, *names], TEXT),
        }
        self._labels = [cells if cells.dtype.kind == "i" else Words.of(cells) for cells in labels.values()]
        self._names = [Words.of(cells) for cells in names.values()]
        # Area names hold no character that CSV would read.
        self._label_texts = [f",{','.join(map(str, row))}," for row in zip(*labels.values(), strict=True)]
        self._endings = [_text_rows([("", *map(as_text, row))]) for row in zip(*names.values(), strict=True)]
        self._endings = self._endings or ["\n"] * len(self._label_texts)
        phrases = [",".join(words) for words in product(*self._WORDS.values())]
        self._phrases = np.array(phrases, object).reshape([len(words) for words in self._WORDS.values()])

    @abstractmethod
    def _values(self, reports: Sequence[Report]) -> tuple[Sequence[Floats], tuple[NDArray[Any], ...]]:
        """The columns of numbers, and those of words as positions in their lists."""

    def rows(self, reports: Sequence[Report]) -> str:
        numbers, codes = self._values(reports)
        stamp, formats = f"{reports[0].time:.6f}", tuple(self._NUMBERS.values())
        words = self._phrases[codes].tolist()
        return csv_lines(stamp, self._label_texts, np.array(numbers).T.copy(), formats, words, self._endings)

    def block(self, reports: Sequence[Report]) -> Block:
        numbers, codes = self._values(reports)
        time = np.broadcast_to(reports[0].time, len(self._endings))
        return [time, *self._labels, *numbers, *map(Words, codes, self._WORDS.values()), *self._names]


class EstimateTable(_PeriodicTable):
    _NUMBERS: ClassVar = {"vm_pu": "%.7f", "va_deg": "%.6f", "vm_std": "%.4g", "va_std_deg": "%.4g"}
    _WORDS: ClassVar = {"quality": QUALITY_NAMES}

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._order = BusOrder(areas)
        rows, names = self._order.rows, system.grid.buses.name
        labels = {"bus": system.buses[rows], "area": _owners(system, rows)}
        super().__init__(labels, {"name": names[rows]} if names.any() else {})

    def _values(self, reports: Sequence[Report]) -> tuple[Sequence[Floats], tuple[NDArray[Any], ...]]:
        state = self._order.join(reports)
        polar = np.abs(state.voltage), np.angle(state.voltage, deg=True)
        return (*polar, state.vm_std, state.va_std_deg), (state.quality,)


class FlowTable(_PeriodicTable):
    """Power and current into every branch at both ends. A tie line is given by its from bus's area."""

    _NUMBERS: ClassVar = {
        **{"p_from_mw": "%.4f", "q_from_mvar": "%.4f", "i_from_pu": "%.6f"},
        **{"p_to_mw": "%.4f", "q_to_mvar": "%.4f", "i_to_pu": "%.6f"},
    }
    _WORDS: ClassVar = {"status": ("open", "suspected_open", "closed"), "quality": QUALITY_NAMES}

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._areas, self._base_mva = areas, system.grid.base_mva
        rows = np.concatenate([area.branch_rows for area in areas])
        from_is_far = np.concatenate([a.grid.branches.ends[:, 0] >= a.own_count for a in areas])
        by_branch = np.lexsort((from_is_far, rows))
        self._chosen = by_branch[np.unique(rows[by_branch], return_index=True)[1]]
        rows = rows[self._chosen]
        (start, end), names = system.grid.branches.ends[rows].T, system.grid.buses.name
        circuits = [int(system.grid.end_names[row][0].partition("#")[2] or 1) for row in rows]
        labels = {
            "from_bus": system.buses[start],
            "to_bus": system.buses[end],
            "circuit": np.array(circuits, np.int64),
            "area": _owners(system, start),
        }
        super().__init__(labels, {"from_name": names[start], "to_name": names[end]} if names.any() else {})
        self._ties = [TieCurrents(system, area) for area in areas]

    def _values(self, reports: Sequence[Report]) -> tuple[Sequence[Floats], tuple[NDArray[Any], ...]]:
        parts = [self._branches(*each) for each in zip(self._areas, self._ties, reports, strict=True)]
        voltage, current, closed, conducting, quality = (
            np.concatenate(column).take(self._chosen, axis=0) for column in zip(*parts, strict=True)
        )
        power = self._base_mva * voltage * current.conj() + 0.0
        ends = [part[:, end] for end in (0, 1) for part in (power.real, power.imag, np.abs(current))]
        return ends, (closed.astype(np.uint8) + conducting, quality)

    @staticmethod
    def _branches(area: Area, ties: TieCurrents, report: Report) -> tuple[np.ndarray, ...]:
        ends = area.grid.branches.ends
        quality = np.zeros(area.grid.bus_count, np.uint8)
        quality[: area.own_count] = report.quality
        worst = _BY_SEVERITY[np.maximum(*_SEVERITY[quality].take(ends).T)]
        current = branch_currents(area, ties, report)
        worst[np.isnan(current[:, 0]) & (worst != Quality.DEAD)] = Quality.UNOBSERVABLE
        return report.local_voltage.take(ends), current, report.closed, report.conducting, worst


class _FindingsTable(Table):
    is_periodic = False

    @abstractmethod
    def _found(self, reports: Sequence[Report]) -> Iterable[tuple[Any, ...]]: ...

    def block(self, reports: Sequence[Report]) -> Block:
        cells = np.array(list(self._found(reports)), object).reshape(-1, len(self.formats))
        columns = zip(cells.T, self.formats.values(), strict=True)
        return [column if kind == TEXT else column.astype(float) for column, kind in columns]


class EventTable(_FindingsTable):
    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self.formats = dict.fromkeys(Finding._fields, TEXT) | {"time": EXACT}

    def _found(self, reports: Sequence[Report]) -> Iterable[Finding]:
        return findings(reports)

    def rows(self, reports: Sequence[Report]) -> str:
        return _text_rows((f"{time:.6f}", *map(as_text, rest)) for time, *rest in self._found(reports))


class BadDataTable(_FindingsTable):
    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self._areas, self._rate = areas, system.rate
        self.formats = dict.fromkeys(Suspect._fields, TEXT) | {"time": EXACT, "residual_sigmas": "%.2f"}

    def _found(self, reports: Sequence[Report]) -> Iterable[Suspect]:
        return suspects(reports, self._areas, self._rate)

    def rows(self, reports: Sequence[Report]) -> str:
        found = self._found(reports)
        return _text_rows((f"{time:.6f}", *map(as_text, rest), f"{size:.2f}") for time, *rest, size in found)


def _owners(system: System, bus_rows: NDArray[Any]) -> NDArray[Any]:
    return np.array(system.area_names, object)[system.area_of_bus[bus_rows]]


def _text_rows(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
