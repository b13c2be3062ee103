"""Joins the frames of an area's sources by time stamp. No sockets and no clock: times are passed in.

Live, a slot goes out when every source that is worth waiting for has filled it, or `wait_s` after the
first one did. A source stops being worth the wait after missing a few slots running, and is worth it again
once a frame of its own comes within the wait. Each slot has its own timer, so a wild stamp holds up nothing.

After the area itself has paused, its sources' backlogs come in at different speeds. So the wait goes on
while a source that is still worth it is catching up.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pmu_stream.sample import Sample, frame_number

Arrival = tuple[Sample, float]

MISSES_BEFORE_GIVING_UP = 3
CLOCKS_AGREE_S = 3.0  # more than the longest wait
_ALIVE_S = 1.0
_MOST_SLOTS = 2048


def merged(parts: Sequence[Sample]) -> Sample:
    """Where two sources carry the same channel, the first to have a value wins."""
    first, *others = parts
    phasors, hertz = first.phasors.copy(), first.hertz.copy()
    for part in others:
        np.copyto(phasors, part.phasors, where=np.isnan(phasors))
        np.copyto(hertz, part.hertz, where=np.isnan(hertz))
    breakers: dict[str, bool] = {}
    for part in reversed(parts):
        breakers.update(part.breakers)
    return Sample(first.time, phasors, hertz, breakers, any(part.is_leap_second for part in parts))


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
    hurried_at: float = -math.inf  # when a frame last came on the heels of the one before


@dataclass
class _Slot:
    opened_at: float
    parts: dict[int, Sample] = field(default_factory=dict)  # by source, in order of arrival
    follows_on: bool = False  # for any source that filled it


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
        if follows_on and now - source.heard_at < period_s / 2:
            source.hurried_at = now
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
        slot = self._open.setdefault(number, _Slot(now))
        slot.parts[index] = merged([slot.parts[index], sample]) if index in slot.parts else sample
        slot.follows_on |= follows_on
        source.misses = 0
        return None

    def convert(self, change: Callable[[Sample], Sample]) -> None:
        for slot in self._open.values():
            slot.parts = {index: change(part) for index, part in slot.parts.items()}

    def next_wakeup(self) -> float | None:
        return min((self._wait_ends(number, slot) for number, slot in self._open.items()), default=None)

    def release(self, now: float) -> list[Arrival]:
        """A slot's arrival is the moment it goes out: the area's deadline starts after the wait."""
        done = []
        for number, slot in list(self._open.items()):
            awaited = self._awaited(number, slot)
            is_overdue = now >= self._wait_ends(number, slot) or len(self._open) > _MOST_SLOTS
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

    def _wait_ends(self, number: int, slot: _Slot) -> float:
        behind = [source.hurried_at for source in self._awaited(number, slot) if source.slot < number]
        return min(max([slot.opened_at, *behind]), slot.opened_at + CLOCKS_AGREE_S) + self._wait_s

    def _close(self, number: int) -> Sample:
        slot = self._open.pop(number)
        for source in self._awaited(number, slot):
            source.misses += 1
        self._gone[number] = (slot.opened_at, set(slot.parts))
        if len(self._gone) > _MOST_SLOTS:
            del self._gone[next(iter(self._gone))]
        return merged(list(slot.parts.values()))

    def _awaited(self, number: int, slot: _Slot) -> list[_Source]:
        return [
            source
            for index, source in enumerate(self._sources)
            if index not in slot.parts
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
        return slot.follows_on or all(k in slot.parts for k in believed)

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
            ready.append((merged([queue.popleft() for n, queue in heads if n == earliest]), now))
        return ready
