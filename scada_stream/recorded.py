"""Recorded scans, checked whole and dealt out to the areas before the first frame."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

from scada_stream.scan_table import Conventions, read_scans, scans_from_memory
from scada_stream.spool import Spool
from scada_stream.table import Warn, source_name
from scada_stream.values import OLDEST_S, STAMP_SLACK_S, Values, own_values
from topology.system import Area, System
from user_files.errors import InputError
from user_files.time_zones import find_zone


@dataclass(frozen=True)
class RecordedScans:
    name: str
    spools: dict[str, Spool]  # by area
    first: float
    last: float

    def mismatch(self, first_frame: float, last_frame: float) -> str | None:
        """What to tell the user if the scans are of another time than these frames."""
        if self.first <= last_frame + STAMP_SLACK_S and self.last >= first_frame - OLDEST_S:
            return None
        return (
            f"{self.name}: no reading was used, as the scans run from {utc_text(self.first)} to "
            f"{utc_text(self.last)} and the frames from {utc_text(first_frame)} to {utc_text(last_frame)}. "
            "Check the time zone."
        )


def utc_text(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"


@contextmanager
def open_scans(
    scans: Any,
    system: System,
    areas: Sequence[Area],
    *,
    units: str = "pu",
    timezone: str | None = None,
    warn: Warn,
) -> Iterator[RecordedScans]:
    """`scans` is a file's name, a DataFrame, a mapping of columns, or rows. Raises `InputError`.

    Give the result's `spools` to `run_in_process`. They last until the block ends.
    """
    conventions = Conventions(units, find_zone(timezone) if timezone else None)
    if isinstance(scans, str | PathLike):
        name, blocks = source_name(Path(scans)), read_scans(Path(scans), system.grid, conventions, warn)
    else:
        name, blocks = "scada", scans_from_memory(scans, system.grid, conventions, warn)
    with tempfile.TemporaryDirectory(prefix="gridhorizon-scans-") as folder:
        yield _dealt_out(name, blocks, areas, Path(folder))


def _dealt_out(name: str, blocks: Iterable[Values], areas: Sequence[Area], folder: Path) -> RecordedScans:
    spools = {area.name: Spool(folder / str(place)) for place, area in enumerate(areas)}
    first, last = math.inf, -math.inf
    for block in blocks:
        first, last = min(first, float(block["time"].min())), max(last, float(block["time"].max()))
        for area in areas:
            spools[area.name].append(own_values(block, area))
    if first > last:
        raise InputError(name, "there are no SCADA values", "Add rows such as `1767225600,vm,1,1.06,0.004`.")
    return RecordedScans(name, spools, first, last)
