"""Checks on the addresses of a system's areas."""

import re

from topology.errors import InputError
from topology.system import System
from topology.toml_places import Keys, Places

_LAST_PORT = 65535
_ADDRESS = re.compile(
    r"(?:(?P<scheme>[a-z]+)://)?(?P<host>\[[0-9A-Fa-f:.]+\]|[\w][\w.-]{0,252}|\*|):(?P<port>\d{1,9})(?P<query>\?\S*)?",
    re.ASCII,
)
_SCHEMES = {
    "publish": ("tcp",),
    "listen": ("tcp",),
    "source": ("tcp", "udp"),
    "http": (None,),
    "stream": ("tcp",),
}
_EVERY_INTERFACE = ("*", "0.0.0.0", "[::]")


def check_addresses(system: System, places: Places) -> None:
    """Each address is well formed, and no two things are to listen on the same one."""
    taken: dict[tuple[str, int], tuple[str, str]] = {}
    for position, area in enumerate(system.spec.area):
        addresses = system.addresses(area.name)
        if not addresses.sources:
            cure = "Give an address, or leave the key out."
            raise InputError(places("area", position, "source"), "the list of sources is empty", cure)
        if len(set(addresses.sources)) < len(addresses.sources):
            raise InputError(places("area", position, "source"), "a source is listed twice", "Remove one.")
        entries = [("publish", addresses.publish), ("listen", area.listen), ("http", addresses.http)]
        entries += [("stream", addresses.stream), *(("source", url) for url in addresses.sources)]
        for key, address in entries:
            if address is None:
                continue
            keys: Keys = ("base_port",) if getattr(area, key) is None else ("area", position, key)
            host, port = _parse(address, key, keys, places)
            # Areas may share a PDC, and on hosts of their own they may all bind the same port.
            if key == "listen" or (key == "source" and area.source is not None):
                continue
            if host in _EVERY_INTERFACE or (key != "publish" and host == "127.0.0.1"):
                host = _machine(addresses.publish)
            if (host, port) in taken:
                cause = "{} is both the `{}` of area {} and the `{}` of area {}".format(
                    address, *taken[host, port], key, area.name
                )
                raise InputError(places(*keys), cause, "Give each a port of its own.")
            taken[host, port] = key, area.name


def _machine(publish: str) -> str:
    return _plain(publish.removeprefix("tcp://").rpartition(":")[0])


def _plain(host: str) -> str:
    return "127.0.0.1" if host.lower() == "localhost" else host.lower()


def _parse(address: str, key: str, keys: Keys, places: Places) -> tuple[str, int]:
    found, schemes = _ADDRESS.fullmatch(address), _SCHEMES[key]
    if (
        not found
        or found["scheme"] not in schemes
        or (key != "source" and (found["query"] or not found["host"]))
    ):
        forms = " or ".join(f"{scheme}://HOST:PORT" if scheme else "HOST:PORT" for scheme in schemes)
        raise InputError(places(*keys), f"`{key}` cannot be '{address[:100]}'", f"Write it as {forms}.")
    port = int(found["port"])
    if not 1 <= port <= _LAST_PORT:
        cure = f"Use a port from 1 to {_LAST_PORT}."
        if keys == ("base_port",):
            cure = "Lower `base_port`: each area takes three ports above it."
        raise InputError(places(*keys), f"`{key}` would be on port {port}", cure)
    if key == "publish" and found["host"] in _EVERY_INTERFACE:
        cure = "Give the host's name there, and put this address in `listen`."
        raise InputError(places(*keys), f"neighbours cannot connect to {address}", cure)
    return _plain(found["host"]), port
