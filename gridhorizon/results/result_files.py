"""The files that the user asked a command for, and writing a finite run's frames to them."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.report import Report
from gridhorizon.results.findings import log_findings
from gridhorizon.results.tables import BadDataTable, EstimateTable, EventTable, FlowTable, Table
from topology.system import Area, System
from user_files.output import open_output, refuse_overwriting


@dataclass(frozen=True)
class ResultFiles:
    estimates: Path | None
    events: Path | None
    flows: Path | None
    bad_data: Path | None

    def check(
        self, system: System, *, inputs: Sequence[Path] = (), others: Sequence[Path | None] = ()
    ) -> None:
        sources = [system.path, system.path.parent / system.spec.case, *inputs]
        refuse_overwriting([self.estimates, self.events, self.flows, self.bad_data, *others], sources)

    def tables(self, system: System, areas: Sequence[Area]) -> list[tuple[Path, Table]]:
        kinds: list[tuple[Path | None, type[Table]]] = [
            (self.estimates, EstimateTable),
            (self.events, EventTable),
            (self.flows, FlowTable),
            (self.bad_data, BadDataTable),
        ]
        return [(path, kind(system, areas)) for path, kind in kinds if path]

    def write(
        self, system: System, areas: Sequence[Area], frames: Iterable[list[Report]], log: FilteringBoundLogger
    ) -> None:
        """The files appear only once the last frame is in."""
        with ExitStack() as stack:
            files = [
                (stack.enter_context(open_output(path, keep_partial=True)), table)
                for path, table in self.tables(system, areas)
            ]
            for number, reports in enumerate(frames):
                log_findings(reports, log)
                for file, table in files:
                    file.write(("" if number else table.header) + table.rows(reports))
