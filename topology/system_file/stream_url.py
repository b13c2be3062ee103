"""The address of a C37.118 stream: `tcp://HOST:PORT/IDCODE`, `udp://...`, or `udp://...?spontaneous`."""

import re
from dataclasses import dataclass

from user_files.errors import InputError

_URL = re.compile(
    r"(?P<scheme>tcp|udp)://"
    r"(?:\[(?P<ipv6>[0-9a-f:.]{2,45}(?:%[\w-]{1,15})?)\]|(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?|\*))"
    r":(?P<port>\d{1,5})(?:/(?P<idcode>\d{1,5})?)?(?P<spontaneous>\?spontaneous)?",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class StreamUrl:
    scheme: str
    host: str
    port: int
    idcode: int | None = None  # of the stream, which for a PDC is none of its PMUs'
    spontaneous: bool = False  # the sender is not asked; host and port are then the receiver's

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        idcode = "" if self.idcode is None else f"/{self.idcode}"
        return f"{self.scheme}://{host}:{self.port}{idcode}{'?spontaneous' * self.spontaneous}"


def parse_stream_url(text: str) -> StreamUrl:
    found = _URL.fullmatch(text.strip())
    if not found:
        cure = "Write tcp://HOST:PORT or udp://HOST:PORT, then /IDCODE if the stream's ID is not 1."
        raise InputError(text, "this is not the address of a C37.118 stream", cure)
    url = StreamUrl(
        scheme=found["scheme"].lower(),
        host=found["ipv6"] or found["host"].replace("*", "0.0.0.0"),
        port=int(found["port"]),
        idcode=int(found["idcode"]) if found["idcode"] else None,
        spontaneous=bool(found["spontaneous"]),
    )
    if not 1 <= url.port <= 65535:
        raise InputError(text, f"there is no port {url.port}", "Give one from 1 to 65535.")
    if (url.idcode or 0) > 65535:
        raise InputError(text, f"the stream ID {url.idcode} does not fit 16 bits", "Give one up to 65535.")
    if url.spontaneous and url.scheme == "tcp":
        raise InputError(text, "only a UDP stream can be spontaneous", "Write udp://, or drop ?spontaneous.")
    return url
