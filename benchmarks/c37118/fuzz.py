"""Fuzzes all that reads C37.118 bytes. Only the product's own error types may come out.

    python benchmarks/c37118/fuzz.py [--seconds 600] [--seed 0]

Most damage is done inside a frame, which then gets a right checksum, or it would never reach the parsers.
"""

import argparse
import io
import random
import time
import tomllib
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridhorizon.jobs.probe_report import probe_report
from pmu_stream.c37118.capture import Capture
from pmu_stream.c37118.configuration import Analog, Block, Configuration, Format, Phasor
from pmu_stream.c37118.configuration_frames import cfg2_body, cfg3_bodies
from pmu_stream.c37118.data_frames import DataLayout
from pmu_stream.c37118.decoder import StreamDecoder
from pmu_stream.c37118.dialogue import Dialogue
from pmu_stream.c37118.frames import Frame, FrameKind, Stamp, command_in, encode_frame
from pmu_stream.c37118.splitter import FrameSplitter
from pmu_stream.c37118.status import is_invalid, is_mistimed
from pmu_stream.live.plausibility import Plausibility
from pmu_stream.live.probe import Offer
from pmu_stream.live.signals import ASSUMED_BASE_MARK
from pmu_stream.live.wiring import Wiring
from topology.loading import load_system
from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError

NAMES = ["V2", "I2-1", "I2-3", "V4", "VA", "VB", "VC", "", "=1", 'a"b\\', "İß", ASSUMED_BASE_MARK]
EXTREMES = [b"\0\0", b"\xff\xff", b"\x80\0", b"\x7f\x80", b"\x7f\x7f", b"\xaa\x01", b"\0\1", b"\n\x1b"]


def random_frames(dice: random.Random) -> list[Frame]:
    blocks = tuple(
        Block(
            dice.choice(NAMES),
            dice.choice([0, 2, 4, 65535]),
            Format(dice.randrange(16)),
            dice.choice([50, 60, 60]),
            tuple(
                Phasor(n, n.startswith("I"), dice.random()) for n in dice.choices(NAMES, k=dice.randrange(7))
            ),
            tuple(Analog(name) for name in dice.choices(NAMES, k=dice.randrange(3))),
            tuple(dice.choices(NAMES, k=16 * dice.randrange(2))),
        )
        for _ in range(dice.randrange(4))
    )
    configuration = Configuration(blocks, dice.choice([0, 0.2, 30, 50]), dice.choice([1, 10**6, 2**24 - 1]))
    bodies = [(dice.choice([FrameKind.CFG1, FrameKind.CFG2]), cfg2_body(configuration))]
    if dice.random() < 0.5:
        bodies += [(FrameKind.CFG3, body) for body in cfg3_bodies(configuration, dice.choice([60, 9000]))]
    bodies += [(FrameKind.DATA, dice.randbytes(DataLayout(configuration).body_bytes)) for _ in range(3)]
    bodies += [(dice.choice(list(FrameKind)), dice.randbytes(dice.randrange(30)))]
    version = dice.choice([1, 2])
    return [Frame(kind, 1, Stamp(dice.getrandbits(32)), body, version) for kind, body in bodies]


def damaged(data: bytes, dice: random.Random) -> bytes:
    spoilt = bytearray(data)
    for _ in range(dice.randint(1, 3)):
        at = dice.randint(0, len(spoilt))
        patch = dice.choice([dice.choice(EXTREMES), dice.randbytes(1), b"", spoilt[at // 2 : at]])
        spoilt[at : at + (len(patch) if dice.random() < 0.8 else dice.randrange(9))] = patch
    return bytes(spoilt)


def random_stream(dice: random.Random) -> bytes:
    frames = [frame for _ in range(dice.randint(1, 2)) for frame in random_frames(dice)]
    spoilt = [replace(f, body=damaged(f.body, dice)) if dice.random() < 0.3 else f for f in frames]
    stream = b"".join(map(encode_frame, spoilt))
    return damaged(stream, dice) if dice.random() < 0.4 else stream


def read_every_way(stream: bytes, dice: random.Random, system, counts: Counter) -> None:
    splitter, decoder = FrameSplitter(), StreamDecoder(None, counts)
    dialogue = Dialogue(decoder, 0)
    step, now, data = dice.choice([7, 100, 9000]), 0.0, []
    for at in range(0, len(stream), step):
        for frame in splitter.feed(stream[at : at + step]):
            now += dice.random()
            command_in(frame)
            data += dialogue.take(frame, now) + dialogue.tick(now)
    counts["data_frames"] += len(data)
    for each in data[-1:]:
        status = each.readings.status
        wiring = Wiring(system, system.whole, each.configuration, "fuzz")
        sample = wiring.sample(each.time, each.readings, is_invalid(status), is_mistimed(status, each.frame))
        assert not np.isinf(Plausibility(system, system.whole, wiring.rows).screen(sample).phasors).any()
        offer = Offer(
            StreamUrl("tcp", "device", 4712, 1), each.configuration, FrameKind.CFG2, decoder.header, each
        )
        with suppress(InputError):
            tomllib.loads(probe_report(offer, dice.choice([system, None]), dice.choice([2, None]), None))
    try:
        Capture(Path("fuzz"), io.BytesIO(stream), None, lambda _: None).write_csv(io.StringIO())
    except InputError:
        counts["refused_files"] += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("error")
    system, counts, slowest_s = load_system("ieee14"), Counter(), 0.0
    end = time.monotonic() + options.seconds
    while time.monotonic() < end:
        case = f"{options.seed}:{counts['streams']}"
        dice, began = random.Random(case), time.process_time()
        try:
            read_every_way(random_stream(dice), dice, system, counts)
        except Exception as error:
            error.add_note(f"case {case}")
            raise
        counts["streams"] += 1
        slowest_s = max(slowest_s, time.process_time() - began)
    print(f"no failure: {dict(counts)}; slowest stream {slowest_s:.3f} s; CPU {time.process_time():.0f} s")


if __name__ == "__main__":
    main()
