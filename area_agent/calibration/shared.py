"""The part of an area's calibration that viewers get, where the system file allows it."""

from collections import Counter

import numpy as np

from area_agent.calibration.entry import Entry, next_entry
from area_agent.calibration.error_rows import ErrorRow, rows_of
from coordinator_free_net.messages import CalibrationNote, ErrorNote
from state_estimators.protocol import Calibration

MOST_SHARED = 30
_PERIOD_S = 2.0


def calibration_note(rows: list[ErrorRow], most: int = MOST_SHARED) -> CalibrationNote:
    """The worst errors with their histories. Never the operating points, which are averaged measurements."""

    def note(row: ErrorRow) -> ErrorNote:
        times = [reading.time for reading in row.entry.history]
        history = np.column_stack([times, row.history])
        readings = tuple(map(tuple, history[np.isfinite(history).all(axis=1)].tolist()))
        declared = float(row.scale * row.declared)
        return ErrorNote(row.element, row.quantity, row.finding, row.rival, declared, readings)

    worst = sorted(rows, key=lambda row: row.severity, reverse=True)[:most]
    return CalibrationNote(
        dict(Counter(row.finding for row in rows)), tuple(n for n in map(note, worst) if n.history)
    )


class SharedCalibration:
    def __init__(self) -> None:
        self._entry: Entry | None = None
        self._note: CalibrationNote | None = None
        self._due_at = 0.0

    def take(self, calibration: Calibration, rate: int) -> None:
        self._entry, self._note = next_entry(self._entry, calibration, calibration.frame / rate, 0.0), None

    def due(self, now: float) -> CalibrationNote | None:
        """It is large beside the rest of a status message, so it goes with one in every few."""
        if self._entry is None or now < self._due_at:
            return None
        self._due_at = now + _PERIOD_S
        self._note = self._note or calibration_note(list(rows_of(self._entry)))
        return self._note
