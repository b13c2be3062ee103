"""The STAT word of a PMU block and the time quality of a frame: when not to believe the phasors."""

import numpy as np

from pmu_stream.c37118.data_frames import Words
from pmu_stream.c37118.frames import Frame
from topology.grid import Bools

INVALID = 0x8000  # also test mode, and a PDC's filler for a PMU that it did not hear
PMU_ERROR = 0x4000
UNSYNCHRONISED = 0x2000
SORTED_BY_ARRIVAL = 0x1000
CONFIGURATION_CHANGE = 0x0400
MODIFIED = 0x0200

# Both codes of time quality go in decades. 10 µs is 0.2° at 60 Hz; the next step, 2°, is a gross error.
_PMU_TIME_OVER_10_US = 0x0100  # the top bit of three that the 2011 edition added, and that of 2005 keeps 0
_FRAME_TIME_WITHIN_10_US = 5

# A recorded frame with any of these is left out, as a live one is.
UNUSABLE = INVALID | PMU_ERROR | UNSYNCHRONISED | SORTED_BY_ARRIVAL | _PMU_TIME_OVER_10_US


def is_invalid(status: Words) -> Bools:
    return (status & (INVALID | PMU_ERROR)) != 0


def is_mistimed(status: Words, frame: Frame) -> Bools:
    # The frame's own code describes the clock of whoever sent it, which for several PMUs is a PDC.
    if len(status) == 1 and frame.stamp.quality & 0xF > _FRAME_TIME_WITHIN_10_US:
        return np.ones(1, bool)
    return (status & (UNSYNCHRONISED | SORTED_BY_ARRIVAL | _PMU_TIME_OVER_10_US)) != 0


class ChangeFlags:
    """The flag rises after a change in the 2005 edition, and falls at one in 2011. So both edges count."""

    def __init__(self) -> None:
        self.raised: Bools = np.zeros(0, bool)

    def moved(self, status: Words) -> Bools:
        """The blocks whose flag has an edge in this, the next data frame."""
        before, self.raised = self.raised, (status & CONFIGURATION_CHANGE) != 0
        if len(before) != len(status):
            return np.zeros(len(status), bool)
        # A PDC's filler for an absent PMU says nothing of its configuration.
        np.copyto(self.raised, before, where=(status & INVALID) != 0)
        return self.raised != before
