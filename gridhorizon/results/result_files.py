"""The files that the user asked a command for, and writing a finite run's frames to them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.report import Report
from gridhorizon.results.findings import log_findings
from gridhorizon.results.tables import BadDataTable, EstimateTable, EventTable, FlowTable, Table
from topology.system import Area, System
from user_files.output import open_output, refuse_overwriting
from user_files.parquet import is_parquet_name
from user_files.parquet_output import parquet_output


@dataclass(frozen=True)
class ResultFiles:
    estimates: Path | None
    events: Path | None
    flows: Path | None
    bad_data: Path | None
    every: int = 1

    def check(
        self, system: System, *, inputs: Sequence[Path] = (), others: Sequence[Path | None] = ()
    ) -> None:
        sources = [system.path, system.path.parent / system.spec.case, *inputs]
        refuse_overwriting([self.estimates, self.events, self.flows, self.bad_data, *others], sources)

    def tables(self, system: System, areas: Sequence[Area]) -> list[tuple[Path, Table]]:
        kinds: list[tuple[Path | None, Callable[[System, Sequence[Area]], Table]]] = [
            (self.estimates, EstimateTable),
            (self.events, EventTable),
            (self.flows, FlowTable),
            (self.bad_data, BadDataTable),
        ]
        return [(path, kind(system, areas)) for path, kind in kinds if path]

    def takes(self, table: Table, frame: int) -> bool:
        """Frames count from the epoch, so that all areas and all runs choose the same ones."""
        return not (table.is_periodic and frame % self.every)

    def write(
        self, system: System, areas: Sequence[Area], frames: Iterable[list[Report]], log: FilteringBoundLogger
    ) -> None:
        """The files appear only once the last frame is in."""
        with ExitStack() as stack:
            files = [
                (stack.enter_context(_table_output(path, table)), table)
                for path, table in self.tables(system, areas)
            ]
            for reports in frames:
                log_findings(reports, log)
                for write, table in files:
                    write(reports if self.takes(table, reports[0].frame) else [])


@contextmanager
def _table_output(path: Path, table: Table) -> Iterator[Callable[[list[Report]], object]]:
    """Gives the function that takes each frame: its reports, or none if it is left out."""
    if is_parquet_name(path):
        with parquet_output(path, table.formats, keep_partial=True) as append:
            yield lambda reports: reports and append(table.block(reports))
        return
    # The header comes with the first frame, so that a run that is refused prints nothing.
    header = iter([table.header])
    with open_output(path, keep_partial=True) as file:
        yield lambda reports: file.write(next(header, "") + (table.rows(reports) if reports else ""))
