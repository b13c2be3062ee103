"""One live area with the files that the user asked of it: what `gridhorizon area` runs."""

import gc
import threading
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.calibration.keeper import CalibrationKeeper
from area_agent.process import AreaProcess
from area_agent.reload import Relayout, relayout
from area_agent.report import LoggedEvent, Report
from grid_math.compiled import is_built
from gridhorizon.jobs.live_scada import LiveScada
from gridhorizon.results.findings import log_findings
from gridhorizon.results.live_files import LiveFiles, Rotation
from gridhorizon.results.result_files import ResultFiles
from pmu_stream.sample import Sample
from state_estimators.protocol import EventKind
from topology.loading import load_system
from topology.system import Area, System
from user_files.errors import InputError, listing

_TICK_S = 1.0


class LiveArea:
    """Add its outputs, then `serve`."""

    def __init__(
        self, process: AreaProcess, system: System, area: Area, rotation: Rotation, log: FilteringBoundLogger
    ) -> None:
        self._process, self._system, self._area = process, system, area
        self._files, self._log = LiveFiles(process, rotation, log), log
        self._refusal = ""  # of the last reload
        self._scada = LiveScada(process, system, area, log)
        process.on_report.append(lambda report: log_findings([report], log))
        process.vitals.checks.append(lambda: [f"reload refused: {self._refusal}"] if self._refusal else [])

    def write_results(self, files: ResultFiles) -> None:
        tables = dict(files.tables(self._system, [self._area]))
        writers = {path: self._files.table_writer(path, table) for path, table in tables.items()}

        def write(report: Report) -> None:
            for path, table in tables.items():
                if files.takes(table, report.frame):
                    writers[path](table, [report])

        self._process.on_report.append(write)
        self._process.on_reload.append(lambda system, area: tables.update(files.tables(system, [area])))

    def record(self, path: Path) -> None:
        first = self._area
        append = self._files.sample_writer(path, first.pmus)
        convert: Relayout | None = None

        def write(sample: Sample) -> None:
            if not sample.is_leap_second:  # its stamps repeat, and a recording's must rise
                append(convert(sample) if convert else sample)

        def keep_columns(_: System, area: Area) -> None:
            nonlocal convert
            convert, known = relayout(area, first), {channel.name for channel in first.channels}
            if new := [channel.name for channel in area.channels if channel.name not in known]:
                detail = f"The file keeps its columns. To record {listing(new)}, restart with a new file."
                self._log.warning("channels_not_recorded", output=str(path), detail=detail)

        self._process.on_sample.append(write)
        self._process.on_reload.append(keep_columns)

    def keep_calibration(self, keeper: CalibrationKeeper) -> None:
        process = self._process
        for calibration in keeper.recalled.values():
            process.recall(calibration)

        def pass_events_on() -> None:
            while keeper.events:
                process.note(keeper.events.pop(0))

        pass_events_on()
        process.on_report += [keeper.take, lambda _: pass_events_on()]
        process.on_reload.append(lambda system, _: keeper.keep_case(system))
        process.vitals.checks.append(keeper.troubles)

    def serve(self, stop: threading.Event, hangup: threading.Event) -> None:
        area, vitals = self._area, self._process.vitals
        threading.Thread(target=self._answer_hangups, args=[hangup], name="reload", daemon=True).start()
        # Start-up leaves many objects, and a full collection over them would cost a deadline.
        gc.freeze()
        neighbours = [border.neighbour for border in area.borders]
        self._log.info(
            "started", buses=area.own_count, pmus=len(area.pmus), neighbours=neighbours, compiled=is_built()
        )
        self._process.run(stop)
        worst_ms = round(1e3 * vitals.worst_latency_s, 1)
        self._log.info(
            "stopped", frames=vitals.frames, deadline_misses=vitals.deadline_misses, worst_latency_ms=worst_ms
        )

    def _answer_hangups(self, hangup: threading.Event) -> None:
        while True:
            is_hangup = hangup.wait(_TICK_S)
            self._files.look_after(is_hangup)
            if not is_hangup:
                continue
            hangup.clear()
            try:
                if not self._scada.reload(load_system(self._system.path)):
                    self._log.info("model_unchanged")
            except Exception as error:  # whatever is wrong with the new model, the old one goes on
                self._refusal = str(error) if isinstance(error, InputError) else repr(error)
                self._log.error(EventKind.RELOAD_REFUSED.value, detail=self._refusal)
                self._process.note(LoggedEvent(EventKind.RELOAD_REFUSED, self._area.name, self._refusal))
            else:
                self._refusal = ""
