"""One socket of a source, read as frames without blocking."""

import socket
from collections import Counter
from contextlib import suppress

from pmu_stream.c37118.frames import Frame
from pmu_stream.c37118.splitter import NEWER_EDITION, FrameSplitter
from pmu_stream.live.sockets import READ_BYTES

# Enough to empty the system's buffer, so that after a pause all of an area's sources catch up together.
MOST_READS = 128


class Inlet:
    def __init__(self, link: socket.socket, counters: Counter[str], sender: str | None = None) -> None:
        """With a `sender`, datagrams from any other host are left out."""
        self.socket = link
        self.fault = ""  # why what came could not be used
        self._counters, self._sender = counters, sender
        self._splitter = FrameSplitter()

    def read(self, most_reads: int) -> list[Frame]:
        """Raises OSError if the link is lost, but only once all that came before has been returned."""
        is_udp = self.socket.type == socket.SOCK_DGRAM
        frames: list[Frame] = []
        with suppress(BlockingIOError):
            for _ in range(most_reads):
                try:
                    chunk, origin = self.socket.recvfrom(READ_BYTES)
                    if not chunk and not is_udp:
                        raise ConnectionError("the source closed the connection")
                except ConnectionError:
                    if not frames:
                        raise
                    break
                if self._sender and origin[0] != self._sender:
                    self._counters["other_stream_frames"] += 1
                    self.fault = f"datagrams come from {origin[0]}, and the device is {self._sender}"
                    continue
                frames += self._splitter.feed(chunk)
                self._count_the_unread()
                if not is_udp and len(chunk) < READ_BYTES:
                    break
        return frames

    def _count_the_unread(self) -> None:
        splitter = self._splitter
        if splitter.newer_frames:
            self.fault = NEWER_EDITION
        self._counters["skipped_bytes"] += splitter.skipped_bytes
        self._counters["unreadable_frames"] += splitter.newer_frames
        splitter.skipped_bytes = splitter.newer_frames = 0
