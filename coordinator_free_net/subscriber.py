"""Listening to areas: one connection each, so that a message's sender is known by where it came from."""

import time
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence

import zmq

from coordinator_free_net.errors import MeshError, MessageError
from coordinator_free_net.keys import Keys
from coordinator_free_net.messages import Message, decode
from coordinator_free_net.transport import (
    BATCH_MESSAGES,
    Context,
    Socket,
    is_ip_address,
    new_socket,
    split_url,
)
from coordinator_free_net.wire import MAX_MESSAGE_BYTES

_MAX_THREADS = 16
_CHECK_PERIOD_S = 0.1
_REDIAL_AFTER_S = 0.25
_FAMILY_TURN_S = 1.0
_REFUSAL_LASTS_S = 3.0  # unless it shows again, so that none outlives the process that caused it
_ENCRYPTION_BYTES = 64
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "it does not accept our key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "keys differ: only one side uses them",
}
_CUT_SHORT = "it ends the handshake: our copy of its key may be wrong, or only one side uses keys"
_WATCHED_EVENTS = (
    sum(_HANDSHAKE_FAULTS)
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)


class _Connection:
    """A SUB socket that never gives up.

    ZeroMQ reconnects after a broken link, but not after a refused handshake or an oversized message.
    That shows as a disconnection with no retry after it, and then we dial again.

    It also looks a host name up in one address family only, so while dialling fails IPv4 and IPv6 take turns.
    """

    def __init__(self, name: str, url: str, socket: Socket) -> None:
        self.name, self.url, self.socket = name, url, socket
        self.refusal: str | None = None
        self._refused_at = 0.0
        self._established = False
        self._cut_handshakes = 0
        self._abandoned_at: float | None = None
        self._is_named = not is_ip_address(split_url(url)[0])
        self._is_failing, self._turn_began_at = False, time.monotonic()
        socket.monitor(f"inproc://events/{id(self)}", _WATCHED_EVENTS)
        self._events = socket.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue would block ZeroMQ's own thread
        self._events.connect(f"inproc://events/{id(self)}")

    def refuse(self, reason: str) -> None:
        self.refusal, self._refused_at = reason, time.monotonic()

    def check(self, now: float, dropped: Counter[str]) -> None:
        while self._events.poll(0):
            self._note(memoryview(self._events.recv_multipart()[0])[:2].cast("H")[0], now)
        if now - self._refused_at > _REFUSAL_LASTS_S:
            self.refusal = None
        if self._abandoned_at is not None and now - self._abandoned_at >= _REDIAL_AFTER_S:
            if self._established:
                dropped["oversized"] += 1
            self._abandoned_at, self._established = None, False
            self._redial()
        elif self._is_named and self._is_failing and now - self._turn_began_at >= _FAMILY_TURN_S:
            self.socket.ipv6, self._turn_began_at = not self.socket.ipv6, now
            self._redial()
        self._is_failing = False

    def _redial(self) -> None:
        self.socket.disconnect(self.url)
        self.socket.connect(self.url)

    def _note(self, event: int, now: float) -> None:
        self._is_failing = event == zmq.EVENT_CONNECT_RETRIED
        if not self._is_failing:  # this family reaches the host
            self._turn_began_at = now
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            # This may be read after the connection's first message, whose refusal must stand.
            if self.refusal in (*_HANDSHAKE_FAULTS.values(), _CUT_SHORT):
                self.refusal = None
            self._established, self._cut_handshakes = True, 0
        elif event == zmq.EVENT_DISCONNECTED:
            self._abandoned_at = now
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._abandoned_at, self._established = None, False
        elif event in _HANDSHAKE_FAULTS:
            self.refuse(_HANDSHAKE_FAULTS[event])
        else:
            # Once or twice is what a neighbour that is shutting down looks like.
            self._cut_handshakes += 1
            if self._cut_handshakes >= 3:
                self.refuse(self.refusal or _CUT_SHORT)

    def close(self) -> None:
        self.socket.disable_monitor()
        self._events.close(0)
        self.socket.close()


class Subscriber:
    """Subscribes to the same topics at several areas, and passes on what is valid and truly theirs."""

    def __init__(
        self,
        areas: Mapping[str, str],
        topics: Sequence[bytes],
        keys: Keys | None,
        dropped: Counter[str],
        *,
        lossless: bool = False,
    ) -> None:
        # Host names are looked up on ZeroMQ's threads. With one each, a slow look-up delays nobody else.
        threads = min(max(len(areas), 1), _MAX_THREADS)
        self._context: Context = zmq.Context(threads)
        self._dropped = dropped
        self._connections: dict[Socket, _Connection] = {}
        self._next_check = 0.0
        try:
            for index, (name, url) in enumerate(areas.items()):
                self._connect(name, url, topics, keys, lossless, thread=index % threads)
        except BaseException:
            self.close()
            raise

    def _connect(
        self, name: str, url: str, topics: Sequence[bytes], keys: Keys | None, lossless: bool, thread: int
    ) -> None:
        host, _ = split_url(url)
        socket = new_socket(self._context, zmq.SUB, lossless=lossless)
        self._connections[socket] = _Connection(name, url, socket)
        socket.affinity = 1 << thread
        socket.ipv6 = ":" in host
        socket.maxmsgsize = MAX_MESSAGE_BYTES + _ENCRYPTION_BYTES
        socket.reconnect_ivl = 50
        socket.connect_timeout = 1500
        if keys:
            socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
            socket.curve_serverkey = keys.areas[name]
        for topic in topics:
            socket.subscribe(topic)
        try:
            socket.connect(url)
        except zmq.ZMQError as error:
            cure = f"Set `publish` of area {name} to an address at which it can be reached."
            raise MeshError(url, f"cannot connect to this ({zmq.strerror(error.errno or 0)})", cure) from None

    @property
    def sockets(self) -> list[Socket]:
        return list(self._connections)

    @property
    def refusals(self) -> dict[str, str]:
        return {c.name: c.refusal for c in self._connections.values() if c.refusal}

    def read(self, ready: Container[object]) -> Iterator[Message]:
        """A bounded number of messages from each of the `ready` sockets."""
        for socket, connection in self._connections.items():
            if socket in ready:
                yield from self._read_batch(connection)
        if (now := time.monotonic()) >= self._next_check:
            self._next_check = now + _CHECK_PERIOD_S
            for connection in self._connections.values():
                connection.check(now, self._dropped)

    def _read_batch(self, connection: _Connection) -> Iterator[Message]:
        for _ in range(BATCH_MESSAGES):
            try:
                parts = connection.socket.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:
                return
            try:
                if len(parts) != 2:
                    raise MessageError("malformed", "a message is a topic and a body")
                message = decode(parts[1])
                if message.sender != connection.name:
                    raise MessageError("wrong_sender", "the area at its address goes by another name")
            except MessageError as error:
                self._dropped[error.reason] += 1
                if error.reason in ("version", "wrong_sender"):
                    connection.refuse(error.detail)
            else:
                connection.refusal = None
                yield message
            if not zmq.zmq_poll([(connection.socket, zmq.POLLIN)], 0):  # cheaper than the exception
                return

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
        self._context.term()
