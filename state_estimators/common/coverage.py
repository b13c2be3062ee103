"""Which buses a frame's channels really measure, and how fast the others become uncertain."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from grid_math.observability import undetermined
from state_estimators.protocol import AreaModel, Bools, Complexes, Floats, Frame, Ints, Quality

PATTERNS_KEPT = 16  # of missing channels, by every cache that is keyed on them
UNKNOWN_VARIANCE = 1.0  # of a voltage that may be anywhere on the unit circle
NEVER = 1e9  # frames since a bus was measured, before it ever was
_LARGEST_PHASOR = 1e6  # per unit; its square must stay far from overflow
_UNSEEN_OFFSET_HZ = 0.05  # an unmeasured bus is taken to turn as if this far off nominal


def readings(frame: Frame) -> tuple[Complexes, Bools]:
    """The frame's phasors with zero for the missing ones, and which are present."""
    present = np.abs(frame.phasors) < _LARGEST_PHASOR
    complete = np.count_nonzero(present) == len(present)
    return frame.phasors.astype(complex) if complete else np.where(present, frame.phasors, 0j), present


def channel_ends(model: AreaModel) -> Ints:
    """(channels, 2) the columns that each channel touches; for a voltage, its bus twice."""
    h = model.h
    return np.c_[h.indices[h.indptr[:-1]], h.indices[h.indptr[1:] - 1]].astype(np.int64)


def unseen_variance(frames: Floats, rate: float) -> Floats:
    """How far a voltage may have moved in so many frames without a measurement."""
    return np.minimum((2 * np.pi * _UNSEEN_OFFSET_HZ / rate * frames) ** 2, UNKNOWN_VARIANCE)


@dataclass(frozen=True, eq=False)
class Cover:
    unseen: Bools  # (own buses,) no chain of currents leads from it to a known voltage
    any_unseen: bool
    quality: NDArray[np.uint8]  # (own buses,) read-only

    def grade(self, suspect: Bools | None) -> NDArray[np.uint8]:
        """The quality, with the suspect buses degraded at best."""
        return self.quality if suspect is None else np.maximum(self.quality, suspect.view(np.uint8))


class Coverage:
    def __init__(self, model: AreaModel) -> None:
        self._model = model
        self._ends = channel_ends(model)
        self._is_voltage = model.is_voltage
        self._no_far = np.zeros(len(model.buses) - model.own_count, bool)
        self._cached = lru_cache(PATTERNS_KEPT)(self._cover)

    def of(self, present: Bools, closed: Bools, far_known: Bools | None = None) -> Cover:
        """`far_known` tells the far buses whose voltage a neighbour has given."""
        far_known = self._no_far if far_known is None else far_known
        return self._cached(present.tobytes(), closed.tobytes(), far_known.tobytes())

    def at_start(self, used: Cover, present: Bools, closed: Bools, far_known: Bools) -> Cover:
        """The cover of a first frame, which had to do without the far buses though none was missing."""
        quality = np.where(used.unseen, used.quality, self.of(present, closed, far_known).quality)
        return Cover(used.unseen, used.any_unseen, quality)

    def unseen(self, present: Bools) -> Bools:
        """The own buses that these channels alone do not determine."""
        return self._unseen(present, self._no_far)

    def _unseen(self, present: Bools, far_known: Bools) -> Bools:
        own, columns = self._model.own_count, len(self._model.buses)
        known = np.concatenate([np.zeros(own, bool), far_known])
        known[self._ends[present & self._is_voltage, 0]] = True
        ends = self._ends[present & ~self._is_voltage]
        # A PMU's currents start at its own voltage, so one step nearly always reaches all there is.
        known[ends[known[ends].any(axis=1)]] = True
        if known[ends].all():
            return ~known[:own]
        return undetermined(columns, ends, ends, np.zeros(0, np.int64), np.flatnonzero(known))[:own]

    def _cover(self, *keys: bytes) -> Cover:
        present, closed, far_known = (np.frombuffer(key, bool) for key in keys)
        own = self._model.own_count
        expected = np.append(closed, True)[self._model.channel_branch]
        usable = present & np.concatenate([np.ones(own, bool), far_known])[self._ends].all(axis=1)
        quality = np.zeros(len(self._model.buses), np.uint8)
        quality[self._ends[expected & ~usable]] = Quality.DEGRADED
        unseen = self._unseen(present, far_known)
        quality = quality[:own]
        quality[unseen] = Quality.UNOBSERVABLE
        quality.flags.writeable = False
        return Cover(unseen, bool(unseen.any()), quality)


class Staleness:
    """Widens the variance of each bus by the time since it was last measured."""

    def __init__(self, buses: int, rate: float) -> None:
        self._rate = rate
        self.frames = np.full(buses, NEVER)
        self._fresh = np.zeros(buses)

    def advance(self, cover: Cover) -> Floats | None:
        """The variance to add to each bus in this frame; None if all are measured."""
        if not cover.any_unseen:
            self.frames = self._fresh
            return None
        self.frames = np.where(cover.unseen, self.frames + 1, 0)
        return unseen_variance(self.frames, self._rate)
