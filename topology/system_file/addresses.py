"""Checks on the addresses of a system's areas."""

import re

from topology.system import System
from topology.system_file.stream_url import parse_stream_url
from topology.system_file.toml_places import Keys, Places
from user_files.errors import InputError

_LAST_PORT = 65535
_HOST_AND_PORT = r"(\[[0-9A-Fa-f:.]{2,45}\]|\w[\w.-]{0,252}|\*):(\d{1,9})"
_EVERY_INTERFACE = ("*", "0.0.0.0", "::")
_LOOPBACK = "127.0.0.1"

Endpoint = tuple[str, str, int]  # protocol, host and port


def check_addresses(system: System, places: Places) -> None:
    """Each address is well formed, and no two things are to listen on the same one."""
    if (last_default := system.spec.base_port + 3 * len(system.spec.area) - 1) > _LAST_PORT:
        cause = f"the areas' ports would run up to {last_default}, past {_LAST_PORT}"
        raise InputError(places("base_port"), cause, "Lower `base_port`: each area takes three ports.")
    taken: dict[Endpoint, str] = {}
    for position, area in enumerate(system.spec.area):
        addresses = system.addresses(area.name)
        if not addresses.sources:
            cure = "Give an address, or leave the key out."
            raise InputError(places("area", position, "source"), "the list of sources is empty", cure)
        if len(set(addresses.sources)) < len(addresses.sources):
            raise InputError(places("area", position, "source"), "a source is listed twice", "Remove one.")
        sources = addresses.sources if area.source else addresses.sources[:1]  # default streams share a port
        entries = [("publish", addresses.publish), ("listen", area.listen), ("http", addresses.http)]
        entries += [("stream", addresses.stream), *(("source", url) for url in sources)]
        machine = ""
        for key, address in entries:
            if address is None:
                continue
            keys: Keys = ("area", position, key)
            try:
                protocol, host, port = _endpoint(key, address)
            except InputError as error:
                raise InputError(
                    places(*keys), f"`{key}` is '{address[:100]}': {error.cause}", error.cure
                ) from None
            # Areas may share a PDC, and `listen` is only another view of `publish`.
            if key == "listen" or (key == "source" and area.source is not None):
                continue
            # On hosts of their own, areas may all bind the same local port.
            machine = machine or host
            endpoint = (protocol, machine if host in (*_EVERY_INTERFACE, _LOOPBACK) else host, port)
            user = f"the {'default ' * (getattr(area, key) is None)}`{key}` of area {area.name}"
            if endpoint in taken:
                cause = f"{address} is both {taken[endpoint]} and {user}"
                raise InputError(places(*keys), cause, "Give each a port of its own.")
            taken[endpoint] = user


def _endpoint(key: str, address: str) -> Endpoint:
    if key in ("source", "stream"):
        url = parse_stream_url(address)
        return url.scheme, _plain(url.host), url.port
    prefix = "" if key == "http" else "tcp://"
    found = re.fullmatch(prefix + _HOST_AND_PORT, address, re.ASCII)
    if not found:
        raise InputError(address, "this is not an address", f"Write it as {prefix}HOST:PORT.")
    host, port = _plain(found[1]), int(found[2])
    if not 1 <= port <= _LAST_PORT:
        raise InputError(address, f"there is no port {port}", f"Give one from 1 to {_LAST_PORT}.")
    if key == "publish" and host in _EVERY_INTERFACE:
        cure = "Give the host's name there, and put this address in `listen`."
        raise InputError(address, "neighbours cannot connect to it", cure)
    return "tcp", host, port


def _plain(host: str) -> str:
    return _LOOPBACK if host.lower() == "localhost" else host.lower().strip("[]")
