"""The demo's running scores, and the table that shows them."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from area_agent.report import Report
from gridhorizon.launcher import notes
from gridhorizon.launcher.cluster import Cluster
from gridhorizon.results.findings import Finding, findings
from topology.grid import Complexes
from topology.system import Area

_TRUTHS_KEPT = 1000


def rms_error(estimate: Complexes, truth: Complexes) -> float:
    """Over all real and imaginary parts, in thousandths of a per unit: one frame's term of the AMSE."""
    return 1e3 * float(np.sqrt(np.mean(np.abs(estimate - truth) ** 2) / 2))


@dataclass
class Score:
    """One method's errors over the whole grid."""

    errors: list[float] = field(default_factory=list)  # one a frame

    def add(self, areas: Sequence[Area], reports: Sequence[Report], truth: Complexes) -> None:
        rows = np.concatenate([area.bus_rows for area in areas])
        self.errors.append(rms_error(np.concatenate([report.voltage for report in reports]), truth[rows]))


class Scoreboard:
    def __init__(self, cluster: Cluster) -> None:
        self.truths: dict[int, Complexes] = {}  # the latest, by frame
        self._cluster = cluster
        self._latest: dict[str, notes.Published] = {}
        self._frames = dict.fromkeys((area.name for area in cluster.areas), 0)
        self._events: deque[Finding] = deque(maxlen=4)
        self._start: float | None = None

    def take(self, note: notes.Note) -> None:
        if isinstance(note, notes.Truth):
            self._start = self._start or note.time
            self.truths[note.frame] = note.voltage
            self.truths.pop(note.frame - _TRUTHS_KEPT, None)
        elif isinstance(note, notes.Published):
            self._latest[note.report.area] = note
            self._frames[note.report.area] += 1
            self._events.extend(findings([note.report]))

    def __rich__(self) -> RenderableType:
        table = Table("Area", box=None)
        for heading in ("Process", "Buses", "PMUs", "Frames", "Latency ms", "Late", "Degraded", "Error e-3"):
            table.add_column(heading, justify="right", no_wrap=True)
        for area in self._cluster.areas:
            process = self._cluster.process_id(area.name) or "stopped"
            fixed = (process, area.own_count, len(area.pmus), self._frames[area.name])
            table.add_row(area.name, *map(str, fixed), *self._figures(area))
        lines = [
            Text(
                f" {e.time - (self._start or e.time):6.2f} s  {e.area}  {e.kind} {e.subject}  {e.detail}",
                "dim",
            )
            for e in list(self._events)
        ]
        return Group(table, *lines)

    def _figures(self, area: Area) -> tuple[str, ...]:
        if not (note := self._latest.get(area.name)):
            return ("-",) * 4
        report, truth = note.report, self.truths.get(note.report.frame)
        error = "-" if truth is None else f"{rms_error(report.voltage, truth[area.bus_rows]):.2f}"
        degraded = str(np.count_nonzero(report.quality))
        return f"{1e3 * note.latency_s:.1f}", str(note.deadline_misses), degraded, error
