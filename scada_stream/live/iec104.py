"""An IEC 60870-5-104 client that only asks: it sends no command, and sets no clock."""

import math
import socket
import time
from collections import deque

import c104
import numpy as np

from scada_stream.live.asdu import refusing_station, sent_values
from scada_stream.live.points import Address
from scada_stream.live.source import News, Source
from scada_stream.values import VALUE
from topology.system_file.scada_keys import Iec104Address
from user_files.errors import listing

_QUEUED_FRAMES = 100_000
_ANSWER_PATIENCE_S = 15.0  # the standard's t1
_LOOKUP_PERIOD_S = 5.0


class Iec104Client:
    """The library connects again by itself. Left to start the data transfer too, it sometimes never does."""

    def __init__(self, address: Iec104Address, source: Source) -> None:
        self._address, self._points, self._poll_s = address, source.points, source.poll_s
        self._stations = sorted({station for station, _ in source.points})
        self._frames: deque[bytes] = deque(maxlen=_QUEUED_FRAMES)
        self._unheard = set(source.points)
        self._client = c104.Client()
        self._connection: c104.Connection | None = None
        self._connected_at: float | None = None
        self._ask_at = self._look_up_at = self._start_at = -math.inf
        self._lookup_fault = ""

    def look(self, now: float) -> News:
        news = self._received()
        state = self._connection and self._connection.state
        if not (self._connection and state == c104.ConnectionState.OPEN_MUTED):
            self._start_at = -math.inf
        elif now >= self._start_at:
            self._start_at = now + _LOOKUP_PERIOD_S
            self._connection.unmute()
        if not (self._connection and state == c104.ConnectionState.OPEN):
            self._connected_at, self._ask_at = None, -math.inf
            if now >= self._look_up_at:
                self._look_up_at = now + _LOOKUP_PERIOD_S
                self._dial()
            news.fault = self._lookup_fault or f"no connection to {self._address}"
            return news
        self._connected_at = self._connected_at or now
        if now >= self._ask_at:  # a server sends only changes, and a value that is not repeated ages
            self._ask_at = now + self._poll_s
            for station in self._stations:
                self._connection.interrogation(common_address=station, wait_for_response=False)
        if self._unheard and now - self._connected_at > _ANSWER_PATIENCE_S:
            unheard = listing(f"{address} of station {station}" for station, address in sorted(self._unheard))
            news.warnings.append(f"{self._address} has not sent address {unheard}. Check the point list.")
            self._unheard.clear()
        return news

    def _dial(self) -> None:
        """The library takes no names, and a name may move to a standby server."""
        try:
            ip, self._lookup_fault = socket.gethostbyname(self._address.host), ""
        except (OSError, UnicodeError):
            self._lookup_fault = f"cannot find the host of {self._address}"
            return
        if self._connection and self._connection.ip == ip:
            return

        # The library checks these names and annotations.
        def keep(connection: c104.Connection, data: bytes) -> None:
            self._frames.append(data)

        def ignore(client: c104.Client, connection: c104.Connection, common_address: int) -> None:
            pass

        self._client.stop()
        self._client = c104.Client()
        self._client.on_new_station(callable=ignore)
        self._connection = self._client.add_connection(ip=ip, port=self._address.port, init=c104.Init.MUTED)
        assert self._connection
        self._connection.on_receive_raw(callable=keep)
        self._client.start()

    def _received(self) -> News:
        news, sent = News(), dict[Address, float]()
        for _ in range(len(self._frames)):
            frame = self._frames.popleft()
            sent.update(sent_values(frame))
            if (station := refusing_station(frame)) is not None:
                news.warnings.append(f"{self._address} refuses to answer for station {station}.")
        self._unheard.difference_update(sent)
        now, points = time.time(), self._points
        rows = [(now, *points[at].meter[:3], *points[at].value(n)) for at, n in sent.items() if at in points]
        news.fresh = np.array(rows, VALUE)
        return news
