"""Serves C37.118 streams at one address to whoever asks, over TCP or UDP, and never blocks on any of them."""

import socket
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.data_frames import Readings
from pmu_stream.c37118.description import Description
from pmu_stream.c37118.frames import (
    MAX_FRAME_BYTES,
    Command,
    Frame,
    FrameError,
    FrameKind,
    Stamp,
    command_in,
    encode_frame,
)
from pmu_stream.c37118.splitter import FrameSplitter
from pmu_stream.live.sockets import Watched, bind, new_sender, resolve, warn_if_loopback
from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError

MOST_CLIENTS = 64
BACKLOG_BYTES, BACKLOG_S = 1 << 20, 5  # a client that falls behind by both is dropped
ANNOUNCE_EVERY_S = 2.0  # how often a spontaneous stream repeats its configuration
_KERNEL_BUFFER_BYTES = 1 << 16
_COMMAND_READ_BYTES = 512
_MAX_DATAGRAM_BYTES = 65507


@dataclass(eq=False)
class _Peer:
    address: Any
    link: socket.socket | None  # None over UDP
    # The streams that it has switched on, each with the ID that it used.
    started: dict[int | None, int] = field(default_factory=dict)
    splitter: FrameSplitter = field(default_factory=FrameSplitter)
    backlog: bytearray = field(default_factory=bytearray)

    @property
    def is_streaming(self) -> bool:
        return bool(self.started)


