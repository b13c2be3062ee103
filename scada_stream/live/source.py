"""What an area's `scada` keys come to, and what a source has to tell."""

from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from scada_stream.live.points import Address, Point, read_points
from scada_stream.scan_table import Conventions
from scada_stream.table import Warn
from scada_stream.values import NO_VALUES, Values
from topology.grid import Grid
from topology.system import Area, System
from topology.system_file.scada_keys import Iec104Address, beside, scada_place
from user_files.errors import InputError
from user_files.time_zones import find_zone

DEFAULT_POLL_S = 5.0


@dataclass(frozen=True, eq=False)
class Source:
    place: Path | Iec104Address
    grid: Grid
    area: Area
    conventions: Conventions
    points: dict[Address, Point]
    poll_s: float


@dataclass
class News:
    """From one look at the source."""

    fault: str = ""  # why no values can come now
    stamped: Values = field(default_factory=lambda: NO_VALUES)  # with times on the frames' clock
    fresh: Values = field(default_factory=lambda: NO_VALUES)  # with their arrival on this host's clock
    skipped: list[tuple[str, str]] = field(default_factory=list)  # files, each with its error
    warnings: list[str] = field(default_factory=list)


def area_source(system: System, name: str, warn: Warn) -> Source | None:
    """Raises `InputError` for a bad point list."""
    spec = next((area for area in system.spec.area if area.name == name), None)
    if spec is None or spec.scada is None:
        return None
    zone = find_zone(spec.scada_timezone) if spec.scada_timezone else None
    conventions = Conventions(spec.scada_units or "pu", zone, 'scada_units = "si"', bool(system.spec.bundle))
    area, points = system.area(name), {}
    if spec.scada_points:
        points = read_points(beside(system.path, spec.scada_points), system.grid, area, conventions, warn)
    poll_s = spec.scada_poll_s or DEFAULT_POLL_S
    return Source(scada_place(system.path, spec.scada), system.grid, area, conventions, points, poll_s)


def require_library(source: Source) -> None:
    if isinstance(source.place, Iec104Address) and find_spec("c104") is None:
        cure = "Run `pip install c104`. Its licence is the GPL, version 3."
        raise InputError(source.place, "IEC 60870-5-104 needs the library c104", cure)
