"""An area's estimates as a C37.118 stream, one virtual PMU for each bus, for a PDC or a historian."""

from contextlib import suppress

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

QUALITY_ANALOG = "QUALITY"  # 0 ok, 1 degraded, 2 unobservable
_UNOBSERVABLE = 2
_IDCODES = range(1, 65535)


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
        header = f"gridhorizon estimates of area {area.name}"
        self._server = Server(parse_stream_url(url), Configuration(blocks, system.rate), header, log)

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
        with suppress(FrameError):  # a time that the protocol cannot express must not stop the area
            self._server.send(time, Readings(status, volts, self._absent, self._absent, analogs, no_digitals))

    def close(self) -> None:
        self._server.close()


def _idcodes(buses: list[int]) -> list[int]:
    """The bus numbers if they all fit 16 bits, or else 1, 2, 3 and so on."""
    return buses if all(bus in _IDCODES for bus in buses) else list(range(1, len(buses) + 1))
