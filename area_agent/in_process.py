"""The driver that runs every area in one process, and hands their messages over directly."""

from collections.abc import Iterable, Iterator, Mapping

from area_agent.agent import Agent
from area_agent.plan import working_areas
from area_agent.report import Report
from area_agent.scada_inlet import ScadaInlet
from pmu_stream.sample import Sample
from scada_stream.spool import Spool, SpoolReader
from scada_stream.values import ScanSource
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Options
from topology.system import System


class AreasInProcess:
    """Every working area, a sample at a time. Bad settings are refused at once."""

    def __init__(
        self,
        system: System,
        method: Method,
        options: Options,
        calibrations: Mapping[str, Calibration],
        scada: Mapping[str, ScanSource],
    ) -> None:
        self._areas = working_areas(system, method)
        self._agents = {area.name: Agent(system, area, method, options, live=False) for area in self._areas}
        for name, calibration in calibrations.items():
            self._agents[name].recall(calibration)
        for area in self._areas:
            if area.name in scada:
                self._agents[area.name].read_scada(ScadaInlet(system, area, scada[area.name]))

    def step(self, sample: Sample) -> list[list[Report]]:
        """The areas' reports for each frame that was skipped before this one, and then for this one."""
        for area in self._areas:
            self._agents[area.name].take_sample(sample.for_area(area), 0.0)
        return list(map(list, zip(*settle(self._agents).values(), strict=True)))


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
    scada = {name: SpoolReader(spool) for name, spool in (scans or {}).items()}
    areas = AreasInProcess(system, method, options, calibrations or {}, scada)
    return (reports for sample in samples for reports in areas.step(sample))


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
