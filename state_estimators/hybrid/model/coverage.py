"""Which buses the phasors determine, without the case or SCADA."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from state_estimators.hybrid.model.rows import Rows
from state_estimators.protocol import Bools

_PATTERNS_KEPT = 32


class Coverage:
    """A reading or a balance that touches one unknown voltage or feeder current gives it."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._touched = lru_cache(2)(self._touching)
        self._seen = lru_cache(_PATTERNS_KEPT)(self._propagate)

    def seen(self, used: Bools, conducting: Bools, given: Bools) -> Bools:
        """(columns,) from these hard rows, and the voltages that neighbours give."""
        return self._seen(used[: self._rows.balances.stop].tobytes(), conducting.tobytes(), given.tobytes())

    def touched(self, channels: Bools, conducting: Bools) -> Bools:
        """(columns,) that one of these channels reads, or reads a current to."""
        counts = self._touched(conducting.tobytes())[1] @ channels
        return np.greater(counts[: self._rows.columns], 0)

    def _touching(self, conducting: bytes) -> tuple[sp.csr_array, sp.csr_array]:
        """Rows by unknowns, and unknowns by channels."""
        rows, ends = self._rows, self._rows.model.branch_ends
        closed = np.flatnonzero(np.frombuffer(conducting, bool))
        feeders = np.arange(len(rows.feeder_column))
        end_terms = rows.columns + np.repeat(2 * closed[:, None] + np.arange(2), 2)
        first_feeder = rows.columns + 2 * rows.branches + rows.own
        term = np.r_[: rows.columns, end_terms, first_feeder + feeders]
        unknown = np.r_[: rows.columns, np.tile(ends[closed], 2).ravel(), rows.columns + feeders]
        shape = rows.terms.shape[1], rows.columns + len(feeders)
        touching = rows.terms[: rows.balances.stop] @ sp.csr_array(
            (np.ones(len(term)), (term, unknown)), shape
        )
        touching.data[:] = 1
        return touching, sp.csr_array(touching[rows.channels].T)

    def _propagate(self, used: bytes, conducting: bytes, given: bytes) -> Bools:
        touching, usable = self._touched(conducting)[0], np.frombuffer(used, bool)
        unknown, numbers = np.ones(touching.shape[1]), np.arange(touching.shape[1])
        unknown[: self._rows.columns] = ~np.frombuffer(given, bool)
        while (giving := usable & (touching @ unknown == 1)).any():
            unknown[(touching @ (unknown * numbers))[giving].astype(np.int64)] = 0
        return np.equal(unknown[: self._rows.columns], 0)
