"""The events and bad data in a frame's reports, with times and names in place of positions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from structlog.typing import FilteringBoundLogger

from area_agent.report import LoggedEvent, Report
from state_estimators.protocol import EventKind
from topology.system import Area

_GOOD_NEWS = {
    EventKind.BUS_ENERGISED,
    EventKind.CHANNEL_RECOVERED,
    EventKind.ISLAND_REJOINED,
    EventKind.LINE_RECLOSED,
    EventKind.NEIGHBOUR_BACK,
    EventKind.OVERLOAD_CLEARED,
    EventKind.PMU_BACK,
    EventKind.VOLTAGE_CLEARED,
}


class Finding(NamedTuple):
    time: float
    area: str
    kind: str
    subject: str
    detail: str


class Suspect(NamedTuple):
    time: float  # of the measurement
    area: str
    channel: str
    part: str
    action: str
    residual_sigmas: float


def findings(reports: Sequence[Report]) -> Iterator[Finding]:
    for report in reports:
        for event in report.all_events:
            yield Finding(report.time, report.area, str(event.kind), event.subject, event.detail)


def suspects(reports: Sequence[Report], areas: Sequence[Area], rate: int) -> Iterator[Suspect]:
    for report, area in zip(reports, areas, strict=True):
        for datum in report.bad_data:
            time, channel = report.time - datum.age / rate, area.channels[datum.channel].name
            yield Suspect(time, report.area, channel, datum.part, datum.action, float(datum.residual_sigmas))


def log_findings(reports: Sequence[Report], log: FilteringBoundLogger) -> None:
    eventful = (report for report in reports if report.all_events)
    news = [replace(r, events=tuple(e for e in r.events if not isinstance(e, LoggedEvent))) for r in eventful]
    for found in findings(news):
        write = log.info if found.kind in _GOOD_NEWS else log.warning
        detail = {"detail": found.detail} if found.detail else {}
        write(found.kind, area=found.area, subject=found.subject, time=round(found.time, 6), **detail)
