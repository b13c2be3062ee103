"""An area's estimates as a C37.118 stream, one virtual PMU for each bus, for a PDC or a historian."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.configuration import Analog, Block, Component, Configuration, Format, Phasor
from pmu_stream.c37118.data_frames import Readings
from pmu_stream.c37118.frames import FrameError
from pmu_stream.c37118.status import INVALID, MODIFIED
from pmu_stream.live.server import Server
from pmu_stream.live.signals import ASSUMED_BASE_KV, ASSUMED_BASE_MARK, outgoing_bases
from pmu_stream.live.sockets import Watched
from topology.channels import Channel
from topology.grid import Complexes
from topology.system import Area, System
from topology.system_file.stream_url import parse_stream_url

QUALITY_ANALOG = "QUALITY"  # 0 ok, 1 degraded, 2 unobservable, 3 inferred, 4 dead
_UNOBSERVABLE = 2
_IDCODES = range(1, 65535)
_MOST_BODY_BYTES = 65_491  # of a frame that fits a datagram
_BLOCK_BYTES, _ANALOG_BYTES = 18, 4


class EstimateStream:
    def __init__(self, system: System, area: Area, url: str, log: FilteringBoundLogger) -> None:
        buses = area.buses.tolist()
        self._bases, is_assumed = outgoing_bases(area.grid, [Channel(f"V{bus}", bus) for bus in buses])
        blocks = tuple(
            Block(
                f"EST {bus}",
                idcode,
                Format.FLOATS | Format.POLAR,
                system.frequency,
                (Phasor(f"V{bus}", component=Component.POSITIVE),),
                (Analog(QUALITY_ANALOG), *[Analog(ASSUMED_BASE_MARK)] * assumed),
            )
            for bus, idcode, assumed in zip(buses, _idcodes(buses), is_assumed, strict=True)
        )
        self._is_quality = np.array([a.name == QUALITY_ANALOG for block in blocks for a in block.analogs])
        self._absent = np.full(len(buses), np.nan)
        address, header = parse_stream_url(url), f"gridhorizon estimates of area {area.name}"
        shares = _shares(blocks)
        idcodes = (
            [None] if len(shares) == 1 else [((address.idcode or 1) + k) % 2**16 for k in range(len(shares))]
        )
        self._shares = dict(zip(idcodes, shares, strict=True))
        streams = {k: Configuration(blocks[rows], system.rate) for k, (rows, _) in self._shares.items()}
        self._server = Server(address, streams, header, log)
        if len(shares) > 1:
            log.info("estimate_streams", stream=url, idcodes=idcodes)

    def watched(self) -> Watched:
        return self._server.watched()

    def pump(self, now: float) -> None:
        self._server.pump()

    def publish(self, time: float, voltage: Complexes, quality: NDArray[np.uint8]) -> None:
        if not self._server.streaming_count:
            return
        is_unknown = (quality == _UNOBSERVABLE) | ~np.isfinite(voltage)
        status = np.where(is_unknown, MODIFIED | INVALID, MODIFIED).astype(np.uint16)
        analogs = np.full(len(self._is_quality), ASSUMED_BASE_KV)
        analogs[self._is_quality] = quality
        volts, no_digitals = voltage * self._bases, np.empty(0, np.uint16)
        for stream, (rows, own_analogs) in self._shares.items():
            absent = self._absent[rows]
            readings = Readings(status[rows], volts[rows], absent, absent, analogs[own_analogs], no_digitals)
            with suppress(FrameError):  # a time that the protocol cannot express must not stop the area
                self._server.send(time, readings, stream)

    def close(self) -> None:
        self._server.close()


def _shares(blocks: tuple[Block, ...]) -> list[tuple[slice, slice]]:
    """The blocks and the analogs of each stream. A stream is filled before the next is begun."""
    starts, analogs, size = [(0, 0)], 0, 0
    for row, block in enumerate(blocks):
        block_bytes = _BLOCK_BYTES + _ANALOG_BYTES * len(block.analogs)
        if size + block_bytes > _MOST_BODY_BYTES:
            starts.append((row, analogs))
            size = 0
        analogs, size = analogs + len(block.analogs), size + block_bytes
    return [(slice(a[0], b[0]), slice(a[1], b[1])) for a, b in pairwise([*starts, (len(blocks), analogs)])]


def _idcodes(buses: list[int]) -> list[int]:
    """The bus numbers if they all fit 16 bits, or else 1, 2, 3 and so on."""
    return buses if all(bus in _IDCODES for bus in buses) else list(range(1, len(buses) + 1))
