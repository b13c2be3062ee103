"""What an area's bundle and its container need for its `scada` key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridhorizon.deployment.addressing import is_loopback
from scada_stream.live.points import points_text
from scada_stream.live.source import area_source
from topology.system import System
from user_files.errors import InputError

CONTAINER_SCANS, POINTS_FILE = "/srv/scans", "points.csv"


@dataclass(frozen=True)
class DeployedScada:
    keys: dict[str, Any] = field(default_factory=dict)  # of the area's block in its bundle
    files: dict[str, str] = field(default_factory=dict)
    mounted: Path | None = None  # the host's folder that its container reads


def deployed_scada(system: System, name: str, *, on_hosts: bool) -> DeployedScada:
    """The point list is cut down to the area's own points. A folder stays where it is."""
    if (source := area_source(system, name, lambda _: None)) is None:
        return DeployedScada()
    spec = system.spec.area[system.area_names.index(name)]
    keys = {key: value for key, value in spec if key.startswith("scada")}
    if isinstance(source.place, Path):
        if on_hosts:
            return DeployedScada(keys | {"scada": source.place.resolve().as_posix()})
        return DeployedScada(keys | {"scada": CONTAINER_SCANS}, mounted=source.place.resolve())
    if not on_hosts and is_loopback(source.place.host.lower()):
        cause = (
            f"in a container, the SCADA server {source.place} of area {name} would be the container itself"
        )
        raise InputError(system.path, cause, "Give the host's own name or address, or use --format systemd.")
    files = {POINTS_FILE: points_text(source.points, system.grid)}
    return DeployedScada(keys | {"scada_points": POINTS_FILE}, files)
