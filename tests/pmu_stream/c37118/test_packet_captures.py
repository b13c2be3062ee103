"""Captures packed by hand from the RFCs, and the same as Wireshark's tools write them."""

import gzip
import io
import random
import shutil
import struct
import subprocess
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import pytest

from pmu_stream.c37118.capture import Capture
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import Pmu
from user_files.errors import InputError

CFG = hand.cfg2([Pmu("ONE", 1, ("VA",))])
DATA = [hand.data(k, hand.block([k])) for k in range(20)]
ALL = list(range(20))
DEVICE, OTHER, READER = "192.0.2.2", "192.0.2.3", "192.0.2.1"
LINK_HEADERS = {
    1: lambda kind: bytes(12) + b"\x81\0\0\7" + kind,  # Ethernet with a VLAN tag
    113: lambda kind: bytes(14) + kind,
    276: lambda kind: kind + bytes(18),
    0: lambda _: b"\2\0\0\0",
    101: lambda _: b"",
}


def ip(protocol, payload, host=DEVICE, offset=0, more=False):
    if ":" not in host:
        head = struct.pack(
            ">BBHHHBBH", 0x45, 0, 20 + len(payload), 9, more << 13 | offset // 8, 64, protocol, 0
        )
        return head + ip_address(host).packed + ip_address(READER).packed + payload
    if offset or more:
        protocol, payload = 44, struct.pack(">BxHI", protocol, offset | more, 9) + payload
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + 2 * ip_address(host).packed + payload


def udp(payload, port=4713):
    return struct.pack(">4H", port, 4713, 8 + len(payload), 0) + payload


def tcp(stream, host=DEVICE, first=2**32 - 100):
    """A SYN, then segments that cut through the frames. The sequence numbers wrap."""

    def segment(at, flags, payload):
        head = struct.pack(">HHIIBBHI", 4712, 50_000, (first + at) % 2**32, 0, 0x50, flags, 999, 0)
        return ip(6, head + payload, host)

    return [
        segment(-1, 0x12, b""),
        *(segment(at, 0x18, stream[at : at + 50]) for at in range(0, len(stream), 50)),
    ]


def pcap(packets, link=1, order="<"):
    linked = [LINK_HEADERS[link](b"\x08\0" if p[0] >> 4 == 4 else b"\x86\xdd") + p + b"pad" for p in packets]
    records = (struct.pack(f"{order}4I", 0, 0, len(p), len(p)) + p for p in linked)
    return struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link) + b"".join(records)


def decoded(content, idcode=None, sender=None):
    capture = Capture(Path("capture"), io.BytesIO(content), idcode, lambda _: None, sender)
    return [values[0] for _, values in capture.rows()], " ".join(capture.notes)


@pytest.mark.parametrize("link", LINK_HEADERS)
@pytest.mark.parametrize(("host", "order"), [(DEVICE, "<"), ("2001:db8::2", ">")])
def test_tcp_segments_out_of_order_and_repeated(link, host, order):
    syn, *segments = tcp(CFG + b"".join(DATA), host)
    segments += segments[3:6]
    random.Random(1).shuffle(segments)
    assert decoded(pcap([syn, *segments], link, order)) == (ALL, "")


def test_a_segment_that_the_capture_missed_costs_only_its_own_frames():
    packets = tcp(b"".join(DATA), first=5)
    del packets[3]  # bytes 100 to 149, of frames 34 bytes long
    values, notes = decoded(pcap([*tcp(CFG), *packets]))
    assert values == [0, 1, *range(5, 20)] and "52 bytes belong to no frame" in notes


@pytest.mark.parametrize("host", [DEVICE, "2001:db8::2"])
def test_fragments_are_joined_and_a_datagram_seen_twice_counts_once(host):
    whole = udp(CFG)
    fragments = [ip(17, whole[32:], host, offset=32), ip(17, whole[:32], host, more=True)]
    assert decoded(pcap(fragments + [ip(17, udp(frame), host) for frame in DATA for _ in range(2)])) == (
        ALL,
        "",
    )


def test_commands_on_tcp_with_data_on_udp():
    assert decoded(pcap([*tcp(CFG), ip(17, udp(b"a name query", 53)), *(ip(17, udp(f)) for f in DATA)])) == (
        ALL,
        "",
    )


def test_devices_with_one_stream_id_are_kept_apart():
    second = tcp(CFG + hand.data(0, hand.block([77])), OTHER)
    content = pcap([*tcp(CFG + b"".join(DATA[:2])), *second])
    values, notes = decoded(content)
    assert values == [0, 1] and f"For stream 1 of {OTHER}:4712, give" in notes
    assert decoded(content, sender=OTHER)[0] == decoded(content, sender=f"{OTHER}:4712")[0] == [77]
    with pytest.raises(InputError, match=f"no such stream.*stream 1 of {DEVICE}:4712"):
        decoded(content, idcode=5)


def test_a_capture_that_breaks_off_gives_what_it_has():
    values, notes = decoded(gzip.compress(pcap([ip(17, udp(frame)) for frame in (CFG, *DATA)])[:-9]))
    assert values == ALL[:-1] and "breaks off" in notes


@pytest.mark.skipif(not shutil.which("editcap"), reason="Wireshark's tools are not installed")
@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_what_wireshark_writes_is_read_and_damage_gives_no_other_error(tmp_path, form):
    (tmp_path / "in.pcap").write_bytes(pcap(tcp(CFG + b"".join(DATA))))
    subprocess.run(["editcap", "-F", form, "-a", "2:a comment", "in.pcap", "out"], cwd=tmp_path, check=True)
    content, dice = (tmp_path / "out").read_bytes(), random.Random(1)
    assert decoded(content) == (ALL, "")
    for _ in range(200):
        damaged = bytearray(content)
        for _ in range(4):
            damaged[dice.randrange(len(damaged))] = dice.choice([0, 255, dice.randrange(256)])
        with suppress(InputError):
            assert set(decoded(bytes(damaged))[0]) <= set(ALL)
