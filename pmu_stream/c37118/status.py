"""The STAT word of a PMU block and the time quality of a frame: when not to believe the phasors."""

import numpy as np

from pmu_stream.c37118.data_frames import Words
from pmu_stream.c37118.frames import VERSION_2011, Frame
from topology.grid import Bools

INVALID = 0x8000  # also test mode, and a PDC's filler for a PMU that it did not hear
PMU_ERROR = 0x4000
UNSYNCHRONISED = 0x2000
SORTED_BY_ARRIVAL = 0x1000
CONFIGURATION_CHANGE = 0x0400
MODIFIED = 0x0200

# Both codes of time quality go in decades. 10 µs is 0.2° at 60 Hz; the next step, 2°, is a gross error.
_PMU_TIME_OVER_10_US = 0x0100  # the top bit of the three that the 2011 edition added to STAT
_FRAME_TIME_WITHIN_10_US = 5


def is_invalid(status: Words) -> Bools:
    return (status & (INVALID | PMU_ERROR)) != 0


def is_mistimed(status: Words, frame: Frame) -> Bools:
    # The frame's own code describes the clock of whoever sent it, which for several PMUs is a PDC.
    if len(status) == 1 and frame.stamp.quality & 0xF > _FRAME_TIME_WITHIN_10_US:
        return np.ones(1, bool)
    flags = UNSYNCHRONISED | SORTED_BY_ARRIVAL
    if frame.version >= VERSION_2011:
        flags |= _PMU_TIME_OVER_10_US
    return (status & flags) != 0
