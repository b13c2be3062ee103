"""The frames of one sender in a file: its bare bytes, or a packet capture. Either may be gzipped."""

import gzip
import io
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from pmu_stream.c37118.decoder import CONFIGURATION_KINDS
from pmu_stream.c37118.frames import Frame, FrameKind
from pmu_stream.c37118.packet_files import Read, is_packet_file, read_packets
from pmu_stream.c37118.packet_flows import PacketFlows, Route
from pmu_stream.c37118.splitter import NEWER_EDITION, FrameSplitter
from user_files.errors import InputError, listing

_CHUNK_BYTES = 1 << 16
_GZIP = b"\x1f\x8b\x08"
_RECENT_FRAMES = 256
_NOTES = {
    "skipped_bytes": "{:,} bytes belong to no frame with a right checksum.",
    "newer_frames": f"{{:,}} frames were left out: {NEWER_EDITION}.",
    "cut_short": "{:,} packets were not captured whole. Capture with no limit on their length.",
    "unknown_link": "{:,} packets are of a link type that is not read. Capture on Ethernet, or on `any`.",
    "cut_file": "The capture is damaged or breaks off. It was read up to there.",
}


class SavedStream:
    def __init__(self, path: Path, file: IO[bytes], idcode: int | None, sender: str | None) -> None:
        """Among a capture's streams, `idcode` and `sender` (HOST or HOST:PORT) choose."""
        self._path, self._file = path, file
        self._size = max(1, file.seek(0, io.SEEK_END))
        self._faults: Counter[str] = Counter()
        self._choice: list[str] = []
        self._routes: set[Route] | None = None
        if is_packet_file(self._from_the_start(lambda _: None)(4)):
            self._routes = self._choose(idcode, sender)
        elif sender:
            raise InputError(path, "this is no packet capture, so it names no senders", "Drop --sender.")

    @property
    def faults(self) -> list[str]:
        """What the last pass could not use."""
        return [note.format(self._faults[name]) for name, note in _NOTES.items() if self._faults[name]]

    @property
    def notes(self) -> list[str]:
        return self._choice + self.faults

    def frames(self, advance: Callable[[float], None]) -> Iterator[Frame]:
        """One pass. `advance` is told how much of it is done, from 0 to 1."""
        read = self._from_the_start(advance)
        return self._bare(read) if self._routes is None else self._captured(read, self._routes)

    def _bare(self, read: Read) -> Iterator[Frame]:
        splitter = FrameSplitter()
        while chunk := read(_CHUNK_BYTES):
            yield from splitter.feed(chunk)
        yield from splitter.feed(b"", last=True)
        self._faults.update(skipped_bytes=splitter.skipped_bytes, newer_frames=splitter.newer_frames)

    def _captured(self, read: Read, routes: set[Route]) -> Iterator[Frame]:
        flows = PacketFlows(self._faults)
        recent: dict[Frame, None] = {}  # a mirror port, or a second client on a host, shows a frame twice
        for route, frame in flows.frames(read_packets(read, self._faults)):
            if route in routes and frame not in recent:
                if frame.kind is FrameKind.DATA:
                    recent[frame] = None
                if len(recent) > _RECENT_FRAMES:
                    del recent[next(iter(recent))]
                yield frame
        skipped_bytes = sum(flows.skipped_bytes[route] for route in routes)
        self._faults.update(skipped_bytes=skipped_bytes, newer_frames=flows.newer_frames)

    def _choose(self, idcode: int | None, sender: str | None) -> set[Route]:
        described: dict[tuple[Route, int], None] = {}
        data: Counter[tuple[Route, int]] = Counter()
        packets = read_packets(self._from_the_start(lambda _: None), self._faults)
        for route, frame in PacketFlows(self._faults).frames(packets):
            if frame.kind in CONFIGURATION_KINDS:
                described[route, frame.idcode] = None
            elif frame.kind is FrameKind.DATA:
                data[route, frame.idcode] += 1
        seen = list(described | dict.fromkeys(data))
        wanted = [(r, k) for r, k in seen if idcode in (None, k) and sender in (None, r.host, r.sender)]
        names = {stream: f"stream {stream[1]} of {stream[0].sender}" for stream in seen}
        if seen and not wanted:
            cure = f"Choose --idcode and --sender from {listing(dict.fromkeys(names.values()))}."
            raise InputError(self._path, "there is no such stream in it", cure)

        def with_its_data(route: Route, k: int) -> list[tuple[Route, int]]:
            """A device that takes commands on one port may send its data from another, by UDP."""
            bare = [
                s for s in data if s not in described and s[0].is_udp and (s[0].host, s[1]) == (route.host, k)
            ]
            return [(route, k), *([] if data[route, k] else bare[:1])]

        streams = [with_its_data(*stream) for stream in wanted if stream in described] or [wanted[:1]]
        chosen = next((stream for stream in streams if any(data[part] for part in stream)), streams[0])
        routes = {route for route, _ in chosen}
        own = {names[stream] for stream in chosen}
        if others := dict.fromkeys(names[s] for s in seen if s[0] not in routes and names[s] not in own):
            self._choice = [f"This is {names[chosen[0]]}. For {listing(others)}, give --idcode or --sender."]
        return routes

    def _from_the_start(self, advance: Callable[[float], None]) -> Read:
        self._faults.clear()
        self._file.seek(0)
        is_packed = self._file.read(len(_GZIP)) == _GZIP
        self._file.seek(0)
        content = gzip.GzipFile(fileobj=self._file, mode="rb") if is_packed else self._file
        unreported = 0

        def read(size: int) -> bytes:
            nonlocal unreported
            if (unreported := unreported + size) >= _CHUNK_BYTES:
                unreported = 0
                advance(self._file.tell() / self._size)
            try:
                return content.read(size)
            except (EOFError, zlib.error, gzip.BadGzipFile):
                cure = "Copy or compress the file again."
                raise InputError(self._path, "the gzip data is damaged or cut short", cure) from None

        return read
