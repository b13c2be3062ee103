"""A live area's SCADA source: given to its frames, shown in its vitals, and followed through reloads."""

from structlog.typing import FilteringBoundLogger

from area_agent.process import AreaProcess
from area_agent.report import LoggedEvent
from scada_stream.live.feed import ScadaFeed
from scada_stream.live.source import Source, area_source, require_library
from state_estimators.protocol import EventKind
from topology.system import Area, System


class LiveScada:
    """Raises `InputError` for a bad point list, or if the library that it needs is missing."""

    def __init__(self, process: AreaProcess, system: System, area: Area, log: FilteringBoundLogger) -> None:
        self._process, self._name, self._log = process, area.name, log
        self._sources: dict[System, Source | None] = {}
        self._follow(self._source(system))
        process.on_reload.append(lambda system, _: self._follow(self._sources.pop(system)))
        process.closing.callback(self._close)

    def reload(self, system: System) -> bool:
        """As `AreaProcess.reload`, with the point list read again too."""
        source = self._sources[system] = self._source(system)
        is_taken = False
        try:
            is_taken = self._process.reload(system)
        finally:
            if not is_taken:
                del self._sources[system]
        feed = self._process.vitals.scada
        if not (is_taken or self._sources) and feed and source and source.points != feed.source.points:
            self._follow(source)
            self._log.info("points_reloaded", points=len(source.points))
        return is_taken

    def _source(self, system: System) -> Source | None:
        if not self._process.method.infers:
            if any(area.scada for area in system.spec.area if area.name == self._name):
                self._log.warning("scada_not_used", detail="Only --method hybrid takes SCADA values.")
            return None
        source = area_source(system, self._name, lambda text: self._log.warning("scada_source", detail=text))
        if source:
            require_library(source)
        return source

    def _follow(self, source: Source | None) -> None:
        vitals = self._process.vitals
        if vitals.scada:
            vitals.scada.close(wait=False)
        vitals.scada = ScadaFeed(source, self._log, self._announce) if source else None
        self._process.read_scada(vitals.scada)

    def _announce(self, kind: str, subject: str, detail: str) -> None:
        """Logged at once, since there may be no frames to carry it."""
        write = self._log.info if kind == EventKind.SCADA_BACK else self._log.warning
        write(kind, subject=subject, detail=detail)
        self._process.note(LoggedEvent(EventKind(kind), subject, detail))

    def _close(self) -> None:
        if feed := self._process.vitals.scada:
            feed.close()
