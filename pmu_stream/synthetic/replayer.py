"""Serves each area its own PMUs, from a recording or a simulation, as a PDC would."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Self

from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.configuration import name_key
from pmu_stream.c37118.frames import FrameError, Stamp
from pmu_stream.live.client import DEFAULT_IDCODE
from pmu_stream.live.server import Server
from pmu_stream.live.sockets import wait_for
from pmu_stream.sample import Sample
from pmu_stream.synthetic.virtual_device import VirtualDevice
from topology.system import WHOLE_GRID, System
from topology.system_file.stream_url import StreamUrl, parse_stream_url
from user_files.errors import InputError

_STOP_CHECK_S = 0.05
_FAREWELL_S = 2.0  # how long paced play waits for its clients to take the last frames
_LONGEST_LAG_S = 1.0  # after a longer stall, play goes on from there instead of rushing to catch up


@dataclass(eq=False)
class _Outlet:
    """One stream. Areas that name the same address share it, as they would share that PDC."""

    address: StreamUrl
    idcode: int | None  # only where the address has several streams
    areas: list[str] = field(default_factory=list)
    pmu_rows: list[int] = field(default_factory=list)
    branch_ends: set[str] = field(default_factory=set)  # whose recorded status it is to carry


class Replayer:
    """`addresses` has a URL for each area to serve, or several among which its PMUs are dealt out."""

    def __init__(
        self, system: System, addresses: Mapping[str, str | Sequence[str]], log: FilteringBoundLogger
    ) -> None:
        self._system, self._log = system, log
        self._outlets = _outlets(system, addresses)
        self._devices = [VirtualDevice(system, outlet.pmu_rows) for outlet in self._outlets]
        self._unmapped = [
            o.branch_ends - d.carried_ends for o, d in zip(self._outlets, self._devices, strict=True)
        ]
        self._servers: dict[StreamUrl, Server] = {}
        with ExitStack() as opened:
            for address in dict.fromkeys(outlet.address for outlet in self._outlets):
                here = [
                    (o, d) for o, d in zip(self._outlets, self._devices, strict=True) if o.address == address
                ]
                areas = dict.fromkeys(name for outlet, _ in here for name in outlet.areas)
                header = f"gridhorizon replay for {', '.join(areas)}"[:1000]
                streams = {outlet.idcode: device.configuration for outlet, device in here}
                self._servers[address] = Server(address, streams, header, log)
                opened.callback(self._servers[address].close)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def play(
        self,
        samples: Iterable[Sample],
        *,
        speed: float | None,
        wait_s: float | None,
        stop: threading.Event | None = None,
    ) -> int:
        """Wait for the areas, send the samples, end the streams, and return how many frames went out.

        With a `speed`, play is paced and waits for no client. With None it is lossless: it goes as fast as
        the slowest client, returns once all have read to the end, and raises ConnectionError for a lost one.
        """
        stop = stop or threading.Event()
        self._serve_until(lambda: not self._absent(), _after(wait_s), stop)
        if not stop.is_set():
            announce = self._log.debug if speed is None else self._log.info
            announce("replay_started", not_connected=self._absent())
        count = 0
        origin: tuple[float, float] | None = None  # a time stamp, and when it was sent
        for sample in samples:
            if speed is None:
                self._serve_until(self._is_drained, math.inf, stop)
                if not stop.is_set() and (absent := self._absent()):
                    raise ConnectionError(f"area {absent[0]} is not reading its stream")
            else:
                now = time.monotonic()
                due = origin[1] + (sample.time - origin[0]) / speed if origin else -math.inf
                if now - due > _LONGEST_LAG_S:
                    origin = sample.time, now
                self._serve_until(lambda: False, due, stop)
            if stop.is_set():
                return count
            self._send(sample)
            count += 1
        self._serve_until(self._finish, math.inf if speed is None else _after(_FAREWELL_S), stop)
        return count

    def _send(self, sample: Sample) -> None:
        try:
            Stamp.at(sample.time)
        except FrameError as error:
            raise InputError("the recording", str(error), "Give `time` in UNIX seconds.") from None
        bodies = []
        for index, outlet in enumerate(self._outlets):
            server = self._servers[outlet.address]
            if not sample.breakers.keys().isdisjoint(self._unmapped[index]):
                self._devices[index] = VirtualDevice(
                    self._system, outlet.pmu_rows, sorted(outlet.branch_ends)
                )
                self._unmapped[index] = set()
                server.configure(self._devices[index].configuration, outlet.idcode)
            bodies.append(server.encode(self._devices[index].read(sample), outlet.idcode))
        # Sent only once all are made, so that the areas get a frame together, as from real devices.
        for outlet, body in zip(self._outlets, bodies, strict=True):
            self._servers[outlet.address].send_body(sample.time, body, outlet.idcode)

    def _is_drained(self) -> bool:
        return not any(server.is_backed_up for server in self._servers.values())

    def _finish(self) -> bool:
        finished = [server.finish() for server in self._servers.values()]
        return all(finished)

    def _absent(self) -> list[str]:
        absent = [
            name
            for outlet in self._outlets
            if not outlet.address.spontaneous
            and self._servers[outlet.address].readers_of(outlet.idcode) < len(outlet.areas)
            for name in outlet.areas
        ]
        return list(dict.fromkeys(absent))

    def _serve_until(self, done: Callable[[], bool], deadline: float, stop: threading.Event) -> None:
        timeout_s = 0.0
        while True:
            watched = [server.watched() for server in self._servers.values()]
            ready = wait_for((entry for entries in watched for entry in entries), timeout_s)
            for server, entries in zip(self._servers.values(), watched, strict=True):
                if any(descriptor in ready for descriptor, _ in entries):
                    server.pump()
            timeout_s = min(deadline - time.monotonic(), _STOP_CHECK_S)
            if done() or timeout_s <= 0 or stop.is_set():
                return


def _after(seconds: float | None) -> float:
    return math.inf if seconds is None else time.monotonic() + seconds


def _outlets(system: System, addresses: Mapping[str, str | Sequence[str]]) -> list[_Outlet]:
    urls_of = {
        name: list(dict.fromkeys(map(parse_stream_url, [given] if isinstance(given, str) else given)))
        for name, given in addresses.items()
    }
    # A server answers under whatever stream ID it is asked with, unless an area wants several of it.
    divided = {
        address
        for urls in urls_of.values()
        for address, count in Counter(replace(url, idcode=None) for url in urls).items()
        if count > 1
    }
    outlets: dict[tuple[StreamUrl, int | None], _Outlet] = {}
    for name, urls in urls_of.items():
        area = system.whole if name == WHOLE_GRID and name not in system.area_names else system.area(name)
        # The PMUs of one station stay together.
        stations: dict[str | int, list[int]] = {}
        for row, pmu in zip(area.pmu_rows.tolist(), area.pmus, strict=True):
            stations.setdefault(name_key(pmu.spec.station or "") or pmu.idcode, []).append(row)
        mapped = {end for pmu in area.pmus for end in pmu.spec.breakers}
        unmapped = [end for end in area.grid.branch_end if end not in mapped]
        for turn, url in enumerate(urls):
            address = replace(url, idcode=None)
            key: tuple[StreamUrl, int | None]
            if address in divided:
                key = address, DEFAULT_IDCODE if url.idcode is None else url.idcode
            else:
                key = url if url.spontaneous else address, None
            outlet = outlets.setdefault(key, _Outlet(*key))
            outlet.areas.append(name)
            share = [row for rows in list(stations.values())[turn :: len(urls)] for row in rows]
            outlet.pmu_rows += share
            outlet.branch_ends.update(
                unmapped[turn :: len(urls)], *(system.pmus[k].spec.breakers for k in share)
            )
    return list(outlets.values())
