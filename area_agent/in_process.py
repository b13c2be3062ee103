"""The driver that runs every area in one process, and hands their messages over directly."""

from collections.abc import Iterable, Iterator, Mapping

from area_agent.agent import Agent
from area_agent.plan import working_areas
from area_agent.report import Report
from area_agent.scada_inlet import ScadaInlet
from pmu_stream.sample import Sample
from scada_stream.spool import Spool, SpoolReader
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Options
from topology.system import System


def run_in_process(
    system: System,
    samples: Iterable[Sample],
    method: Method,
    options: Options,
    *,
    calibrations: Mapping[str, Calibration] | None = None,
    scans: Mapping[str, Spool] | None = None,
) -> Iterator[list[Report]]:
    """For each frame, the report of every working area. Bad settings are refused before the first."""
    areas = working_areas(system, method)
    agents = {area.name: Agent(system, area, method, options, live=False) for area in areas}
    for name, calibration in (calibrations or {}).items():
        agents[name].recall(calibration)
    for area in areas:
        if scans and area.name in scans:
            agents[area.name].read_scada(ScadaInlet(system, area, SpoolReader(scans[area.name])))

    def frames() -> Iterator[list[Report]]:
        for sample in samples:
            for area in areas:
                agents[area.name].take_sample(sample.for_area(area), 0.0)
            yield from map(list, zip(*settle(agents).values(), strict=True))

    return frames()


def settle(agents: dict[str, Agent]) -> dict[str, list[Report]]:
    """Pass messages until no agent has anything left to do, and give what each concluded."""
    reports: dict[str, list[Report]] = {name: [] for name in agents}
    busy = True
    while busy:
        busy = False
        for name, agent in agents.items():
            for output in agent.advance(0.0):
                if isinstance(output, Report):
                    reports[name].append(output)
                else:
                    agents[output.receiver].take_message(output, 0.0)
                    busy = True
    return reports
