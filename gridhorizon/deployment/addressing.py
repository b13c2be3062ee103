"""Where each area listens and is reached once it is deployed."""

import hashlib
import ipaddress
import re
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

from topology.system import System
from topology.system_file.spec import AreaSpec
from topology.system_file.stream_url import StreamUrl, parse_stream_url
from user_files.errors import InputError, listing

REPLAYER = "replayer"
MESH_PORT, HTTP_PORT, DASHBOARD_PORT, FIRST_SOURCE_PORT = 5601, 9100, 8080, 4712
_EVERY_INTERFACE = "0.0.0.0"


@dataclass(frozen=True)
class Port:
    """A port that a container listens on."""

    name: str
    number: int
    host_ip: str | None = None  # where its host offers it too: "" is every interface, None is nowhere
    protocol: str = "tcp"


@dataclass(frozen=True)
class Placement:
    addresses: dict[str, Any]  # the keys of the area's block in its own bundle
    replayed_at: str | list[str] | None  # its `source` in the replayer's bundle
    ports: tuple[Port, ...] = ()
    alias: str | None = None  # the host name that the system file gives it


def service_name(area: str) -> str:
    """A name that serves as host name, Kubernetes object, unit and folder, and is this area's alone."""
    plain = re.sub(r"[^a-z0-9]+", "-", area.lower())[:30].strip("-")
    if plain != area.lower():
        plain = f"{plain}-{hashlib.sha256(area.encode()).hexdigest()[:8]}".lstrip("-")
    return f"area-{plain}"


def is_simulated(system: System) -> bool:
    """Whether the areas are to be fed by the replayer, for want of sources."""
    unfed = [area.name for area in system.spec.area if area.source is None]
    if 0 < len(unfed) < len(system.area_names):
        cause = f"some areas have a `source`, but not {listing(unfed)}"
        raise InputError(system.path, cause, "Give every area one, or none for a simulated trial.")
    return bool(unfed)


def place_on_hosts(system: System) -> dict[str, Placement]:
    """The system file's own addresses, with the defaults spelled out."""
    found = {name: system.addresses(name) for name in system.area_names}
    local = [name for name, addresses in found.items() if is_loopback(_host(addresses.publish))]
    simulated = is_simulated(system)
    if 0 < len(local) < len(found):
        cause = f"areas on other hosts cannot reach {listing(local)}, whose `publish` is on loopback"
        raise InputError(system.path, cause, 'Give every area `publish = "tcp://HOST:PORT"`.')
    if simulated and not local:
        cure = "Give every area one: its PMUs, or the address of `gridhorizon replay` on some host."
        raise InputError(system.path, "the areas are on hosts of their own but have no `source`", cure)
    placements = {}
    for area in system.spec.area:
        its = found[area.name]
        source = area.source or system.streams_at(its.sources[0].removesuffix("/1"), area.name)
        addresses = {"publish": its.publish, "listen": area.listen, "source": source, "http": its.http}
        placements[area.name] = Placement({**addresses, "stream": its.stream}, source if simulated else None)
    return placements


def place_in_containers(system: System) -> dict[str, Placement]:
    """Service names stand in for loopback. Ports that the file names are offered on the host too."""
    simulated = is_simulated(system)
    return {
        area.name: _contained(system, area, FIRST_SOURCE_PORT + position if simulated else None)
        for position, area in enumerate(system.spec.area)
    }


def _contained(system: System, area: AreaSpec, replay_port: int | None) -> Placement:
    publish, alias = f"tcp://{service_name(area.name)}:{MESH_PORT}", None
    mesh = Port("mesh", MESH_PORT)
    if area.publish and not is_loopback(_host(area.publish)):
        publish = area.publish
        alias = None if _ip(_host(publish)) else _host(publish)
        mesh = Port("mesh", _port(publish), _host_ip(area.listen) if area.listen else "")
    http = Port("http", _port(area.http), _host_ip(area.http)) if area.http else Port("http", HTTP_PORT)
    ports = [mesh, http]
    addresses: dict[str, Any] = {
        "publish": publish,
        "listen": f"tcp://{_EVERY_INTERFACE}:{mesh.number}",
        "http": f"{_EVERY_INTERFACE}:{http.number}",
    }
    if area.stream:
        stream = parse_stream_url(area.stream)
        _require_reachable(system, area.name, "stream", stream, is_elsewhere=stream.spontaneous)
        if not stream.spontaneous:  # or else the address is its receiver's
            ports.append(Port("stream", stream.port, _host_ip(area.stream), stream.scheme))
            stream = replace(stream, host=_EVERY_INTERFACE)
        addresses["stream"] = str(stream)
    if replay_port:
        addresses["source"], replayed_at = (
            system.streams_at(f"tcp://{host}:{replay_port}", area.name)
            for host in (REPLAYER, _EVERY_INTERFACE)
        )
        return Placement(addresses, replayed_at, tuple(ports), alias)
    addresses["source"] = []
    for source in map(parse_stream_url, system.addresses(area.name).sources):
        _require_reachable(system, area.name, "source", source, is_elsewhere=not source.spontaneous)
        if source.udp_port:
            ports.append(Port(f"pmu-{source.udp_port}", source.udp_port, "", "udp"))
        if source.spontaneous:
            ports.append(Port(f"pmu-{source.port}", source.port, _host_ip(str(source)), "udp"))
            source = replace(source, host=_EVERY_INTERFACE)
        addresses["source"].append(str(source))
    return Placement(addresses, None, tuple(dict.fromkeys(ports)), alias)


def _require_reachable(system: System, area: str, key: str, url: StreamUrl, *, is_elsewhere: bool) -> None:
    if url.multicast_group:
        cause = f"multicast neither reaches nor leaves a container, and area {area} has the {key} {url}"
        raise InputError(system.path, cause, "Use the receiving host's own address, or --format systemd.")
    address = _ip(url.host.lower())
    if is_elsewhere and address and (address.is_loopback or address.is_unspecified):
        cause = f"in a container, the {key} {url} of area {area} would be the container itself"
        raise InputError(system.path, cause, "Give the host's own name or address, or use --format systemd.")


def _host(address: str) -> str:
    return urlsplit(address if "://" in address else f"//{address}").hostname or ""


def _port(address: str) -> int:
    return int(address.rpartition(":")[2])


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return (address := _ip(host)) is not None and address.is_loopback


def _host_ip(address: str) -> str:
    ip = _ip(_host(address))
    return str(ip) if ip and not ip.is_unspecified else ""
