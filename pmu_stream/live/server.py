"""Serves one C37.118 stream to whoever asks, over TCP or UDP, and never blocks on any of them."""

import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.configuration_frames import cfg2_body, cfg3_bodies, has_long_names
from pmu_stream.c37118.data_frames import DataLayout, Readings
from pmu_stream.c37118.frames import (
    ENVELOPE_BYTES,
    Command,
    Frame,
    FrameError,
    FrameKind,
    Stamp,
    command_in,
    encode_frame,
)
from pmu_stream.c37118.splitter import FrameSplitter
from pmu_stream.live.sockets import Watched, bind, new_socket, resolve
from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError

MOST_CLIENTS = 64
BACKLOG_BYTES = 1 << 20  # a client that falls this far behind is dropped
ANNOUNCE_EVERY_S = 2.0  # how often a spontaneous stream repeats its configuration
_KERNEL_BUFFER_BYTES = 1 << 16
_COMMAND_READ_BYTES = 512
_MAX_DATAGRAM_BYTES = 65507


@dataclass(eq=False)
class _Peer:
    address: Any
    link: socket.socket | None  # None over UDP
    idcode: int = 1
    is_streaming: bool = False
    splitter: FrameSplitter = field(default_factory=FrameSplitter)
    backlog: bytearray = field(default_factory=bytearray)


class Server:
    """Each client is answered under the stream ID that it asks with, unless the URL fixes one."""

    def __init__(
        self, url: StreamUrl, configuration: Configuration, header: str, log: FilteringBoundLogger
    ) -> None:
        self.url = url
        self._log = log.bind(stream=str(url))
        self._header = header
        self._peers: list[_Peer] = []
        self.configure(configuration)
        self._announce_at = 0.0
        self._is_finishing = False
        self._socket = self._aim_at_receiver() if url.spontaneous else bind(url)

    @property
    def streaming_count(self) -> int:
        return sum(peer.is_streaming for peer in self._peers)

    @property
    def is_backed_up(self) -> bool:
        return any(peer.backlog for peer in self._peers)

    def configure(self, configuration: Configuration) -> None:
        """Clients that are being served get the new configuration ahead of the next data frame."""
        self._time_base = configuration.time_base
        self._layout = _layout_that_fits(self.url, configuration)
        cfg3 = [(FrameKind.CFG3, body) for body in cfg3_bodies(configuration)]
        cfg2 = cfg2_body(configuration)
        if cfg2 and self.url.scheme == "udp" and len(cfg2) + ENVELOPE_BYTES > _MAX_DATAGRAM_BYTES:
            cfg2 = None
        # A reader that does not ask for CFG-3 still needs the names that only it can hold.
        ahead = cfg3 if has_long_names(configuration) else []
        self._answers = {
            Command.SEND_HEADER: [(FrameKind.HEADER, self._header.encode())],
            # Only CFG-3 can run over several frames.
            Command.SEND_CFG1: [(FrameKind.CFG1, cfg2)] if cfg2 else cfg3,
            Command.SEND_CFG2: [*ahead, (FrameKind.CFG2, cfg2)] if cfg2 else cfg3,
            Command.SEND_CFG3: cfg3,
        }
        for peer in list(self._peers):
            if peer.is_streaming:
                self._announce(peer)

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

    def send(self, time_s: float, readings: Readings) -> None:
        if self.streaming_count:
            self.send_body(time_s, self.encode(readings))

    def encode(self, readings: Readings) -> bytes:
        return self._layout.encode(readings)

    def send_body(self, time_s: float, body: bytes) -> None:
        """`body` is from `encode`, under the configuration in force."""
        peers = [peer for peer in self._peers if peer.is_streaming]
        if not peers:
            return
        if self.url.spontaneous and time.monotonic() >= self._announce_at:
            self._announce_at = time.monotonic() + ANNOUNCE_EVERY_S
            self._announce(peers[0])
        stamp = Stamp.at(time_s, self._time_base)
        for peer in peers:
            self._write(peer, encode_frame(Frame(FrameKind.DATA, peer.idcode, stamp, body)))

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
        self._socket.close()

    def _aim_at_receiver(self) -> socket.socket:
        try:
            family, address = resolve(self.url)[0]
        except OSError as error:
            cause = f"cannot find the receiver ({error.strerror})"
            raise InputError(self.url, cause, "Check the host name.") from None
        self._peers.append(_Peer(address, None, self.url.idcode or 1, is_streaming=True))
        return new_socket(self.url, family)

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
        if command and self.url.idcode in (None, frame.idcode) and not self._is_finishing:
            peer.idcode = frame.idcode
            self._obey(peer, command)

    def _announce(self, peer: _Peer) -> None:
        self._obey(peer, Command.SEND_CFG3)
        self._obey(peer, Command.SEND_CFG2)

    def _obey(self, peer: _Peer, command: Command) -> None:
        if command in self._answers:
            stamp = Stamp(int(time.time()))
            for kind, body in self._answers[command]:
                self._write(peer, encode_frame(Frame(kind, peer.idcode, stamp, body)))
            return
        if command is Command.START and not peer.is_streaming:
            self._log.debug("client_started", client=peer.address[0])
        peer.is_streaming = command is Command.START

    def _write(self, peer: _Peer, data: bytes) -> None:
        if peer.link is None:
            with suppress(OSError):
                self._socket.sendto(data, peer.address)
        elif peer in self._peers:
            peer.backlog += data
            try:
                with suppress(BlockingIOError):
                    del peer.backlog[: peer.link.send(peer.backlog)]
                if len(peer.backlog) > BACKLOG_BYTES:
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


def _layout_that_fits(url: StreamUrl, configuration: Configuration) -> DataLayout:
    try:
        layout = DataLayout(configuration)
        if url.scheme == "udp" and layout.body_bytes + ENVELOPE_BYTES > _MAX_DATAGRAM_BYTES:
            raise FrameError(f"a datagram holds {_MAX_DATAGRAM_BYTES:,} bytes")
    except FrameError as error:
        cause = f"{len(configuration.blocks):,} PMU blocks are too many for one stream: {error}"
        raise InputError(url, cause, "Divide the grid into more areas.") from None
    return layout
