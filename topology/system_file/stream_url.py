"""The address of a C37.118 stream: `tcp://HOST:PORT/IDCODE` or `udp://...`, with options after a `?`."""

import ipaddress
import re
from dataclasses import dataclass

from user_files.errors import InputError, suggestion

_URL = re.compile(
    r"(?P<scheme>tcp|udp)://"
    r"(?:\[(?P<ipv6>[0-9a-f:.]{2,45}(?:%[\w-]{1,15})?)\]|(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?|\*))"
    r":(?P<port>\d{1,5})(?:/(?P<idcode>\d{1,5})?)?(?:\?(?P<options>\S{1,200}))?",
    re.ASCII | re.IGNORECASE,
)
# Each option's value as a pattern, and an example.
_OPTIONS = {
    "spontaneous": ("", "spontaneous"),
    "udp_port": (r"\d{1,5}", "udp_port=4713"),
    "group": (r"[0-9A-Fa-f:.]{2,45}", "group=239.1.1.1"),
    "interface": (r"[\w.-]{1,15}", "interface=eth1"),
}


@dataclass(frozen=True)
class StreamUrl:
    scheme: str
    host: str
    port: int
    idcode: int | None = None  # of the stream, which for a PDC is none of its PMUs'
    spontaneous: bool = False  # the sender is not asked; host and port are then the receiver's
    udp_port: int | None = None  # the receiver's, to which a device that is asked sends its data
    group: str | None = None  # the multicast address to which it does so
    interface: str | None = None  # for multicast: a network interface's name or IPv4 address

    @property
    def multicast_group(self) -> str | None:
        return self.host if self.spontaneous and _is_multicast(self.host) else self.group

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        idcode = "" if self.idcode is None else f"/{self.idcode}"
        values = {"udp_port": self.udp_port, "group": self.group, "interface": self.interface}
        options = ["spontaneous"] * self.spontaneous + [f"{k}={v}" for k, v in values.items() if v]
        return f"{self.scheme}://{host}:{self.port}{idcode}{'?' * bool(options)}{'&'.join(options)}"


def parse_stream_url(text: str) -> StreamUrl:
    found = _URL.fullmatch(text.strip())
    if not found:
        cure = "Write tcp://HOST:PORT or udp://HOST:PORT, then /IDCODE if the stream's ID is not 1."
        raise InputError(text, "this is not the address of a C37.118 stream", cure)
    options = _options(text, found["options"])
    url = StreamUrl(
        scheme=found["scheme"].lower(),
        host=found["ipv6"] or found["host"].replace("*", "0.0.0.0"),
        port=int(found["port"]),
        idcode=int(found["idcode"]) if found["idcode"] else None,
        spontaneous="spontaneous" in options,
        udp_port=int(options["udp_port"]) if "udp_port" in options else None,
        group=options.get("group"),
        interface=options.get("interface"),
    )
    _check(text, url)
    return url


def _options(text: str, query: str | None) -> dict[str, str]:
    options: dict[str, str] = {}
    for entry in query.split("&") if query else ():
        name, _, value = entry.partition("=")
        name = name.lower()
        if name not in _OPTIONS:
            raise InputError(text, f"there is no option '{name}'", suggestion(name, _OPTIONS))
        pattern, example = _OPTIONS[name]
        if name in options or not re.fullmatch(pattern, value, re.ASCII):
            raise InputError(text, f"'{entry}' cannot be used", f"Write it once, as in {example}.")
        options[name] = value
    return options


def _check(text: str, url: StreamUrl) -> None:
    for port in (url.port, url.udp_port):
        if port is not None and not 1 <= port <= 65535:
            raise InputError(text, f"there is no port {port}", "Give one from 1 to 65535.")
    if (url.idcode or 0) > 65535:
        raise InputError(text, f"the stream ID {url.idcode} does not fit 16 bits", "Give one up to 65535.")
    if url.spontaneous and url.scheme == "tcp":
        raise InputError(text, "only a UDP stream can be spontaneous", "Write udp://, or drop ?spontaneous.")
    if url.spontaneous and (url.udp_port or url.group):
        cause = "a spontaneous stream's host and port are already the receiver's"
        raise InputError(text, cause, "Drop `udp_port` and `group`.")
    if url.group and not (url.udp_port and _is_multicast(url.group)):
        cure = "Write it as in ?udp_port=4713&group=239.1.1.1."
        raise InputError(text, "`group` needs a multicast address and a `udp_port`", cure)
    if url.interface and not url.multicast_group:
        raise InputError(text, "`interface` is for multicast, and this is no group's address", "Drop it.")


def _is_multicast(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False
