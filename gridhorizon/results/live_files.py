"""The files that a live area appends to, CSV or Parquet by their names, each on a thread of its own."""

import io
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.operations.appended_file import AppendedFile, RecordFile, fitted
from area_agent.operations.parquet_parts import ParquetParts, RecordParts
from area_agent.process import AreaProcess
from area_agent.report import Report
from gridhorizon.results.tables import Table
from pmu_stream.recordings.writer import RecordingBlocks, RecordingWriter
from pmu_stream.sample import Sample
from topology.system import Pmu
from user_files.parquet import is_parquet_name
from user_files.parquet_output import Block


@dataclass(frozen=True)
class Rotation:
    megabytes: float | None
    keep_files: int


class LiveFiles:
    def __init__(self, process: AreaProcess, rotation: Rotation, log: FilteringBoundLogger) -> None:
        self._process, self._log = process, log
        self._rotate_bytes = rotation.megabytes and 1e6 * rotation.megabytes
        self._keep_files = rotation.keep_files
        self._on_hangup: list[Callable[[], None]] = []
        self._on_tick: list[Callable[[], None]] = []

    def table_writer(self, path: Path, first: Table) -> Callable[[Table, Sequence[Report]], None]:
        """After a reload the table is another, which may bring or lose the columns of names."""
        if is_parquet_name(path):
            add = self._parts(path, first.formats, ParquetParts)
            return lambda table, reports: add(table.formats, table.block(reports))
        append, width = self._text(path, first.header, AppendedFile), len(first.formats)

        def write(table: Table, reports: Sequence[Report]) -> None:
            if rows := table.rows(reports):
                append(rows if len(table.formats) == width else fitted(rows, width))

        return write

    def sample_writer(self, path: Path, pmus: Sequence[Pmu]) -> Callable[[Sample], None]:
        if is_parquet_name(path):
            blocks = RecordingBlocks(pmus)
            add = self._parts(path, blocks.formats, RecordParts)
            return lambda sample: add(blocks.formats, blocks.block(sample))
        text = io.StringIO()
        writer = RecordingWriter(text, pmus)
        append = self._text(path, _drained(text), RecordFile)

        def write(sample: Sample) -> None:
            writer.write(sample)
            append(_drained(text))

        return write

    def look_after(self, is_hangup: bool) -> None:
        """Now and then, from any thread, so that rows do not wait for frames that never come."""
        for chore in self._on_hangup if is_hangup else self._on_tick:
            chore()

    def _text(self, path: Path, header: str, kind: type[AppendedFile]) -> Callable[[str], None]:
        file = kind(path, header, self._log, self._rotate_bytes, self._keep_files)
        self._process.closing.callback(file.close)
        append = self._process.in_background(str(path), file.write).submit
        append("")  # so that the header is there before the first frame
        self._on_hangup.append(partial(append, ""))  # any write lets go of a file that was moved
        return append

    def _parts(
        self, path: Path, formats: Mapping[str, str], kind: type[ParquetParts]
    ) -> Callable[[Mapping[str, str], Block], None]:
        most_bytes = self._rotate_bytes and self._rotate_bytes * (self._keep_files + 1)
        parts = kind(path, formats, self._log, most_bytes)
        self._process.closing.callback(parts.close)
        submit = self._process.in_background(str(path), operator.call).submit
        self._on_hangup.append(partial(submit, parts.close_part))
        self._on_tick.append(partial(submit, parts.close_part_if_due))

        def add(formats: Mapping[str, str], block: Block) -> None:
            if len(block[0]):
                submit(partial(parts.write, formats, block))

        return add


def _drained(text: io.StringIO) -> str:
    content = text.getvalue()
    text.seek(0)
    text.truncate()
    return content
