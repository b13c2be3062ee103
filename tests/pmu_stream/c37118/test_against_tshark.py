"""Wireshark's dissector reads what we write."""

import re
import shutil
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest

from pmu_stream.c37118.configuration import Block, Configuration, Format, Phasor
from pmu_stream.c37118.configuration_frames import cfg2_body, cfg3_bodies
from pmu_stream.c37118.data_frames import DataLayout, Readings
from pmu_stream.c37118.frames import Frame, FrameKind, Stamp, encode_frame
from pmu_stream.live.estimate_stream import EstimateStream
from pmu_stream.live.sockets import wait_for
from pmu_stream.simulation import simulate
from pmu_stream.synthetic.replayer import Replayer
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.stream_rig import captured_log, free_port
from topology.loading import load_system

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
PHASOR = re.compile(r'Phasor #\d+: "(.*?) *", +(\S+?)([VA]) \S *(\S+?)°')


def dissect(stream, folder):
    """tshark's full text for a stream, with each frame in a UDP packet to the protocol's port."""
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 17, 101)  # raw IP
    count = 0
    while stream:
        size = int.from_bytes(stream[2:4])
        packet = struct.pack(">BBHIBBH2I4H", 0x45, 0, size + 28, 0, 64, 17, 0, 1, 2, 4713, 4713, size + 8, 0)
        capture += struct.pack("<4I", 0, 0, size + 28, size + 28) + packet + stream[:size]
        stream, count = stream[size:], count + 1
    (folder / "stream.pcap").write_bytes(capture)
    command = ["tshark", "-n", "-r", folder / "stream.pcap", "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert text.count("Checksum Status: Good") == count and "Malformed" not in text
    return text


def phasors_in(text):
    found = PHASOR.findall(text)
    values = [float(size) * np.exp(1j * np.radians(float(angle))) for _, size, _, angle in found]
    return [name for name, *_ in found], [unit for _, _, unit, _ in found], np.array(values)


def commands(*words):
    return b"".join(hand.frame(hand.COMMAND, word.to_bytes(2)) for word in words)


@pytest.mark.parametrize("request_word", [hand.SEND_CFG2, hand.SEND_CFG3])
def test_the_replayers_stream(tmp_path, request_word):
    system, port = load_system("ieee118"), free_port()
    area = system.areas[0]
    sent = [sample for sample, _ in islice(simulate(system, "off-nominal", seed=3, start=hand.SECOND), 4)]
    replayer = Replayer(system, {area.name: f"tcp://127.0.0.1:{port}"}, captured_log()[0])
    with replayer, ThreadPoolExecutor(1) as pool, socket.create_connection(("127.0.0.1", port), 60) as link:
        pool.submit(replayer.play, sent, speed=None, wait_s=60)
        link.sendall(commands(hand.SEND_HEADER, hand.SEND_CFG1, request_word, hand.START))
        with link.makefile("rb") as file:
            text = dissect(file.read(), tmp_path)

    names, units, values = phasors_in(text)
    assert names == [channel.name for channel in area.channels] * 4
    assert units == ["V" if name[0] == "V" else "A" for name in names]
    line_kv = np.array([system.grid.buses.base_kv[system.grid.position[c.bus]] for c in area.channels])
    bases = np.where(np.array(units[: len(line_kv)]) == "V", 1e3 * line_kv, 1e5 / line_kv) / np.sqrt(3)
    expected = np.ravel([sample.for_area(area).phasors * bases for sample in sent])
    np.testing.assert_allclose(values, expected, rtol=2e-5, atol=1e-3)
    hertz = [float(found) for found in re.findall(r"Actual frequency value: ([\d.]+)", text)]
    np.testing.assert_allclose(hertz, np.ravel([sample.for_area(area).hertz for sample in sent]), atol=1e-4)
    assert re.findall(r"Fraction of second \(raw\): (\d+)", text)[-4:] == ["0", "33333", "66667", "100000"]
    assert text.count("SOC time stamp: Jan  1, 2026 00:00:00") >= 4


def test_integer_codings_and_scale_factors(tmp_path):
    sent, stream = np.array([7e4 * np.exp(0.7j), 5e4 * np.exp(-2j)]), b""
    for kind, offset_rad in ((FrameKind.CFG2, 0), (FrameKind.CFG3, 0.25)):
        phasor = (Phasor("V", scale=2.5, offset_rad=offset_rad),)
        configuration = Configuration(tuple(Block("P", 1, Format(f), 50, phasor) for f in (0, 1)), 50)
        body = cfg2_body(configuration) if kind is FrameKind.CFG2 else cfg3_bodies(configuration)[0]
        readings = Readings(np.zeros(2), sent, np.array([49.9, 50.25]), np.zeros(2), np.empty(0), np.empty(0))
        stream += encode_frame(Frame(kind, 1, Stamp(), body))
        stream += encode_frame(Frame(FrameKind.DATA, 1, Stamp(), DataLayout(configuration).encode(readings)))
    text = dissect(stream, tmp_path)
    np.testing.assert_allclose(phasors_in(text)[2], [*sent, *sent], rtol=1e-4)
    assert re.findall(r"actual frequency: ([\d.]+)", text) == ["49.900", "50.250"] * 2


def test_the_estimate_stream(tmp_path):
    system, port = load_system("ieee118"), free_port()
    area = system.areas[0]
    voltage = np.exp(0.01j * np.arange(area.own_count))
    quality = np.uint8(np.arange(area.own_count) % 3)
    stream = EstimateStream(system, area, f"tcp://127.0.0.1:{port}", captured_log()[0])
    with socket.create_connection(("127.0.0.1", port), 60) as link, link.makefile("rb") as file:
        link.sendall(commands(hand.SEND_CFG2, hand.START))
        while not wait_for([(link.fileno(), False)], 0.01):
            stream.pump(0)
        stream.publish(hand.SECOND, voltage, quality)
        stream.close()
        text = dissect(file.read(), tmp_path)
    names, _, values = phasors_in(text)
    assert names == [f"V{bus}" for bus in area.buses]
    np.testing.assert_allclose(
        values, voltage * area.grid.buses.base_kv[: len(names)] * 1e3 / 3**0.5, rtol=2e-5
    )
    assert re.findall(r'"QUALITY *", (\d)', text) == list(map(str, quality))
    assert [int(word, 16) for word in re.findall(r"Data error: .*\((0x\d)\)", text)] == list(quality & 2)
