from collections import Counter

import numpy as np
import pytest

from pmu_stream.live.alignment import LiveAligner
from pmu_stream.sample import Sample
from tests.pmu_stream.by_hand import SECOND

RATE, WAIT_S = 30, 0.015


def source(index, frames, delay_s=0.0, stamp=lambda frame: frame, rate=RATE):
    return [(frame / RATE + delay_s, index, stamp(frame), rate) for frame in frames]


def align(*sources):
    """For each slot that comes out: its frame, the sources in it, and how long after its stamp it came."""
    counters = Counter()
    aligner = LiveAligner(len(sources), RATE, WAIT_S, counters, unix_at_zero=SECOND)
    out = []

    def release(now):
        for sample, _ in aligner.release(now):
            frame = round((sample.time - SECOND) * RATE)
            out.append(
                (frame, np.flatnonzero(np.isfinite(sample.phasors)).tolist(), round(now - frame / RATE, 4))
            )

    for now, index, frame, rate in [*sorted(event for each in sources for event in each), (1e9, None, 0, 0)]:
        while (due := aligner.next_wakeup()) is not None and due <= now:
            release(due)
        if index is not None:
            phasors = np.where(np.arange(len(sources)) == index, 1 + 0j, np.nan)
            aligner.add(index, Sample(SECOND + frame / RATE, phasors, np.empty(0)), rate, now)
            release(now)
    return out, counters


def test_a_slot_goes_out_as_soon_as_it_is_full():
    out, counters = align(source(0, range(9)), source(1, range(9), 0.004))
    assert out == [(frame, [0, 1], 0.004) for frame in range(9)] and not counters


def test_a_dead_source_is_waited_for_three_times_and_welcomed_back():
    out, _ = align(source(0, range(90)), source(1, [*range(10), *range(80, 90)], 0.004))
    assert [frame for frame, *_ in out] == list(range(90))
    assert [delay for *_, delay in out[10:81]] == [WAIT_S] * 3 + [0] * 68
    assert out[81:] == [(frame, [0, 1], 0.004) for frame in range(81, 90)]


def test_a_source_that_is_always_too_late_is_counted_and_not_waited_for():
    out, counters = align(source(0, range(20)), source(1, range(20), 0.1001))
    assert out[3:] == [(frame, [0], 0) for frame in range(3, 20)]
    assert counters == {"late_frames": 20}


@pytest.mark.parametrize("leap", [10, -20, 10**7, -(10**7)])
@pytest.mark.parametrize("delay_s", [-0.004, 0.004])
def test_one_wild_stamp_costs_only_its_own_frame(leap, delay_s):
    out, _ = align(source(0, range(60)), source(1, range(60), delay_s, lambda f: f + leap * (f == 40)))
    assert [(frame, parts) for frame, parts, _ in out] == [(f, [0] if f == 40 else [0, 1]) for f in range(60)]


@pytest.mark.parametrize("delay_s", [-0.004, 0.004])
@pytest.mark.parametrize("error_frames", [18 * RATE, -3600 * RATE])
def test_a_source_with_a_wrong_clock_is_left_out(delay_s, error_frames):
    out, counters = align(source(0, range(90)), source(1, range(90), delay_s, lambda f: f + error_frames))
    assert [frame for frame, parts, _ in out if parts == [0]] == list(range(90))
    assert counters == {"stray_frames": 90} and len(out) == 90


@pytest.mark.parametrize("leap", [-20, -5000, 5000])
def test_a_jump_that_all_sources_make_is_passed_on(leap):
    def stamp(frame):
        return frame + leap * (frame >= 40)

    out, _ = align(source(0, range(60), 0, stamp), source(1, range(60), 0.004, stamp))
    assert [frame for frame, *_ in out] == list(map(stamp, range(60)))
    assert all(parts == [0, 1] for _, parts, _ in out[41:])


def test_a_slower_source_is_waited_for_only_when_it_is_due():
    out, _ = align(source(0, range(30)), source(1, range(0, 30, 3), 0.004, rate=10))
    assert out == [(f, [0], 0) if f % 3 else (f, [0, 1], 0.004) for f in range(30)]


def test_backlogs_that_come_in_at_different_speeds_are_still_joined():
    def catching_up(index, step_s):
        return [(max(frame / RATE, 1 + frame * step_s), index, frame, RATE) for frame in range(60)]

    out, counters = align(catching_up(0, 0.001), catching_up(1, 0.004))
    assert [(frame, parts) for frame, parts, _ in out] == [(frame, [0, 1]) for frame in range(60)]
    assert not counters
