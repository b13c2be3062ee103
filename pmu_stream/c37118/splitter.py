"""Cuts a byte stream into checked frames, however it was split into reads, and whatever lies between them.

A frame is a sync word, a size, and a checksum that fits. After garbage the search goes on from the next
byte. Garbage can look like the start of a 65,535-byte frame, and waiting for the rest of that would hold
a small stream up for many seconds. So only a familiar start, one that has led to a good frame before, is
waited for blindly. Behind any other, a whole good frame proves the start false.
"""

import re

from pmu_stream.c37118.frames import ENVELOPE_BYTES, VERSION_2024, Frame, FrameKind, checksum, unpack_frame

NEWER_EDITION = "the frames are of the 2024 edition (version 3); set the device to that of 2011 or 2005"

_KINDS_AND_VERSIONS = bytes(
    [kind << 4 | version for kind in FrameKind for version in (1, 2)]
    + [kind << 4 | VERSION_2024 for kind in range(16)]
)
_SYNC_WORD = re.compile(rb"\xaa[" + re.escape(_KINDS_AND_VERSIONS) + b"]")
_START_BYTES = 6  # sync word, size and stream ID
_MOST_FAMILIAR = 64
# A run of sync words costs a long checksum at every other byte. Past this much wasted work for one read,
# only familiar starts are checked.
_WASTE_BYTES, _WASTE_PER_BYTE_READ = 1 << 18, 32


class FrameSplitter:
    """Keeps less than one frame between calls."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self.newer_frames = 0  # whole frames of the 2024 edition, which are not read
        self._buffer = b""
        self._familiar: set[bytes] = set()

    def feed(self, data: bytes, *, last: bool = False) -> list[Frame]:
        """The frames that `data` completes. `last` says that no frame goes on: a datagram's or file's end."""
        buffer = self._buffer + data
        allowance = _WASTE_BYTES + _WASTE_PER_BYTE_READ * len(data)
        frames = []
        taken = position = 0
        unfinished = None
        while found := _SYNC_WORD.search(buffer, position):
            begin = found.start()
            position = begin + 1
            start = buffer[begin : begin + _START_BYTES]
            size = int.from_bytes(start[2:4])
            is_familiar = start in self._familiar
            if len(start) < _START_BYTES or begin + size > len(buffer):
                if not last:
                    unfinished = begin if unfinished is None else unfinished
                    if is_familiar:
                        break
            elif size >= ENVELOPE_BYTES and (is_familiar or allowance > 0):
                candidate = buffer[begin : begin + size]
                if checksum(candidate):
                    allowance -= size
                    continue
                if start[1] & 0xF == VERSION_2024:
                    self.newer_frames += 1
                else:
                    frames.append(unpack_frame(candidate))
                self._remember(start)
                self.skipped_bytes += begin - taken
                taken = position = begin + size
                unfinished = None
        if unfinished is None:
            half_a_sync_word = not last and len(buffer) > taken and buffer.endswith(b"\xaa")
            unfinished = len(buffer) - half_a_sync_word
        self.skipped_bytes += unfinished - taken
        self._buffer = buffer[unfinished:]
        return frames

    def _remember(self, start: bytes) -> None:
        if len(self._familiar) >= _MOST_FAMILIAR:
            self._familiar.clear()
        self._familiar.add(start)
