"""Readings that are briefly missing stay in the fit as predicted, which saves two factorizations."""

import numpy as np

from grid_math.arrays import all_of
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Ints

NO_ROWS = np.empty(0, np.int64)


class Gaps:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._missing_frames = np.full(rows.channels.stop, np.inf)
        self._none_missing = np.zeros(rows.channels.stop)

    def bridged(self, present: Bools, muted: Bools, used: Bools, aside: Bools) -> Ints:
        """Of the rows that the last fit `used`, and only while most readings are there."""
        rows = self._rows
        if all_of(present):
            self._missing_frames = self._none_missing
            return NO_ROWS
        missing = ~present[rows.channels]
        self._missing_frames = np.where(missing, self._missing_frames + 1, 0)
        recent = np.flatnonzero(missing & ~muted)
        recent = recent[self._missing_frames[recent] <= P.bridged_s * rows.model.rate]
        if len(recent) > P.bridged_share * len(missing):
            return NO_ROWS
        return recent[used[recent] & ~aside[recent]]

    def longest(self, bridged: Ints) -> int:
        """In frames."""
        return int(self._missing_frames[bridged].max()) if len(bridged) else 0
