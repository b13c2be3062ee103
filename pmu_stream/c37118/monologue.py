"""Follows a sender that cannot be asked: a spontaneous stream, or a saved one.

After an edge of STAT's change flag, the configuration in hand may no longer describe the data, though the
frames still fit it. The PMU's block is then in doubt until the sender repeats its configuration. An edge
needs no confirming if the block's new configuration came just before it, nor does the fall of a flag under
which one has come.
"""

import math

import numpy as np

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.decoder import Data, StreamDecoder
from pmu_stream.c37118.frames import Frame, FrameKind
from pmu_stream.c37118.status import ChangeFlags
from topology.grid import Bools

FLAG_LASTS_S = 60.0  # so a longer silence can hide a whole change


class Monologue:
    def __init__(self, decoder: StreamDecoder) -> None:
        self.decoder = decoder
        self.in_doubt: Bools = np.zeros(0, bool)  # for each block of the last data frame
        self._explained: Bools = np.zeros(0, bool)  # blocks whose next edge is known to change nothing
        self._flags = ChangeFlags()
        self._heard_at = math.inf

    def take(self, frame: Frame, now: float) -> Data | None:
        before, described_by = self.decoder.configuration, self.decoder.described_by
        result = self.decoder.take(frame)
        if result is None:
            return None
        silence_s, self._heard_at = now - self._heard_at, now
        if isinstance(result, Configuration):
            self._configured(before, described_by, result)
            return None
        rate = result.configuration.rate
        moved = self._flags.moved(result.readings.status)
        self.in_doubt |= moved & ~self._explained
        if silence_s > FLAG_LASTS_S + (1 / rate if rate else 0):
            self.in_doubt[:] = True
        self._explained &= self._flags.raised
        return result

    def _configured(self, before: Configuration | None, kind: FrameKind | None, after: Configuration) -> None:
        count, was_cfg3 = len(after.blocks), kind is FrameKind.CFG3
        if before is None or len(before.blocks) != count:
            self._explained = np.full(count, before is not None)
        # A fuller description of the same stream is no change.
        elif before is not after and (was_cfg3 or kind is self.decoder.described_by):
            self._explained |= np.array(
                [a != b for a, b in zip(before.blocks, after.blocks, strict=True)], bool
            )
        # A sender of CFG-3 has scale factors to add to its new CFG-2, unless that comes a second time.
        self.in_doubt = np.full(count, was_cfg3 and self.decoder.described_by is FrameKind.CFG2)
