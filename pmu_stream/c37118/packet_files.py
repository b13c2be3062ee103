"""The packets of a pcap or pcapng file, as tcpdump and Wireshark write them."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator

Read = Callable[[int], bytes]
Packet = tuple[int, bytes]  # the link type, and the bytes from the link's header on

MOST_RECORD_BYTES = 1 << 24
_PCAP_ORDERS = {
    **dict.fromkeys((b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1"), "<"),  # microseconds, nanoseconds
    **dict.fromkeys((b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d"), ">"),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6


def is_packet_file(start: bytes) -> bool:
    return start[:4] in _PCAP_ORDERS or start[:4] == _SECTION


def read_packets(read: Read, faults: Counter[str]) -> Iterator[Packet]:
    """A file that breaks off, as when the capture was killed, gives what it has and counts as `cut_file`."""
    magic = read(4)
    try:
        yield from _pcapng(read) if magic == _SECTION else _pcap(read, _PCAP_ORDERS[magic])
    except (struct.error, LookupError):
        faults["cut_file"] = 1


def _exactly(read: Read, size: int) -> bytes:
    content = read(size) if 0 <= size <= MOST_RECORD_BYTES else b""
    if len(content) != size:
        raise struct.error
    return content


def _pcap(read: Read, order: str) -> Iterator[Packet]:
    (link_type,) = struct.unpack(f"{order}16xI", read(20))
    while head := read(16):
        (size,) = struct.unpack(f"{order}8xI4x", head)
        yield link_type & 0xFFFF, _exactly(read, size)


def _pcapng(read: Read) -> Iterator[Packet]:
    order, link_types, kind_bytes = "", list[int](), _SECTION
    while kind_bytes:
        head = _exactly(read, 8)  # the block's size, and what follows: at the least that size again
        if kind_bytes == _SECTION:
            order, link_types = _SECTION_ORDERS[head[4:]], []
        kind, size = struct.unpack(f"{order}II", kind_bytes + head[:4])
        body = (head[4:] + _exactly(read, size - 12))[:-4]
        if kind == _INTERFACE:
            link_types += struct.unpack_from(f"{order}H", body)
        elif kind in (_PACKET, _OLD_PACKET):
            interface, size = struct.unpack_from(order + ("I8xI" if kind == _PACKET else "H10xI"), body)
            yield link_types[interface], body[20 : 20 + size]
        elif kind == _SIMPLE_PACKET:
            yield link_types[0], body[4:]
        kind_bytes = read(4)