class Server:
    """Several streams are known by their IDs. A single one is known as None, and each client is answered
    under the ID that it asks with, unless the URL fixes one."""

    def __init__(
        self,
        url: StreamUrl,
        streams: Configuration | Mapping[int | None, Configuration],
        header: str,
        log: FilteringBoundLogger,
    ) -> None:
        self.url = url
        self._log = log.bind(stream=str(url))
        self._header = header
        self._peers: list[_Peer] = []
        self._streams: dict[int | None, Description] = {}
        self._announce_at: dict[int | None, float] = {}
        self._most_backlog = BACKLOG_BYTES
        for stream, configuration in streams.items() if isinstance(streams, Mapping) else [(None, streams)]:
            self.configure(configuration, stream)
        self._is_finishing = False
        if not url.spontaneous:
            warn_if_loopback(url, log, "Give 0.0.0.0 as the host, or to `replay` with --bind.")
        with ExitStack() as opened:
            self._socket = opened.enter_context(self._aim_at_receiver() if url.spontaneous else bind(url))
            self._data_socket = self._socket
            if url.udp_port and (url.scheme == "tcp" or url.group):
                self._data_socket = opened.enter_context(self._new_data_socket())
            self._opened = opened.pop_all()

    @property
    def streaming_count(self) -> int:
        return sum(peer.is_streaming for peer in self._peers)

    def readers_of(self, stream: int | None) -> int:
        return sum(stream in peer.started for peer in self._peers)

    @property
    def is_backed_up(self) -> bool:
        return any(peer.backlog for peer in self._peers)

    def configure(self, configuration: Configuration, stream: int | None = None) -> None:
        """Clients that are being served get the new configuration ahead of the next data frame."""
        is_udp = self.url.scheme == "udp" or self.url.udp_port
        try:
            made = Description(
                configuration, self._header, _MAX_DATAGRAM_BYTES if is_udp else MAX_FRAME_BYTES
            )
        except FrameError as error:
            cause = f"{len(configuration.blocks):,} PMU blocks are too many for one stream: {error}"
            cure = "List several streams in the area's `source`, such as HOST:PORT/1 and HOST:PORT/2."
            raise InputError(self.url, cause, cure) from None
        self._streams[stream] = made
        rate_bytes = made.layout.body_bytes * configuration.rate
        self._most_backlog = max(self._most_backlog, round(BACKLOG_S * rate_bytes))
        for peer in list(self._peers):
            if stream in peer.started:
                self._describe(peer, peer.started[stream], made.announcement)

    def watched(self) -> Watched:
        clients = [(peer.link.fileno(), bool(peer.backlog)) for peer in self._peers if peer.link]
        return clients if self.url.spontaneous else [(self._socket.fileno(), False), *clients]

    def pump(self) -> None:
        """Take new clients and commands, and send on what was held up."""
        if self.url.scheme == "tcp":
            self._accept()
            for peer in list(self._peers):
                self._serve(peer)
        elif not self.url.spontaneous:
            self._read_datagrams()

    def send(self, time_s: float, readings: Readings, stream: int | None = None) -> None:
        if self.readers_of(stream):
            self.send_body(time_s, self.encode(readings, stream), stream)

    def encode(self, readings: Readings, stream: int | None = None) -> bytes:
        return self._streams[stream].layout.encode(readings)

    def send_body(self, time_s: float, body: bytes, stream: int | None = None) -> None:
        """`body` is from `encode`, under the configuration in force."""
        peers, described = [peer for peer in self._peers if stream in peer.started], self._streams[stream]
        if not peers:
            return
        if self.url.spontaneous and time.monotonic() >= self._announce_at.get(stream, 0):
            self._announce_at[stream] = time.monotonic() + ANNOUNCE_EVERY_S
            self._describe(peers[0], peers[0].started[stream], described.announcement)
        stamp = Stamp.at(time_s, described.configuration.time_base)
        # With a `udp_port`, clients that share a host or a group share one copy.
        for idcode, host, peer in {self._route(peer, stream) for peer in peers}:
            frame = encode_frame(Frame(FrameKind.DATA, idcode, stamp, body))
            if peer:
                self._write(peer, frame)
            else:
                with suppress(OSError):
                    self._data_socket.sendto(frame, (host, self.url.udp_port))

    def finish(self) -> bool:
        """End each TCP stream behind its last frame. True once every client has hung up in turn.

        To close at once would answer any further command with a reset, which discards unread frames.
        """
        self._is_finishing = True
        self.pump()
        for peer in self._peers:
            if peer.link and not peer.backlog:
                with suppress(OSError):
                    peer.link.shutdown(socket.SHUT_WR)
        return not any(peer.link and peer.is_streaming for peer in self._peers)

    def close(self) -> None:
        for peer in self._peers:
            if peer.link:
                peer.link.close()
        self._peers.clear()
        self._opened.close()

    def _route(self, peer: _Peer, stream: int | None) -> tuple[int, str, _Peer | None]:
        return peer.started[stream], self.url.group or peer.address[0], None if self.url.udp_port else peer

    def _aim_at_receiver(self) -> socket.socket:
        try:
            family, address = resolve(self.url)[0]
        except OSError as error:
            cause = f"cannot find the receiver ({error.strerror})"
            raise InputError(self.url, cause, "Check the host name.") from None
        started = {stream: (self.url.idcode or 1) if stream is None else stream for stream in self._streams}
        self._peers.append(_Peer(address, None, started))
        return new_sender(self.url, family)

    def _new_data_socket(self) -> socket.socket:
        """Readers take data only from the host that they gave their commands to."""
        made = new_sender(self.url, self._socket.family)
        host, _, *scope = self._socket.getsockname()
        made.bind((host, 0, *scope))
        return made

    def _accept(self) -> None:
        for _ in range(MOST_CLIENTS):
            try:
                link, address = self._socket.accept()
            except OSError:
                return
            link.setblocking(False)
            with suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _KERNEL_BUFFER_BYTES)
            self._admit(_Peer(address, link))

    def _admit(self, peer: _Peer) -> None:
        self._peers.append(peer)
        if len(self._peers) > MOST_CLIENTS:
            # Idle clients go first, so a TCP stream is never cut for a newcomer. Over UDP nothing tells a
            # client that has gone from one that listens, so there the oldest goes.
            idle = (other for other in self._peers if not other.is_streaming or other.link is None)
            self._drop(next(idle), f"a stream serves at most {MOST_CLIENTS} clients")

    def _serve(self, peer: _Peer) -> None:
        assert peer.link
        try:
            with suppress(BlockingIOError):
                chunk = peer.link.recv(_COMMAND_READ_BYTES)
                if not chunk:
                    raise ConnectionError("it closed the connection")
                for frame in peer.splitter.feed(chunk):
                    self._take_command(peer, frame)
        except OSError as error:
            self._drop(peer, error.strerror or str(error))
        if peer.backlog:
            self._write(peer, b"")

    def _read_datagrams(self) -> None:
        for _ in range(MOST_CLIENTS):
            try:
                chunk, address = self._socket.recvfrom(_COMMAND_READ_BYTES)
            except OSError:
                return
            for frame in FrameSplitter().feed(chunk, last=True)[:1]:
                peer = next((known for known in self._peers if known.address == address), None)
                if peer is None:
                    self._admit(peer := _Peer(address, None))
                self._take_command(peer, frame)

    def _take_command(self, peer: _Peer, frame: Frame) -> None:
        command = command_in(frame)
        stream = None if None in self._streams and self.url.idcode in (None, frame.idcode) else frame.idcode
        if not command or stream not in self._streams or self._is_finishing:
            return
        if command is Command.START:
            if not peer.is_streaming:
                self._log.debug("client_started", client=peer.address[0])
            peer.started[stream] = frame.idcode
        elif command is Command.STOP:
            peer.started.pop(stream, None)
        else:
            self._describe(peer, frame.idcode, self._streams[stream].answers[command])

    def _describe(self, peer: _Peer, idcode: int, bodies: Iterable[tuple[FrameKind, bytes]]) -> None:
        stamp = Stamp(int(time.time()))
        for kind, body in bodies:
            self._write(peer, encode_frame(Frame(kind, idcode, stamp, body)))

    def _write(self, peer: _Peer, data: bytes) -> None:
        if peer.link is None:
            with suppress(OSError):
                self._socket.sendto(data, peer.address)
        elif peer in self._peers:
            peer.backlog += data
            try:
                with suppress(BlockingIOError):
                    del peer.backlog[: peer.link.send(peer.backlog)]
                if len(peer.backlog) > self._most_backlog:
                    raise ConnectionError("it does not keep up with the stream")
            except OSError as error:
                self._drop(peer, error.strerror or str(error))

    def _drop(self, peer: _Peer, reason: str) -> None:
        if peer not in self._peers:
            return
        self._peers.remove(peer)
        if peer.link:
            peer.link.close()
        if peer.is_streaming and not self._is_finishing:
            self._log.info("client_gone", client=peer.address[0], reason=reason)
