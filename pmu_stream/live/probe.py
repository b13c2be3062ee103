"""Asks a device what it offers."""

import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace

import structlog

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.decoder import Data
from pmu_stream.c37118.frames import Command, FrameKind
from pmu_stream.live.client import Client
from pmu_stream.live.sockets import wait_for
from topology.system_file.stream_url import StreamUrl

_HEADER_WAIT_S = 0.3  # the header frame is optional, and many devices ignore the request


@dataclass(frozen=True, eq=False)
class Offer:
    url: StreamUrl  # with the stream's ID
    configuration: Configuration
    described_by: FrameKind
    header: str
    data: Data | None  # one frame, if any came


def probe(url: StreamUrl, timeout_s: float) -> Offer:
    """Raises ConnectionError, with the reason, if no configuration comes in time."""
    silent = structlog.wrap_logger(structlog.ReturnLogger(), processors=[])
    give_up = time.monotonic() + timeout_s
    data = offer = None
    with closing(Client(url, Counter(), silent)) as client:
        while (now := time.monotonic()) < give_up and not (data and client.decoder.header):
            arrived = client.pump(now)
            if arrived and data is None:
                client.send(Command.SEND_HEADER)
                give_up = now + _HEADER_WAIT_S
            data = arrived[-1] if arrived else data
            offer = _offer(client, data) or offer
            wait_for(client.watched(), min(give_up, client.next_wakeup() or now) - now)
        if offer is None:
            raise ConnectionError(client.trouble or client.why_silent())
    return offer


def _offer(client: Client, data: Data | None) -> Offer | None:
    decoder = client.decoder
    if decoder.configuration is None or decoder.described_by is None:
        return None
    current = data if data and data.configuration == decoder.configuration else None
    url = replace(client.url, idcode=decoder.idcode)
    return Offer(url, decoder.configuration, decoder.described_by, decoder.header, current)
