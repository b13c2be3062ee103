from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from area_agent.timeline import Timeline
from pmu_stream.sample import Sample

RATE, FIRST = 30, 1_767_225_600 * 30


def play(own, neighbour=(), live=True):
    """One entry a period from the source and from a neighbour, as frames after FIRST; None is silence."""
    dropped = Counter()
    timeline = Timeline(RATE, 1 / RATE if live else None, dropped)
    for tick, frame in enumerate(own):
        now = tick / RATE
        if frame is not None:
            timeline.take_sample(Sample((FIRST + frame) / RATE, np.empty(0), np.empty(0)), now)
        if tick < len(neighbour):
            timeline.take_lead(FIRST + neighbour[tick], now + 0.002)
        timeline.follow(now + 0.002)
    return list(timeline.slots), dropped


def frames(slots, *, measured=None):
    return [s.frame - FIRST for s in slots if measured is None or (s.sample is not None) == measured]


@pytest.mark.parametrize("live", [True, False])
def test_lost_frames_are_queued_empty_at_their_own_times(live):
    slots, _ = play([0, 1, None, None, 4], live=live)
    assert frames(slots) == [0, 1, 2, 3, 4]
    assert frames(slots, measured=False) == [2, 3]
    assert f"{slots[2].time:.6f}" == "1767225600.066667"


def test_repeated_and_overtaken_frames_are_dropped():
    slots, dropped = play([0, 1, 1, 3, 2, 4])
    assert frames(slots) == [0, 1, 2, 3, 4]
    assert dropped == {"repeated_frame": 2}


@pytest.mark.parametrize("wild", [150, 10**7, -(10**7)])
def test_one_wild_stamp_costs_one_frame(wild):
    slots, dropped = play([0, 1, wild, 3, 4])
    assert frames(slots) == [0, 1, 2, 3, 4]
    assert dropped == {"wild_time": 1}


def test_a_wild_first_stamp_does_not_lock_out_the_real_ones():
    slots, _ = play([10**7, *range(1, 20)])
    assert frames(slots)[1:] == list(range(1, 20))


def test_a_replay_that_starts_over_is_followed_and_loses_nothing():
    slots, _ = play([*range(60), *range(60)], [*range(60), *range(60)])
    assert frames(slots, measured=True) == [*range(60), *range(60)]
    assert [slot.jump_frames for slot in slots if slot.jump_frames] == [-59]


def test_neighbours_outvote_a_source_whose_clock_is_wrong():
    slots, dropped = play([*range(10), *range(10**6, 10**6 + 60), *range(70, 80)], range(80))
    assert frames(slots) == list(range(80))
    assert frames(slots, measured=True) == [*range(10), *range(70, 80)]
    assert dropped["wild_time"] == 60


def test_a_neighbour_with_a_wrong_clock_moves_nothing():
    slots, _ = play(range(90), range(10**6, 10**6 + 90))
    assert frames(slots, measured=True) == frames(slots) == list(range(90))


def test_a_neighbour_that_is_ahead_does_not_cost_the_area_its_own_frames():
    slots, _ = play(range(40), range(5, 45))
    assert frames(slots, measured=True) == frames(slots) == list(range(40))


def test_a_source_frozen_on_one_stamp_counts_as_silent():
    slots, _ = play([*range(10), *[9] * 30], range(40))
    assert frames(slots) == list(range(40))


def test_a_source_that_comes_back_behind_is_waited_for():
    slots, _ = play([*range(10), *[None] * 20, *range(10, 60)], range(80))
    assert frames(slots) == list(range(60))
    assert frames(slots, measured=True)[-25:] == list(range(35, 60))


def test_a_long_gap_is_a_jump_and_is_not_filled():
    slots, _ = play([0, 1, 10**6], live=False)
    assert [(slot.frame - FIRST, slot.jump_frames) for slot in slots] == [(0, 0), (1, 0), (10**6, 10**6 - 1)]


runs = st.lists(st.tuples(st.integers(-2000, 2000), st.integers(1, 50)), max_size=6).map(
    lambda spans: [frame for start, length in spans for frame in range(start, start + length)]
)


@given(runs, runs)
def test_every_step_is_one_frame_or_a_declared_jump(own, neighbour):
    slots, _ = play(own + [None] * 60, neighbour)
    assert np.diff(frames(slots)).tolist() == [slot.jump_frames or 1 for slot in slots[1:]]


def test_a_leap_second_is_gone_through_once_and_loses_no_frame():
    timeline = Timeline(RATE, 1 / RATE, dropped := Counter())
    sent = [*range(-60, 0), *range(-30, 0), -30, *range(30)]
    for tick, frame in enumerate(sent):
        sample = Sample((FIRST + frame) / RATE, np.empty(0), np.empty(0), is_leap_second=60 <= tick <= 90)
        timeline.take_sample(sample, tick / RATE)
    assert frames(timeline.slots, measured=True) == [*range(-60, 0), *range(-30, 30)]
    assert [slot.jump_frames for slot in timeline.slots if slot.jump_frames] == [-29]
    assert dropped == {"repeated_frame": 1}
