"""`--scada` on the commands that estimate a recording."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from area_agent.plan import working_areas
from area_agent.report import Report
from scada_stream.recorded import open_scans
from scada_stream.spool import Spool
from scada_stream.table import Warn
from state_estimators.methods import Method
from topology.system import System
from user_files.errors import InputError

Frames = Iterator[list[Report]]


def require_takes_scada(method: Method) -> None:
    if not method.infers:
        raise InputError("--scada", f"method {method.name} takes no SCADA values", "Give --method hybrid.")


@contextmanager
def using_scans(
    scans: Any, system: System, method: Method, *, units: str, timezone: str | None, warn: Warn
) -> Iterator[tuple[dict[str, Spool], Callable[[Frames], Frames]]]:
    """Each area's values, and a filter for the frames that warns if the scans missed them.

    `scans` is None, or anything that `open_scans` takes.
    """
    if scans is None:
        yield {}, lambda frames: frames
        return
    require_takes_scada(method)
    areas = working_areas(system, method)
    with open_scans(scans, system, areas, units=units, timezone=timezone, warn=warn) as recorded:

        def watch(frames: Frames) -> Frames:
            first = last = None
            for reports in frames:
                last = reports[0].time
                first = last if first is None else first
                yield reports
            if first is not None and last is not None and (mismatch := recorded.mismatch(first, last)):
                warn(mismatch)

        yield recorded.spools, watch
