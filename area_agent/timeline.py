"""Which frames an area works on: each once, in order, whatever the time stamps do.

The area has no clock of its own for the grid's time. Its source's stamps move it on, and while the
source is silent its neighbours' do. Frames that were skipped are queued empty, so the estimator always
steps one period. A stamp that the time since the last frame cannot explain is held back: if the
timeline moves on meanwhile it was a glitch, and if only more of its kind follow, time has jumped.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from pmu_stream.sample import Sample, frame_number

LONGEST_GAP_S = 10  # a longer one is not filled, and the estimator starts afresh after it
_SLACK_FRAMES = 3  # how far stamps may run ahead of the driver's clock unquestioned
_FOLLOWING_DEADLINES = 4  # and by this more while neighbours lead, who may be following others in turn
_CONFIRMING_FRAMES = 3
_FIRST_FRAME_PATIENCE_S = 0.5
_NEIGHBOUR_JUMP_PATIENCE_S = 1.0


@dataclass(frozen=True)
class Slot:
    frame: int
    time: float
    sample: Sample | None
    arrival: float | None  # None where a gap is being filled
    jump_frames: int = 0  # how far time jumped to get here, if it did


def _patience_s(deadline_s: float | None) -> float:
    return max(0.1, deadline_s or 0)


class Timeline:
    def __init__(self, rate: int, deadline_s: float | None, dropped: Counter[str]) -> None:
        """Without a deadline, stamps are trusted and the neighbours are never followed."""
        self.slots: deque[Slot] = deque()
        self._rate, self._live, self._dropped = rate, deadline_s is not None, dropped
        self._patience_s = _patience_s(deadline_s)
        self._longest_gap = LONGEST_GAP_S * rate
        self._newest: int | None = None
        self._newest_at = 0.0
        self._source_frame: int | None = None
        self._offset_s = 0.0  # of the source's stamps from the frame grid
        self._following = False
        self._leap_second: int | None = None  # the last one that was gone back for
        self._leads: deque[tuple[int, float]] = deque(maxlen=self._longest_gap)
        self._own_strays: deque[Slot] = deque(maxlen=self._longest_gap)
        self._neighbour_strays: deque[Slot] = deque(maxlen=self._longest_gap)

    def take_sample(self, sample: Sample, now: float) -> None:
        slot = Slot(frame_number(sample.time, self._rate), sample.time, sample, now)
        if self._fits(slot.frame, now) or (sample.is_leap_second and self._goes_back_for(slot)):
            self._queue(slot, now)
        elif self._is_behind(slot.frame, self._source_frame):
            if self._source_frame is None or slot.frame > self._source_frame:
                self._dropped["late_frame"] += 1
                self._source_moved(slot.frame)  # it is alive, so let it catch up
            else:
                self._dropped["repeated_frame"] += 1
        else:
            # Longer than the patience before following, so that neighbours who carry on outvote a glitch.
            self._hold(slot, self._own_strays, self._patience_s + 3 / self._rate, now)

    def remodel(self, deadline_s: float | None, convert: Callable[[Sample], Sample]) -> None:
        """The model changes, and with it the layout of the samples that are waiting."""
        self._patience_s = _patience_s(deadline_s)
        for queue in (self.slots, self._own_strays):
            for place, slot in enumerate(list(queue)):
                queue[place] = replace(slot, sample=slot.sample and convert(slot.sample))

    def take_lead(self, frame: int, now: float) -> None:
        """A neighbour has reached this frame."""
        if self._live:
            self._leads.append((frame, now))

    def follow_at(self) -> float | None:
        """When to stop waiting for the source and go with the neighbours."""
        if not self._leads:
            return None
        patience_s = self._patience_s + (_FIRST_FRAME_PATIENCE_S if self._newest is None else 0)
        return self._leads[0][1] + (0 if self._following else patience_s)

    def follow(self, now: float) -> None:
        while (due := self.follow_at()) is not None and due <= now:
            frame, _ = self._leads.popleft()
            slot = Slot(frame, self._time_of(frame), None, now)
            if self._fits(frame, now):
                self._queue(slot, now)
            elif not self._is_behind(frame, None):
                self._hold(slot, self._neighbour_strays, _NEIGHBOUR_JUMP_PATIENCE_S, now)

    def _fits(self, frame: int, now: float) -> bool:
        if self._newest is None:
            return True
        explained = (now - self._newest_at) * self._rate + _SLACK_FRAMES
        if self._following:  # the neighbours' stamps are as old as the links that they came over are slow
            explained += _FOLLOWING_DEADLINES * self._patience_s * self._rate
        return frame > self._newest and (not self._live or frame - self._newest <= explained)

    def _goes_back_for(self, slot: Slot) -> bool:
        """A leap second repeats the stamps of the second before it. Its first frame starts that over."""
        assert self._newest is not None
        second = int(slot.time)
        if second == self._leap_second or not self._rate / 2 <= self._newest - slot.frame <= self._rate:
            return False
        self._leap_second = second
        return True

    def _is_behind(self, frame: int, reached: int | None) -> bool:
        """Already dealt with, and at most a second older than `reached`."""
        assert self._newest is not None
        return (self._newest if reached is None else reached) - self._rate <= frame <= self._newest

    def _hold(self, slot: Slot, strays: deque[Slot], patience_s: float, now: float) -> None:
        step = slot.frame - strays[-1].frame if strays else 1
        if abs(step) > self._rate:
            self._discard(strays)
        elif step <= 0:
            return
        strays.append(slot)
        if len(strays) >= _CONFIRMING_FRAMES and now - (strays[0].arrival or 0) >= patience_s:
            confirmed = list(strays)
            strays.clear()
            for held in confirmed:
                self._queue(replace(held, arrival=now), now)

    def _discard(self, strays: deque[Slot]) -> None:
        if strays and strays is self._own_strays:
            self._dropped["wild_time"] += len(strays)
        strays.clear()

    def _queue(self, slot: Slot, now: float) -> None:
        if self._newest is not None and slot.frame != self._newest + 1:
            if 0 < slot.frame - self._newest <= self._longest_gap:
                skipped = range(self._newest + 1, slot.frame)
                self.slots.extend(Slot(frame, self._time_of(frame), None, None) for frame in skipped)
            else:
                slot = replace(slot, jump_frames=slot.frame - self._newest)
                self._source_frame = None
        self.slots.append(slot)
        self._newest, self._newest_at = slot.frame, now
        self._discard(self._own_strays)
        self._discard(self._neighbour_strays)
        if slot.sample is None:
            self._following = True
        else:
            offset_s = slot.time - slot.frame / self._rate
            self._offset_s = offset_s if abs(offset_s) > 2e-6 else 0.0
            self._source_moved(slot.frame)

    def _source_moved(self, frame: int) -> None:
        self._source_frame, self._following = frame, False
        self._leads.clear()

    def _time_of(self, frame: int) -> float:
        return frame / self._rate + self._offset_s
