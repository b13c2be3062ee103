"""An area's one listening socket: who may connect, and which topics each of them gets.

With keys, ZeroMQ asks us about every client's key (ZAP, RFC 27) and labels the client's subscriptions
with our answer. The XPUB socket is in manual mode, so a subscription counts only once we grant it.
"""

import errno
from collections import Counter
from collections.abc import Container, Iterable

import zmq
from zmq.utils import z85

from coordinator_free_net.errors import MeshError
from coordinator_free_net.keys import Keys
from coordinator_free_net.transport import (
    BATCH_MESSAGES,
    ESTIMATE_TOPIC,
    STATUS_TOPIC,
    Context,
    Socket,
    boundary_topic,
    local_address,
    new_socket,
    split_url,
)

_VIEWER_TOPICS = (ESTIMATE_TOPIC, STATUS_TOPIC)
_MAX_REQUEST_BYTES = 2048
_FLUSH_MS = 10_000
_CANCEL, _SUBSCRIBE = b"\0", b"\1"


class Publisher:
    def __init__(
        self,
        listen: str,
        neighbours: Iterable[str],
        keys: Keys | None,
        dropped: Counter[str],
        *,
        insecure: bool,
        lossless: bool,
    ) -> None:
        address = local_address(listen)
        if not (keys or insecure or address.is_loopback):
            cure = (
                "Make keys with `gridhorizon keys` and pass --keys, or pass --insecure on a trusted network."
            )
            raise MeshError(listen, "without keys, this address would be open to other machines", cure)
        self._dropped = dropped
        self._flush_ms = _FLUSH_MS if lossless else 0
        boundaries = {name: boundary_topic(name) for name in neighbours}
        self.awaited = set(boundaries.values())  # topics that no neighbour has asked for yet
        self._watchers: Counter[bytes] = Counter()
        self._out_of_step = False
        # The topics that each public key may have. Without keys, all clients are the nameless one.
        self._allowed: dict[bytes, tuple[bytes, ...]] = {b"": (*self.awaited, *_VIEWER_TOPICS)}

        self._context: Context = zmq.Context()
        self._socket = new_socket(self._context, zmq.XPUB, lossless=lossless)
        self._socket.xpub_manual = 1
        self._socket.maxmsgsize = _MAX_REQUEST_BYTES
        self._socket.ipv6 = address.version == 6
        self._gate: Socket | None = None
        if keys:
            self._allowed = dict.fromkeys(keys.viewers, _VIEWER_TOPICS)
            self._allowed |= {keys.areas[name]: (topic,) for name, topic in boundaries.items()}
            self._gate = self._context.socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            self._socket.zap_domain = b"gridhorizon"
            self._socket.curve_secretkey = keys.secret
            self._socket.curve_server = True
        host = f"[{address}]" if address.version == 6 else address
        try:
            self._socket.bind(f"tcp://{host}:{split_url(listen)[1]}")
        except zmq.ZMQError as error:
            self.close()
            if error.errno == errno.EADDRINUSE:
                cure = "Stop what listens there, or change the area's `publish` or the `base_port`."
                raise MeshError(listen, "this port is in use", cure) from None
            cure = "Set the area's `listen` to an address of this machine and a port above 1023."
            raise MeshError(listen, f"cannot listen here ({zmq.strerror(error.errno or 0)})", cure) from None

    @property
    def sockets(self) -> list[Socket]:
        return [self._socket, self._gate] if self._gate else [self._socket]

    @property
    def has_viewers(self) -> bool:
        return any(self._watchers.values())

    def is_watched(self, topic: bytes) -> bool:
        return self._watchers[topic] > 0

    def send(self, topic: bytes, body: bytes) -> None:
        """Never blocks: a client whose queue is full misses the message."""
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(body)

    def serve(self, ready: Container[object]) -> None:
        """Answer a bounded number of new clients and subscriptions."""
        if self._gate and self._gate in ready:
            for _ in range(BATCH_MESSAGES):
                try:
                    self._gate.send_multipart(self._verdict(self._gate.recv_multipart(zmq.DONTWAIT)))
                except zmq.Again:
                    break
        if self._socket in ready:
            for _ in range(BATCH_MESSAGES):
                self._take_request(self._socket.recv(zmq.DONTWAIT, copy=False))
                if not self._socket.poll(0):
                    self._out_of_step = False
                    break

    def _verdict(self, request: list[bytes]) -> list[bytes]:
        version, request_id, _domain, _address, _identity, mechanism, *credentials = request
        if mechanism == b"CURVE" and (key := z85.encode(credentials[0])) in self._allowed:
            return [version, request_id, b"200", b"OK", key, b""]
        self._dropped["unknown_key"] += 1
        return [version, request_id, b"400", b"unknown key", b"", b""]

    def _take_request(self, request: zmq.Frame) -> None:
        action, prefix = request.bytes[:1], request.bytes[1:]
        if action not in (_CANCEL, _SUBSCRIBE):
            # After anything else, libzmq pairs the waiting requests with the wrong clients until none wait.
            self._out_of_step = True
            self._dropped["malformed"] += 1
            return
        watched = [topic for topic in _VIEWER_TOPICS if topic.startswith(prefix)]
        if action == _CANCEL:
            # Only ZeroMQ's own note that a client has left counts, or one viewer could cancel for all.
            if not _property(request, "Peer-Address"):
                self._watchers -= Counter(watched)
            return
        self._watchers.update(watched)
        allowed = () if self._out_of_step else self._allowed.get(_property(request, "User-Id"), ())
        granted = [topic for topic in allowed if topic.startswith(prefix)]
        for topic in granted:
            self._socket.subscribe(topic)
        if not granted:
            self._dropped["forbidden_topic"] += 1
        elif prefix in granted:
            self.awaited.discard(prefix)

    def close(self) -> None:
        self._socket.close(self._flush_ms)
        if self._gate:
            self._gate.close(0)
        self._context.term()


def _property(frame: zmq.Frame, name: str) -> bytes:
    try:
        return str(frame.get(name)).encode()
    except zmq.ZMQError:
        return b""
