"""From captured packets to the frames that each sender gave each receiver.

IP fragments are joined, and TCP segments are put in order with repeats left out. Where the capture missed
a segment, the stream goes on behind the gap, and the splitter finds the next whole frame.
"""

import heapq
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from pmu_stream.c37118.frames import Frame
from pmu_stream.c37118.packet_files import Packet
from pmu_stream.c37118.splitter import FrameSplitter

MOST_FLOWS = 1024  # at once; the one that has been idle longest is closed
_MOST_WAITING_BYTES = 1 << 19  # behind a gap in a TCP stream
_MOST_FRAGMENTED = 64
_TCP, _UDP = 6, 17
_SYN = 0x02
_IP_TYPES, _VLAN_TYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
# For each link type, where its EtherType stands, if it has one, and the size of its header.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux's "any" interface
    276: (0, 20),
    **dict.fromkeys((0, 108), (None, 4)),  # loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # bare IP
}


class Route(NamedTuple):
    """Without the receiver's port, which changes each time that it connects."""

    host: str
    port: int
    is_udp: bool
    receiver: str

    @property
    def sender(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Flow:
    """One direction of a connection."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.splitter = FrameSplitter()
        self._first: int | None = None  # the sequence number of byte 0
        self._position = 0
        self._waiting: list[tuple[int, bytes]] = []
        self._waiting_bytes = 0

    def is_opened_anew(self, sequence: int) -> bool:
        """Whether a SYN belongs to another connection from the same port."""
        return self._first not in (None, (sequence + 1) % 2**32)

    def take_segment(self, sequence: int, payload: bytes) -> list[Frame]:
        if self._first is None:
            self._first = sequence % 2**32
        if payload:
            ahead = (sequence - self._first - self._position + 2**31) % 2**32 - 2**31
            heapq.heappush(self._waiting, (self._position + ahead, payload))
            self._waiting_bytes += len(payload)
        return self._in_order(_MOST_WAITING_BYTES)

    def close(self) -> list[Frame]:
        return self._in_order(0) + self.splitter.feed(b"", last=True)

    def _in_order(self, most_waiting: int) -> list[Frame]:
        frames = []
        while self._waiting and (self._waiting[0][0] <= self._position or self._waiting_bytes > most_waiting):
            start, payload = heapq.heappop(self._waiting)
            self._waiting_bytes -= len(payload)
            if start > self._position:
                frames += self.splitter.feed(b"", last=True)
            frames += self.splitter.feed(payload[max(0, self._position - start) :])
            self._position = max(self._position, start + len(payload))
        return frames


class PacketFlows:
    """`faults` counts packets that are `cut_short` or of an `unknown_link`."""

    def __init__(self, faults: Counter[str]) -> None:
        self.skipped_bytes: Counter[Route] = Counter()
        self.newer_frames = 0
        self._faults = faults
        self._flows: dict[tuple[bytes, bytes, int], Flow] = {}
        self._fragments: dict[tuple[bytes, int, int], dict[int, tuple[bytes, bool]]] = {}

    def frames(self, packets: Iterable[Packet]) -> Iterator[tuple[Route, Frame]]:
        for link_type, packet in packets:
            try:
                if (ip := self._ip_packet(link_type, packet)) and (datagram := self._whole(ip)):
                    yield from self._deliver(*datagram)
            except (struct.error, IndexError):
                self._faults["cut_short"] += 1
        for key in list(self._flows):
            yield from self._close(key)

    def _ip_packet(self, link_type: int, packet: bytes) -> bytes | None:
        if link_type not in _LINKS:
            self._faults["unknown_link"] += 1
            return None
        type_at, start = _LINKS[link_type]
        if type_at is None:
            return packet[start:]
        while packet[type_at : type_at + 2] in _VLAN_TYPES:
            type_at, start = start + 2, start + 4
        return packet[start:] if packet[type_at : type_at + 2] in _IP_TYPES else None

    def _whole(self, ip: bytes) -> tuple[bytes, int, bytes] | None:
        """Both addresses, the protocol and the payload, once all its fragments are in."""
        identity = offset = more = 0
        if ip[0] >> 4 == 4:
            end, identity, field, protocol, hosts = struct.unpack_from(">2xHHHxB2x8s", ip)
            start, offset, more = 4 * (ip[0] & 0xF), 8 * (field & 0x1FFF), field & 0x2000
            end = end or len(ip)  # 0 where the network card was to cut the segment up
        elif ip[0] >> 4 == 6:
            size, protocol, hosts = struct.unpack_from(">4xHBx32s", ip)
            start, end = 40, 40 + size
            while protocol in _IPV6_OPTIONS:
                protocol, start = ip[start], start + 8 * (ip[start + 1] + 1)
            if protocol == _IPV6_FRAGMENT:
                protocol, field, identity = struct.unpack_from(">BxHI", ip, start)
                start, offset, more = start + 8, field & 0xFFF8, field & 1
        else:
            return None
        if protocol not in (_TCP, _UDP):
            return None
        self._faults["cut_short"] += end > len(ip)
        payload = ip[start:end]
        if offset or more:
            payload = self._join((hosts, protocol, identity), offset, payload, bool(more))
        return (hosts, protocol, payload) if payload else None

    def _join(self, key: tuple[bytes, int, int], offset: int, part: bytes, more: bool) -> bytes:
        parts = self._fragments.setdefault(key, {})
        parts[offset] = part, more
        if len(self._fragments) > _MOST_FRAGMENTED:
            del self._fragments[next(iter(self._fragments))]
        joined, size = [], 0
        while size in parts and parts[size][0]:
            part, more = parts[size]
            joined.append(part)
            size += len(part)
            if not more:
                del self._fragments[key]
                return b"".join(joined)
        return b""

    def _deliver(self, hosts: bytes, protocol: int, payload: bytes) -> Iterator[tuple[Route, Frame]]:
        key = hosts, payload[:4], protocol
        if protocol == _UDP:
            flow = self._flow(key)
            frames = flow.splitter.feed(payload[8:])
        else:
            sequence, header_size, flags = struct.unpack_from(">4xI4xBB", payload)
            if flags & _SYN and key in self._flows and self._flows[key].is_opened_anew(sequence):
                yield from self._close(key)
            flow = self._flow(key)
            frames = flow.take_segment(sequence + bool(flags & _SYN), payload[4 * (header_size >> 4) :])
        yield from ((flow.route, frame) for frame in frames)
        if len(self._flows) > MOST_FLOWS:
            yield from self._close(next(iter(self._flows)))

    def _flow(self, key: tuple[bytes, bytes, int]) -> Flow:
        hosts, ports, protocol = key
        flow = self._flows.pop(key, None)
        if flow is None:
            sender, receiver = (
                str(ip_address(h)) for h in (hosts[: len(hosts) // 2], hosts[len(hosts) // 2 :])
            )
            flow = Flow(Route(sender, int.from_bytes(ports[:2]), protocol == _UDP, receiver))
        self._flows[key] = flow  # last, as the one most recently used
        return flow

    def _close(self, key: tuple[bytes, bytes, int]) -> Iterator[tuple[Route, Frame]]:
        flow = self._flows.pop(key)
        yield from ((flow.route, frame) for frame in flow.close())
        if flow.splitter.skipped_bytes:
            self.skipped_bytes[flow.route] += flow.splitter.skipped_bytes
        self.newer_frames += flow.splitter.newer_frames
