"""Which frames of a sender that cannot be asked are believed, and how a leap second is stamped."""

from collections import Counter

import pytest

from pmu_stream.c37118.decoder import StreamDecoder
from pmu_stream.c37118.monologue import Monologue
from pmu_stream.c37118.splitter import FrameSplitter
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import Pmu

OLD, NEW, STEADY = Pmu("ONE", 1, ("VA",)), Pmu("ONE", 1, ("VB",)), Pmu("TWO", 2, ("VA",))
FRAMES = {
    "old": hand.cfg2([OLD, STEADY]),
    "new": hand.cfg2([NEW, STEADY]),
    "old3": hand.cfg3([OLD, STEADY]),
    "new3": hand.cfg3([NEW, STEADY]),
    "down": hand.data(0, hand.block([1]), hand.block([1])),
    "up": hand.data(0, hand.block([1], status=0x400), hand.block([1])),
}
END_OF_2016 = 1_483_228_800
PENDING, OCCURRED = 0x10, 0x20


def follow(script):
    """For each data frame, the name that the first block's phasor is read by, or ? if it is in doubt."""
    monologue, now, names = Monologue(StreamDecoder(None, Counter())), 0, []
    for word in script.split():
        if word == "silence":
            now += 61
        elif data := monologue.take(FrameSplitter().feed(FRAMES[word])[0], now):
            names.append("?" if monologue.in_doubt[0] else data.configuration.blocks[0].phasor_names[0])
    return " ".join(names), monologue.in_doubt[1]


@pytest.mark.parametrize(
    ("script", "names"),
    [
        ("old down up up new up down down", "VA ? ? VB VB VB"),  # 2005: the flag follows the change
        ("old down up old up down down new down", "VA ? VA ? ? VB"),  # 2011: it ends at the change
        ("old down up down new down", "VA ? ? VB"),
        ("old down new up up down", "VA VB VB VB"),  # announced first
        ("old up new down", "VA VB"),
        ("old down new down up", "VA VB ?"),
        ("old old3 up down", "VA ?"),  # a CFG-3 that only adds detail explains no edge
        ("old old3 down new up new3 up", "VA ? VB"),
        ("old old3 down new up new up", "VA ? VB"),
        ("old down silence down old down", "VA ? VA"),
    ],
)
def test_a_block_is_in_doubt_from_an_edge_of_its_change_flag_to_the_next_configuration(script, names):
    assert follow(script) == (names, False)


@pytest.mark.parametrize(
    ("midnight", "stamps", "expected"),
    [
        (END_OF_2016, [(-1, PENDING), (-1, PENDING), (0, OCCURRED)], [(-1, False), (-1, True), (0, False)]),
        (END_OF_2016, [(-1, PENDING), (0, PENDING), (0, OCCURRED)], [(-1, False), (-1, True), (0, False)]),
        (END_OF_2016, [(-1, PENDING), (0, PENDING), (0, PENDING)], [(-1, False), (-1, True), (0, False)]),
        (END_OF_2016, [(-1, PENDING), (-1, PENDING), (0, PENDING)], [(-1, False), (-1, True), (0, False)]),
        (END_OF_2016, [(-1, 0), (-1, 0), (0, 0)], [(-1, False), (-1, True), (0, False)]),
        (END_OF_2016, [(-1, 0), (0, 0)], [(-1, False), (0, False)]),
        (END_OF_2016 - 86_400, [(-1, PENDING), (0, PENDING)], [(-1, False), (0, False)]),  # announced early
    ],
)
def test_an_added_second_reads_as_the_last_one_again(midnight, stamps, expected):
    decoder = StreamDecoder(None, Counter())
    stream = hand.cfg2([OLD]) + b"".join(
        hand.frame(hand.DATA, hand.block([1]), second=midnight + second, fraction=part, quality=flags)
        for second, flags in stamps
        for part in (0, 500_000)
    )
    _, *read = map(decoder.take, FrameSplitter().feed(stream))
    assert [(data.time - midnight, data.is_leap_second) for data in read] == [
        (second + part, is_leap) for second, is_leap in expected for part in (0, 0.5)
    ]
