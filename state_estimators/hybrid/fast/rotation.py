"""How far each island turns from one frame to the next."""

import numpy as np

from state_estimators.common.switching import connected_parts
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import kernel
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Complexes, Floats

_GAIN = 0.3  # of a frame's own turn in the usual one


class Rotation:
    """Islands are the area's own: two parts that only a neighbour joins count as two."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._voltages = np.flatnonzero(rows.model.is_voltage)
        self._columns = rows.channel_column[self._voltages]
        self.usual: Floats = np.zeros(rows.columns)  # radians a frame, of each bus; a spike hardly moves it
        self.excess_turn: Floats = np.zeros(rows.columns)  # the last frame's turn, less that
        self.is_led: Bools = np.zeros(rows.columns, bool)  # whether a voltage reading gave it
        self._frames = 0
        self.divide(rows.model.branch_in_service)

    def divide(self, conducting: Bools) -> None:
        self.island = connected_parts(self._rows.model, conducting)
        self._root = np.unique(self.island, return_index=True)[1][self.island]

    def turned(self, voltage: Complexes, readings: Complexes, trusted: Bools) -> Complexes:
        """The last frame's voltages, with each island turned as its readings have, or else as usual."""
        gain = max(_GAIN, 1 / self._frames) if self._frames else 0.0
        most = P.most_turn_change_rad if self._frames > 1 / _GAIN else np.pi
        turned, self.is_led, excess_turn, self.usual = self._turn_islands(
            voltage, readings, trusted, gain, most
        )
        if self._frames:
            self.excess_turn = excess_turn
        self._frames += bool(self._frames or self.is_led.any() or not len(self._voltages))
        return turned

    @kernel
    def _turn_islands(
        self, voltage: Complexes, readings: Complexes, trusted: Bools, gain: float, most: float
    ) -> tuple[Complexes, Bools, Floats, Floats]:
        turns = readings[self._voltages] * trusted[self._voltages] * voltage[self._columns].conj()
        island, count = self.island[self._columns], len(voltage)
        total = np.bincount(island, turns.real, count) + 1j * np.bincount(island, turns.imag, count)
        is_led = total[self.island] != 0
        turn = np.where(is_led, np.angle(total[self.island]), self.usual)
        excess_turn = turn - self.usual
        return (
            voltage * np.exp(1j * turn),
            is_led,
            excess_turn,
            self.usual + gain * np.clip(excess_turn, -most, most),
        )

    @kernel
    def distance(self, voltage: Complexes, other: Complexes, leeway: Floats) -> float:
        """The largest relative difference, apart from the islands' turning and beyond each bus's leeway."""
        ratio = voltage / other
        gaps = np.abs(ratio * np.exp(-1j * np.angle(ratio[self._root])) - 1)
        return float((gaps - leeway[: 2 * len(gaps) : 2]).max(initial=0))

    def follow(self, correction: Complexes, frames_late: int) -> None:
        """With no voltage reading, an island learns its frequency from the neighbours' corrections."""
        slip = np.bincount(self.island, np.angle(correction)) / np.bincount(self.island)
        slip *= (np.abs(slip) < 2 * P.unobservable_pu * (1 + frames_late)) * _GAIN / (1 + frames_late)
        self.usual = self.usual + ~self.is_led * slip[self.island]
