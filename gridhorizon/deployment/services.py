"""The processes of a deployment, whatever is to start them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from coordinator_free_net.keys import PUBLIC, SECRET
from gridhorizon.defaults import FIELD_METHOD
from gridhorizon.deployment.addressing import DASHBOARD_PORT, REPLAYER, Placement, Port, service_name
from gridhorizon.deployment.bundles import KEY_FOLDER, SYSTEM_FILE, area_bundle, whole_bundle
from gridhorizon.deployment.folder import File
from gridhorizon.deployment.keyring import Keyring
from gridhorizon.deployment.scada_sources import DeployedScada
from topology.system import System
from topology.system_file.stream_url import parse_stream_url

VIEWER_BUNDLE = "viewer"
# What the image provides.
CONTAINER_USER = 10001
CONTAINER_BUNDLE, CONTAINER_DATA = "/srv/bundle", "/srv/data"
_PUBLISHED = ("mpmhe", "pmhe", "mhe", "mmhe", "rmhe")


class Role(Enum):
    AREA = auto()
    REPLAYER = auto()
    DASHBOARD = auto()


@dataclass(frozen=True)
class Service:
    name: str
    role: Role
    folder: str  # of its bundle
    files: Mapping[str, File]  # its bundle
    ports: tuple[Port, ...]
    options: tuple[str, ...] = ()
    alias: str | None = None
    calibrates: bool = False
    bus_count: int = 0  # that it estimates
    scans: Path | None = None  # the host's folder of SCADA scans, for a container to read

    @property
    def secret_path(self) -> str | None:
        """Where its secret key belongs in its bundle. It is not there if only its owner has it."""
        own = (path for path, file in self.files.items() if file.is_own_key and not file.is_secret)
        return next((path.removesuffix(PUBLIC) + SECRET for path in own), None)

    def port(self, name: str) -> int:
        return next(port.number for port in self.ports if port.name == name)

    def arguments(self, bundle: str, data: str) -> list[str]:
        """What follows `gridhorizon`, given where the bundle is and where results go."""
        verb = {Role.AREA: "area", Role.REPLAYER: "replay", Role.DASHBOARD: "watch"}[self.role]
        arguments = [verb, f"{bundle}/{SYSTEM_FILE}", *self.options]
        if self.role is Role.AREA:
            arguments += ["--output", f"{data}/estimates.csv", "--events", f"{data}/events.csv"]
            arguments += ["--checkpoint", f"{data}/checkpoint", "--rotate-mb", "1000"]
        if self.calibrates:
            arguments += ["--calibration", f"{data}/calibration"]
        return arguments


def plan_services(
    system: System,
    placements: Mapping[str, Placement],
    scada: Mapping[str, DeployedScada],
    keyring: Keyring,
    method: str,
    dashboard_host: str,
) -> list[Service]:
    addresses = {name: placement.addresses | scada[name].keys for name, placement in placements.items()}
    services = []
    for area in system.areas:
        name, placement = service_name(area.name), placements[area.name]
        keys = keyring.for_area(area.name, [border.neighbour for border in area.borders])
        files = _bundle(area_bundle(system, area, addresses) | scada[area.name].files, keys)
        # A live grid is never at its nominal frequency, which the published methods take it to be.
        options = ("--area", area.name, "--method", method, *["--follow-frequency"] * (method in _PUBLISHED))
        service = Service(name, Role.AREA, name, files, placement.ports, options, placement.alias)
        services.append(
            replace(
                service,
                calibrates=method == FIELD_METHOD,
                bus_count=area.own_count,
                scans=scada[area.name].mounted,
            )
        )

    replayed = {name: p.replayed_at for name, p in placements.items() if p.replayed_at}
    if replayed:
        book = {name: {"source": url} for name, url in replayed.items()}
        files = _bundle(whole_bundle(system, book, keys=False), {})
        firsts = (urls if isinstance(urls, str) else urls[0] for urls in replayed.values())
        ports = tuple(Port(f"pmu-{k}", parse_stream_url(url).port) for k, url in enumerate(firsts))
        scenario = ("--scenario", "field") if method == FIELD_METHOD else ()
        services.append(Service(REPLAYER, Role.REPLAYER, REPLAYER, files, ports, scenario))

    book = {name: {"publish": its["publish"]} for name, its in addresses.items()}
    files = _bundle(whole_bundle(system, book, keys=True), keyring.for_viewer())
    page = Port("http", DASHBOARD_PORT, "127.0.0.1")
    listening = ("--host", dashboard_host, "--port", str(page.number))
    return [*services, Service("dashboard", Role.DASHBOARD, VIEWER_BUNDLE, files, (page,), listening)]


def _bundle(texts: Mapping[str, str], keys: Mapping[str, File]) -> dict[str, File]:
    files = {path: File(text) for path, text in texts.items()}
    return files | {f"{KEY_FOLDER}/{path}": file for path, file in keys.items()}
