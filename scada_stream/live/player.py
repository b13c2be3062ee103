"""Stands in for an EMS: plays recorded scans to each area's folder, or serves them over IEC 60870-5-104."""

import math
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from scada_stream.live.source import Source
from scada_stream.meters import meter_name
from scada_stream.spool import Spool, SpoolReader
from scada_stream.values import ValueKind, Values
from topology.system_file.scada_keys import Iec104Address
from user_files.errors import InputError
from user_files.output import open_output

FILES_AN_AREA = 100  # then the first is written anew
_DROP_PERIOD_S = 0.5
_LEAD_S = 1.5  # a file is there this much before its values count, so that they count from the right frame


class _FolderOutlet:
    def __init__(self, folder: Path, source: Source, number: int, speed: float) -> None:
        self.lead_s = min(_LEAD_S * speed, 30.0)
        self._folder, self._grid, self._number = folder, source.grid, number
        self._gathered: list[Values] = []
        self._drop_at, self._count = -math.inf, 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cure = "Set the area's `scada` to a folder that you may write to."
            raise InputError(folder, f"cannot make this folder ({error.strerror})", cure) from None

    def send(self, values: Values, time: float) -> None:
        self._gathered += [values] if len(values) else []
        if not self._gathered or time < self._drop_at:
            return
        rows = np.concatenate(self._gathered).tolist()
        with open_output(
            self._folder / f"replay-{self._number}-{self._count % FILES_AN_AREA:02}.csv"
        ) as file:
            file.write("time,kind,element,value,sigma,unit\n")
            for stamp, kind, bus, branch, value, sigma in rows:
                meter = f"{ValueKind(kind).name.lower()},{meter_name(self._grid, bus, branch)}"
                file.write(f"{stamp:.6f},{meter},{',' if math.isnan(value) else f'{value},{sigma}'},pu\n")
        self._gathered, self._drop_at, self._count = [], time + _DROP_PERIOD_S, self._count + 1


class _ServerOutlet:
    """It answers interrogations, and reports each value as it comes."""

    lead_s = 0.0

    def __init__(self, server: Any, source: Source) -> None:
        import c104

        self._c104, self._server = c104, server
        self._points: dict[tuple[int, ...], list[tuple[Any, float, float]]] = {}
        for (number, address), (meter, scale, offset, _) in source.points.items():
            station = server.get_station(common_address=number) or server.add_station(common_address=number)
            kind = c104.Type.M_SP_NA_1 if meter.kind == ValueKind.SWITCH else c104.Type.M_ME_NC_1
            point = station.get_point(io_address=address) or station.add_point(io_address=address, type=kind)
            point.quality = c104.Quality.Invalid
            self._points.setdefault(meter[:3], []).append((point, scale, offset))

    def send(self, values: Values, time: float) -> None:
        c104 = self._c104
        changed: dict[tuple[int, bool], list[Any]] = {}
        for _, kind, bus, branch, value, _ in values.tolist():
            for point, scale, offset in self._points.get((kind, bus, branch), ()):
                sent, is_switch = (value - offset) / scale, kind == ValueKind.SWITCH
                if math.isnan(sent):
                    point.quality = c104.Quality.Invalid
                else:
                    point.info = c104.SingleInfo(on=bool(sent)) if is_switch else c104.ShortInfo(actual=sent)
                changed.setdefault((point.station.common_address, is_switch), []).append(point)
        for points in changed.values() if self._server.has_active_connections else ():
            self._server.transmit_batch(c104.Batch(cause=c104.Cot.SPONTANEOUS, points=points))


class ScanPlayer:
    """Call `play` with the time of each frame. `bind` is where servers listen, in place of their own host."""

    def __init__(
        self, sources: Sequence[Source], spools: Mapping[str, Spool], *, speed: float, bind: str | None
    ) -> None:
        self._spools = [spools[source.area.name] for source in sources]
        self._outlets: list[_FolderOutlet | _ServerOutlet] = []
        self._readers: list[SpoolReader] = []
        self._first: float | None = None
        self._shift_s = 0.0
        servers: dict[Iec104Address, Any] = {}
        with ExitStack() as stack:
            for number, source in enumerate(sources, 1):
                if isinstance(source.place, Path):
                    self._outlets.append(_FolderOutlet(source.place, source, number, speed))
                    continue
                if source.place not in servers:
                    servers[source.place] = _listening(source.place, bind)
                    stack.callback(servers[source.place].stop)
                self._outlets.append(_ServerOutlet(servers[source.place], source))
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def rewind(self) -> None:
        """The next frame is the recording's first again, at a later time."""
        self._readers = []

    def play(self, time: float) -> None:
        if not self._readers:
            self._first = time if self._first is None else self._first
            self._readers, self._shift_s = list(map(SpoolReader, self._spools)), time - self._first
        for reader, outlet in zip(self._readers, self._outlets, strict=True):
            # First what is due already: the lead would otherwise put newer values in its place.
            values = np.concatenate([reader.until(time - self._shift_s + s) for s in (0, outlet.lead_s)])
            values["time"] += self._shift_s
            outlet.send(values, time)


def _listening(address: Iec104Address, bind: str | None) -> Any:
    import c104

    try:
        server = c104.Server(ip=socket.gethostbyname(bind or address.host), port=address.port)
        server.start()
    except (OSError, RuntimeError, ValueError) as error:
        cure = "Free that port, give --bind, or change the area's `scada`."
        raise InputError(address, f"cannot listen here ({error})", cure) from None
    return server
