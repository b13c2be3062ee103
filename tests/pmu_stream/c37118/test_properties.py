from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pmu_stream.c37118.configuration import Analog, Block, Component, Configuration, Format, Phasor
from pmu_stream.c37118.configuration_frames import Cfg3Joiner, cfg2_body, cfg3_bodies, decode_configuration
from pmu_stream.c37118.data_frames import DataLayout, Readings
from pmu_stream.c37118.decoder import StreamDecoder
from pmu_stream.c37118.frames import Frame, FrameError, FrameKind, Stamp, encode_frame
from pmu_stream.c37118.splitter import FrameSplitter

names = st.text("ABCxyz019-#é", max_size=8)
words = st.integers(0, 65535)
phasors = st.builds(
    Phasor,
    names,
    st.booleans(),
    st.sampled_from([0.5, 1, 8]),
    st.sampled_from([0, 0.5]),
    st.sampled_from(Component),
)
blocks = st.builds(
    Block,
    names,
    words,
    st.integers(0, 15).map(Format),
    st.sampled_from([50, 60]),
    st.lists(phasors, max_size=4).map(tuple),
    st.lists(st.builds(Analog, names, st.just(2.0), st.just(-1.0)), max_size=2).map(tuple),
    st.sampled_from([(), ("CB",) + ("",) * 15, ("x",) * 32]),
    words,
)
configurations = st.builds(
    Configuration,
    st.lists(blocks, max_size=4).map(tuple),
    st.sampled_from([0.2, 1, 30]),
    st.integers(1, 2**24 - 1),
)
frames = st.builds(
    Frame,
    st.sampled_from(FrameKind),
    words,
    st.builds(Stamp, st.integers(0, 2**32 - 1), st.integers(0, 2**24 - 1), st.integers(0, 255)),
    st.binary(max_size=60),
    st.sampled_from([1, 2]),
)
garbage = st.lists(st.sampled_from([b"\xaa", b"\xaa\x01", b"\xaa\x32\xff"]) | st.binary(max_size=9)).map(
    b"".join
)


@given(configurations, st.integers(7, 2000))
def test_cfg3_reads_back(configuration, fragment_bytes):
    joiner = Cfg3Joiner()
    *before, whole = [joiner.add(body) for body in cfg3_bodies(configuration, fragment_bytes)]
    assert not any(before)
    assert decode_configuration(whole, cfg3=True) == configuration


@given(configurations)
def test_cfg2_reads_back_all_that_it_can_hold(configuration):
    back = decode_configuration(cfg2_body(configuration), cfg3=False)
    assert (back.rate, back.time_base) == (configuration.rate, configuration.time_base)
    for block, original in zip(back.blocks, configuration.blocks, strict=True):
        assert replace(block, phasors=original.phasors, analogs=original.analogs) == original
        assert (block.phasor_names, block.analog_names) == (original.phasor_names, original.analog_names)
        if Format.FLOAT_PHASORS not in block.format:
            np.testing.assert_allclose([p.scale for p in block.phasors], [p.scale for p in original.phasors])


@given(configurations, words)
def test_data_reads_back_to_within_a_count(configuration, seed):
    random, blocks = np.random.default_rng(seed), configuration.blocks
    count = sum(len(block.phasors) for block in blocks)
    sent = Readings(
        random.integers(0, 65536, len(blocks), np.uint16),
        np.where(random.random(count) < 0.2, np.nan, random.uniform(-9e3, 9e3, (count, 2)) @ [1, 1j]),
        random.uniform(45, 65, len(blocks)),
        random.uniform(-5, 5, len(blocks)),
        random.uniform(-1e4, 1e4, sum(len(block.analogs) for block in blocks)),
        random.integers(0, 65536, sum(block.word_count for block in blocks), np.uint16),
    )
    layout = DataLayout(configuration)
    back = layout.decode(layout.encode(sent))
    tolerances = {"status": 0, "phasors": 6, "hertz": 5e-4, "rocof": 5e-3, "analogs": 1, "digitals": 0}
    for field, tolerance in tolerances.items():
        np.testing.assert_allclose(getattr(back, field), getattr(sent, field), atol=tolerance, rtol=0)


@given(st.lists(st.tuples(garbage, frames), max_size=6), st.lists(st.integers(0, 600), max_size=30))
def test_every_frame_is_found_however_the_stream_is_cut_and_soiled(parts, cuts):
    stream = b"".join(junk + encode_frame(frame) for junk, frame in parts)
    splitter = FrameSplitter()
    pieces = [stream[a:b] for a, b in pairwise([0, *sorted(cuts), None])]
    assert [frame for piece in pieces for frame in splitter.feed(piece)] == [frame for _, frame in parts]
    assert splitter.skipped_bytes == sum(len(junk) for junk, _ in parts)


@given(frames, st.integers(0, 10_000))
def test_a_flipped_bit_is_never_accepted(frame, bit):
    spoilt = bytearray(encode_frame(frame))
    spoilt[bit // 8 % len(spoilt)] ^= 1 << bit % 8
    assert FrameSplitter().feed(bytes(spoilt), last=True) == []


@given(configurations, st.booleans(), st.lists(st.tuples(words, st.integers(0, 255)), max_size=4), words)
def test_a_damaged_configuration_is_refused_or_usable(configuration, cfg3, changes, seed):
    body = bytearray(cfg3_bodies(configuration)[0] if cfg3 else cfg2_body(configuration))
    for position, byte in changes:
        body[position % len(body)] = byte
    counters = Counter()
    decoder = StreamDecoder(None, counters)
    if decoder.take(Frame(FrameKind.CFG3 if cfg3 else FrameKind.CFG2, 1, Stamp(), bytes(body))):
        noise = np.random.default_rng(seed).bytes(DataLayout(decoder.configuration).body_bytes)
        assert not np.isinf(decoder.take(Frame(FrameKind.DATA, 1, Stamp(), noise)).readings.phasors).any()
    else:
        assert counters["unreadable_frames"] == 1 or body[:2] == b"\0\1"


@given(st.binary(max_size=200), st.booleans())
def test_any_bytes_raise_only_frame_errors(body, cfg3):
    with suppress(FrameError):
        assert decode_configuration(body, cfg3=cfg3).time_base > 0
