import cmath
import struct
from collections import Counter

import numpy as np
import pytest

from pmu_stream.c37118.configuration import distinct_names
from pmu_stream.c37118.configuration_frames import MAX_CFG3_BYTES, Cfg3Joiner
from pmu_stream.c37118.decoder import Data, StreamDecoder
from pmu_stream.c37118.frames import Command, FrameError, Stamp, command_frame, encode_frame
from pmu_stream.c37118.splitter import FrameSplitter
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import Pmu

ONE = [Pmu("ONE", 7, ("VA",))]


def read(*frames, idcode=None):
    counters = Counter()
    decoder = StreamDecoder(idcode, counters)
    results = [decoder.take(frame) for frame in FrameSplitter().feed(b"".join(frames))]
    return [result for result in results if isinstance(result, Data)], counters


def test_command_is_packed_as_the_standard_says():
    made = encode_frame(command_frame(Command.START, 7734, Stamp(1_149_591_600, 770_000, 0x0F)))
    assert made == hand.frame(4, b"\0\2", idcode=7734, second=1_149_591_600, fraction=770_000, quality=0x0F)
    assert hand.crc(b"123456789") == 0x29B1  # the catalogued check value of this CRC


def test_blocks_of_one_frame_may_each_have_their_own_coding():
    pmus = [
        Pmu("INT RECT", 1, ("V", "I"), 0b0000, ("A",), ("D",), scale=9.15527),
        Pmu("INT POLAR", 2, ("V",), 0b0001, scale=2.0, hertz=50),
        Pmu("FLOAT POLAR", 3, ("V",), 0b1111, ("A",), scale=77.0),  # floats are not scaled by CFG-2
        Pmu("FLOAT RECT", 4, ("V",), 0b0010, digitals=("D",) * 17),
    ]
    body = (
        struct.pack(">H4h2hhH", 0, 14635, 0, -7318, -12676, 2500, -150, -12, 0x3C12)
        + struct.pack(">HHh2h", 0x2000, 40000, -31000, -20, 0)
        + struct.pack(">H2f2ff", 0, 1000.5, 0.5, 59.5, 0.25, 1e4)
        + struct.pack(">H2f2h2H", 0x8000, 3, -4, 0, 1, 0xFFFF, 1)
    )
    (data,), _ = read(hand.cfg2(pmus, time_base=2**24 - 1), hand.frame(0, body, fraction=0x400000))
    readings = data.readings
    expected = [14635 * 9.15527, (-7318 - 12676j) * 9.15527, cmath.rect(80000, -3.1), cmath.rect(1000.5, 0.5)]
    np.testing.assert_allclose(readings.phasors, [*expected, 3 - 4j], rtol=1e-12)
    np.testing.assert_allclose(readings.hertz, [62.5, 49.98, 59.5, 60])
    np.testing.assert_allclose(readings.rocof, [-1.5, 0, 0.25, 0.01])
    assert readings.analogs.tolist() == [-12, 1e4]
    assert readings.digitals.tolist() == [0x3C12, 0xFFFF, 1]
    assert readings.status.tolist() == [0, 0x2000, 0, 0x8000]
    assert data.time == pytest.approx(hand.SECOND + 0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("coding", "scale", "phasor"),
    [
        (0b00, 1, struct.pack(">2H", 0x8000, 0x8000)),
        (0b01, 1, struct.pack(">2H", 5, 0x8000)),
        (0b00, 0, struct.pack(">2H", 5, 5)),
        (0b10, 1, struct.pack(">2f", np.nan, 0)),
        (0b11, 1, struct.pack(">2f", np.inf, 0)),
    ],
)
def test_absent_values_read_as_nan(coding, scale, phasor):
    body = b"\0\0" + phasor + b"\x80\0\x80\0"
    (data,), _ = read(hand.cfg2([Pmu("P", 1, ("V",), coding, scale=scale)]), hand.frame(0, body))
    assert np.isnan([*data.readings.phasors, *data.readings.hertz]).all()


def test_cfg3_in_fragments_gives_long_names_and_scales():
    body = hand.cfg3_body(
        [Pmu("Überlandwerk Süd, bay 12", 9, ("V",), 0, ("MW",), scale=0.5, offset_rad=0.25)], -5
    )
    cuts = [(1, body[:10]), (2, body[10:50]), (0xFFFF, body[50:])]
    fragments = [hand.frame(hand.CFG3, index.to_bytes(2) + part, version=2) for index, part in cuts]
    measured = hand.frame(0, struct.pack(">H5h", 0, 200, 0, 0, 0, 10))
    (data,), _ = read(*fragments, measured)
    assert data.configuration.station_names == ["Überlandwerk Süd, bay 12"]
    assert data.configuration.rate == 0.2
    assert data.readings.phasors[0] == pytest.approx(cmath.rect(100, -0.25))
    assert data.readings.analogs[0] == 25
    assert read(fragments[0], fragments[2], measured)[0] == []


def test_cfg3_has_a_size_limit():
    joiner = Cfg3Joiner()
    with pytest.raises(FrameError, match="larger than 4 MiB"):
        for index in range(1, MAX_CFG3_BYTES // 60_000 + 2):
            joiner.add(index.to_bytes(2) + bytes(60_000))


def test_which_configuration_is_in_force():
    long, renamed = [Pmu("ONE", 7, ("a name of over 16 bytes",))], [Pmu("ONE", 7, ("VB",))]
    measured = hand.data(0, hand.block([1]))

    def name_after(*frames):
        return read(*frames, measured)[0][0].configuration.blocks[0].phasor_names[0]

    assert name_after(hand.cfg2(ONE, kind=hand.CFG1)) == "VA"
    assert name_after(hand.cfg2(ONE), hand.cfg2(renamed, kind=hand.CFG1)) == "VA"
    assert name_after(hand.cfg2(long), hand.cfg3(long), hand.cfg2(long)) == "a name of over 16 bytes"
    assert name_after(hand.cfg2(long), hand.cfg3(long), hand.cfg2(renamed)) == "VB"


def test_frames_that_do_not_fit_are_counted_and_not_read():
    good = hand.block([1])
    data, counters = read(
        hand.data(0, good),
        hand.cfg2(ONE),
        hand.data(1, hand.block([1, 2])),
        hand.data(2, good, idcode=2),
        hand.frame(0, good, fraction=2_000_000),
        hand.cfg2(ONE, time_base=0),
        hand.data(3, good),
    )
    assert [each.time for each in data] == [hand.SECOND + 0.1]
    assert counters == {"unreadable_frames": 4, "other_stream_frames": 1}


def test_a_false_start_does_not_hold_up_the_frames_behind_it():
    splitter = FrameSplitter()
    good = hand.data(0, hand.block([1]))
    assert len(splitter.feed(good + b"\xaa\x01\xff\xf0garbage" + good + good[:20] + good + good)) == 4
    assert splitter.skipped_bytes == 11 + 20


def test_time_stamps():
    assert Stamp.at(9.9999999) == Stamp(10, 0)
    assert Stamp(hand.SECOND, 33_333).time(1_000_000) == float(f"{hand.SECOND}.033333")
    with pytest.raises(FrameError, match="1970 to 2106"):
        Stamp.at(-1)


def test_blank_and_repeated_names_become_distinct():
    assert distinct_names(["VA", "", "va", "VA (2)"], "phasor") == ["VA", "phasor 2", "va (2)", "VA (2) (2)"]
