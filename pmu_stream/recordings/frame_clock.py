"""From a recording's time stamps to the frames that they stand for.

PMUs report on a grid of `rate` instants a second. A file's stamps scatter around it, from rounding
or from the clock of whatever logged them, and may all sit a fixed part of a frame away from it.
The first stamps tell which: their phases within a frame, as points on a circle, bunch at the
offset. If they do not bunch, the file has another rate.
"""

import math
from collections.abc import Sequence

import numpy as np

from topology.grid import Floats
from user_files.errors import InputError

RESOLUTION_S = 2e-6  # stamps are written to the microsecond
FEWEST_STEPS = 4  # fewer say nothing of the rate
LEAST_BUNCHING = 0.3  # 1 for exact stamps; 0.5 for a jitter of 0.3 frames either way


class FrameClock:
    """Raises InputError, at `place`, if the first stamps do not come at `rate`.

    With `may_skip` they may come on only some of its frames, and `too_slow` then holds the error.
    """

    def __init__(
        self, first_stamps: Sequence[float], rate: int, place: str, *, may_skip: bool = False
    ) -> None:
        self._rate = rate
        self.too_slow: InputError | None = None
        stamps = np.unique(first_stamps)
        phases = np.exp(1j * math.tau * (stamps % 1 * rate))
        centre = phases.mean()
        offset = float(np.angle(centre)) / math.tau
        scatter = float(np.angle(phases * centre.conj()).std()) / math.tau
        self._centre = offset + 1 if offset < -0.49 else offset
        # Just inside the slot that `frame_number` gives a time, so that both count the same frame.
        self._offset = min(max(self._centre, -0.489), 0.509)
        if abs(offset) <= 3 * scatter + RESOLUTION_S * rate:
            self._offset = 0.0
            if abs(offset) < 0.1:  # the mean of the jitter, and no sign of a lag
                self._centre = 0.0

        steps = np.diff([self.frame(stamp) for stamp in stamps])
        crowded = np.count_nonzero(steps == 0) > max(1, len(steps) / 20)
        if len(steps) >= FEWEST_STEPS and (abs(centre) < LEAST_BUNCHING or crowded or 1 not in steps):
            self.too_slow = _other_rate(stamps, rate, place)
            if not may_skip or abs(centre) < 0.9 or crowded:
                raise self.too_slow

    def frame(self, stamp: float) -> int:
        return round(stamp * self._rate - self._centre)

    def time(self, frame: int, stamp: float) -> float:
        """The instant of a frame, free of jitter."""
        time = (frame + self._offset) / self._rate
        return stamp if self._offset and abs(stamp - time) < RESOLUTION_S else time


def _other_rate(stamps: Floats, rate: int, place: str) -> InputError:
    steps = np.diff(stamps)
    usual = np.quantile(steps, 0.5, method="lower")
    found = 1 / steps[(steps > 0.4 * usual) & (steps < 1.6 * usual)].mean()
    if abs(found - rate) < 0.005 * rate:
        cause = f"the time stamps stray too far from a grid of {rate} frames a second"
        return InputError(place, cause, "Export the PMUs' own time stamps, not the times of arrival.")
    nearest = round(found)
    is_rate = 1 <= nearest <= 240 and abs(found - nearest) < 0.015 * found and nearest != rate
    cause = f"the recording has {nearest if is_rate else found:.3g} frames a second, and the system {rate}"
    if is_rate:
        return InputError(place, cause, f"Set `rate = {nearest}` in the system file.")
    return InputError(place, cause, "Check the unit of the time column, and `rate` in the system file.")
