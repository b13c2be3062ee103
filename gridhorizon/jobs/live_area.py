"""One live area with the files that the user asked of it: what `gridhorizon area` runs."""

import gc
import io
import threading
from collections.abc import Callable
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.operations.appended_file import AppendedFile
from area_agent.process import AreaProcess
from area_agent.report import Report
from grid_math.compiled import is_built
from gridhorizon.results.findings import log_findings
from gridhorizon.results.result_files import ResultFiles
from gridhorizon.results.tables import Table
from pmu_stream.recordings.writer import RecordingWriter
from pmu_stream.sample import Sample
from topology.system import Area, System


def serve_area(
    process: AreaProcess,
    system: System,
    area: Area,
    files: ResultFiles,
    record: Path | None,
    rotate_mb: float | None,
    stop: threading.Event,
    log: FilteringBoundLogger,
) -> None:
    def appender(path: Path, header: str) -> Callable[[str], None]:
        file = AppendedFile(path, header, log, rotate_mb and 1e6 * rotate_mb)
        process.closing.callback(file.close)
        outlet = process.in_background(str(path), file.write)
        outlet.submit("")  # so that the header is there before the first frame
        return outlet.submit

    for path, table in files.tables(system, [area]):
        process.on_report.append(_table_writer(table, appender(path, table.header)))
    if record:
        text = io.StringIO()
        writer = RecordingWriter(text, area.pmus)
        append = appender(record, _drained(text))

        def write_sample(sample: Sample) -> None:
            writer.write(sample)
            append(_drained(text))

        process.on_sample.append(write_sample)
    process.on_report.append(lambda report: log_findings([report], log))

    # Start-up leaves many objects, and a full collection over them would cost a deadline.
    gc.freeze()
    neighbours = [border.neighbour for border in area.borders]
    log.info("started", buses=area.own_count, pmus=len(area.pmus), neighbours=neighbours, compiled=is_built())
    process.run(stop)
    vitals = process.vitals
    worst_ms = round(1e3 * vitals.worst_latency_s, 1)
    log.info(
        "stopped", frames=vitals.frames, deadline_misses=vitals.deadline_misses, worst_latency_ms=worst_ms
    )


def _table_writer(table: Table, append: Callable[[str], None]) -> Callable[[Report], None]:
    def write(report: Report) -> None:
        if rows := table.rows([report]):
            append(rows)

    return write


def _drained(text: io.StringIO) -> str:
    content = text.getvalue()
    text.seek(0)
    text.truncate()
    return content
