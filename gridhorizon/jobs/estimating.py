"""Estimating a recording in one process, for the `estimate` command and for Python."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from structlog.typing import FilteringBoundLogger
from threadpoolctl import threadpool_limits

from area_agent.calibration.keeper import keeping
from area_agent.in_process import run_in_process
from area_agent.plan import working_areas
from area_agent.report import Report
from gridhorizon.jobs.recorded_scans import using_scans
from pmu_stream.sample import Sample
from state_estimators.methods import Method
from state_estimators.protocol import Options
from topology.system import System


class Scans(NamedTuple):
    table: Any  # None, or anything that `open_scans` takes
    units: str
    timezone: str | None


@contextmanager
def estimating(
    system: System,
    samples: Iterable[Sample],
    method: Method,
    options: Options,
    scans: Scans,
    calibration: Path | None,
    log: FilteringBoundLogger,
) -> Iterator[Iterable[list[Report]]]:
    """Each frame's reports, to be taken inside the block. Leaving it saves the calibration."""
    areas = working_areas(system, method)
    scanning = using_scans(
        scans.table, system, method, units=scans.units, timezone=scans.timezone, warn=log.warning
    )
    with (
        scanning as (spools, watch_times),
        keeping(calibration, system, areas, method, options, log) as (recalled, watch),
    ):
        frames = run_in_process(system, samples, method, options, calibrations=recalled, scans=spools)
        with threadpool_limits(1):
            yield watch(watch_times(frames))
