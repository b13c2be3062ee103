"""Joins the frames of an area's sources by time stamp. No sockets and no clock: times are passed in.

Live, a slot goes out when every source that is worth waiting for has filled it, or `wait_s` after the
first one did. A source stops being worth the wait after missing a few slots running, and is worth it again
once a frame of its own comes within the wait. Each slot has its own timer, so a wild stamp holds up nothing.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from pmu_stream.sample import Sample, frame_number

Arrival = tuple[Sample, float]

MISSES_BEFORE_GIVING_UP = 3
CLOCKS_AGREE_S = 3.0  # more than the longest wait
_ALIVE_S = 1.0
_MOST_SLOTS = 2048


def merged(first: Sample, second: Sample) -> Sample:
    """Where two sources carry the same channel, the first to have a value wins."""
    return Sample(
        first.time,
        np.where(np.isnan(first.phasors), second.phasors, first.phasors),
        np.where(np.isnan(first.hertz), second.hertz, first.hertz),
        {**second.breakers, **first.breakers},
        first.is_leap_second or second.is_leap_second,
    )


def is_nearest_to_slot(time: float, device_rate: float, rate: int) -> bool:
    """Whether this is the one frame of a faster device that stands for its slot."""
    nearest = math.floor(frame_number(time, rate) * round(device_rate) / rate + 0.49)
    return frame_number(time, round(device_rate)) == nearest


@dataclass
class _Source:
    rate: float = 0
    slot: int = 0  # of its last frame
    heard_at: float = -math.inf
    streak: int = 0  # frames running whose stamps followed on from the one before
    misses: int = 0


@dataclass
class _Slot:
    sample: Sample
    opened_at: float
    follows_on: bool = False  # for any source that filled it
    filled_by: set[int] = field(default_factory=set)


class LiveAligner:
    def __init__(
        self, source_count: int, rate: int, wait_s: float, counters: Counter[str], unix_at_zero: float
    ) -> None:
        """`unix_at_zero` is the host's UNIX time when the clock of the arrivals read zero."""
        self._rate, self._wait_s, self._counters, self._unix_at_zero = rate, wait_s, counters, unix_at_zero
        self._sources = [_Source() for _ in range(source_count)]
        self._open: dict[int, _Slot] = {}
        self._gone: dict[int, tuple[float, set[int]]] = {}  # when each was opened, and who filled it

    def add(self, index: int, sample: Sample, source_rate: float, now: float) -> str | None:
        """Returns why the frame was dropped, if it was: "late" or "stray"."""
        number, source = frame_number(sample.time, self._rate), self._sources[index]
        period_s = 1 / min(source_rate or self._rate, self._rate)
        leap_s = (number - source.slot) / self._rate
        follows_on = 0 < leap_s <= min(now - source.heard_at, _ALIVE_S) + 2.5 * period_s
        source.streak = min(source.streak + 1, self._rate) if follows_on else 0
        source.rate, source.slot, source.heard_at = source_rate, number, now
        if follows_on and self._is_outvoted(source, now):
            return self._drop("stray")
        if number in self._gone:
            opened_at, filled_by = self._gone[number]
            # From a source that already filled it, this is time starting over, for the agent to judge.
            if index not in filled_by and now - opened_at < CLOCKS_AGREE_S:
                if now - opened_at <= self._wait_s:
                    source.misses = 0
                return self._drop("late")
            del self._gone[number]
        slot = self._open.get(number)
        if slot:
            slot.sample = merged(slot.sample, sample)
        else:
            slot = self._open[number] = _Slot(sample, now)
        slot.filled_by.add(index)
        slot.follows_on |= follows_on
        source.misses = 0
        return None

    def next_wakeup(self) -> float | None:
        return min((slot.opened_at + self._wait_s for slot in self._open.values()), default=None)

    def release(self, now: float) -> list[Arrival]:
        """A slot's arrival is the moment it goes out: the area's deadline starts after the wait."""
        done = []
        for number, slot in list(self._open.items()):
            awaited = self._awaited(number, slot)
            is_overdue = now >= slot.opened_at + self._wait_s or len(self._open) > _MOST_SLOTS
            if (is_overdue or not awaited) and self._is_credible(slot, now):
                done.append(number)
            elif is_overdue:
                # Only a source whose stamp had just leapt filled it, and the others did not follow.
                del self._open[number]
                self._drop("stray")
        if not done:
            return []
        newest = max(done)
        numbers = sorted(n for n, slot in self._open.items() if n <= newest and self._is_credible(slot, now))
        return [(self._close(number), now) for number in numbers]

    def _close(self, number: int) -> Sample:
        slot = self._open.pop(number)
        for source in self._awaited(number, slot):
            source.misses += 1
        self._gone[number] = (slot.opened_at, slot.filled_by)
        if len(self._gone) > _MOST_SLOTS:
            del self._gone[next(iter(self._gone))]
        return slot.sample

    def _awaited(self, number: int, slot: _Slot) -> list[_Source]:
        return [
            source
            for index, source in enumerate(self._sources)
            if index not in slot.filled_by
            and source.misses < MISSES_BEFORE_GIVING_UP
            and self._reports_in(source, number)
        ]

    def _reports_in(self, source: _Source, number: int) -> bool:
        if not 0 < source.rate < self._rate:
            return True
        nearest_stamp = round(number * source.rate / self._rate) / source.rate
        return frame_number(nearest_stamp, self._rate) == number

    def _alive(self, now: float) -> set[int]:
        return {index for index, source in enumerate(self._sources) if now - source.heard_at < _ALIVE_S}

    def _is_credible(self, slot: _Slot, now: float) -> bool:
        """A stamp that leapt must be shared by every source whose clock is believed."""
        believed = (k for k in self._alive(now) if not self._is_outvoted(self._sources[k], now))
        return slot.follows_on or slot.filled_by.issuperset(believed)

    def _is_outvoted(self, source: _Source, now: float) -> bool:
        """Between clocks that disagree: the most sources win, then the steadiest, then the host's clock."""
        alive = [self._sources[index] for index in self._alive(now)]

        def agree(one: _Source, other: _Source) -> bool:
            return abs(one.slot - other.slot) <= CLOCKS_AGREE_S * self._rate

        def standing(one: _Source) -> tuple[int, int, float]:
            party = [other for other in alive if agree(one, other)]
            off_host_s = abs(one.slot / self._rate - self._unix_at_zero - now)
            return len(party), max(other.streak for other in party), -off_host_s

        def beats(rival: _Source) -> bool:
            votes, streak, nearness = np.subtract(standing(rival), standing(source))
            # Whichever frame of a slot comes first is one ahead in its streak, which says nothing.
            return bool((votes or (streak if abs(streak) > 2 else nearness)) > 0)

        return any(not agree(source, other) and beats(other) for other in alive)

    def _drop(self, reason: str) -> str:
        self._counters[f"{reason}_frames"] += 1
        return reason


class LosslessAligner:
    """Waits for every source without limit. Their stamps rise, so the earliest at the heads is next."""

    def __init__(self, source_count: int, rate: int) -> None:
        self._rate = rate
        self.queues: list[deque[Sample]] = [deque() for _ in range(source_count)]

    def release(self, ended: Sequence[bool], now: float) -> list[Arrival]:
        ready = []
        while any(self.queues) and all(queue or over for queue, over in zip(self.queues, ended, strict=True)):
            heads = [(frame_number(queue[0].time, self._rate), queue) for queue in self.queues if queue]
            earliest = min(number for number, _ in heads)
            ready.append((reduce(merged, [queue.popleft() for n, queue in heads if n == earliest]), now))
        return ready
