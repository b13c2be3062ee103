"""Readings that jump while the rest of their PMU stands still, and PMUs that turn as a whole.

The grid cannot move a voltage and leave its currents as they were, so such a reading is held back for
one frame. That protects the readings that no other checks. If the next frame repeats it, it is let in.
A PMU that turns too far for a linear fit has the turn put down to its clock before the fit begins.
"""

from dataclasses import dataclass, replace

import numpy as np

from grid_math.arrays import any_of
from state_estimators.hybrid.fast.white_noise import WhiteNoise
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import kernel
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import BadDatum, Bools, Complexes, Floats, Ints

_NOISE_SIGMAS = (2 * P.gate) ** 0.5  # of the difference between two readings
_STEPPING_PMUS = 2  # that jump with several channels each
_STILL_SHARE = 0.1  # of the jump, that the PMU's other channels may move


@dataclass(frozen=True, eq=False)
class Spikes:
    channels: Ints
    bad_data: tuple[BadDatum, ...]
    clock_jumps: Floats | None = None  # (PMUs,) radians, if any has jumped


_NONE = Spikes(np.empty(0, np.int64), ())


class SpikeWatch:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._shares = np.where(rows.model.is_voltage, *P.lone_jump_shares)
        self._last: Complexes = np.full(rows.channels.stop, np.nan, complex)
        self._held_back = _NONE
        self._has_strayed = np.zeros(rows.channels.stop, bool)  # truly, after it was held back

    def find(self, phasors: Complexes, noise: WhiteNoise, turn: Floats, trusted: Bools) -> Spikes:
        """`turn` is each bus's usual one, in radians, and `trusted` runs over the hard rows."""
        expected, self._last, jumped = self._compare(phasors, turn, trusted, noise.sigma, _NOISE_SIGMAS)
        again, self._held_back = self._held_back.channels, _NONE
        if not (noise.is_known and any_of(jumped)):
            return _NONE
        spikes = self._lone(phasors, expected, jumped, again, noise, trusted[: len(phasors)])
        return replace(spikes, clock_jumps=self._clock_jumps(phasors, expected, noise, trusted))

    def _clock_jumps(
        self, phasors: Complexes, expected: Complexes, noise: WhiteNoise, trusted: Bools
    ) -> Floats | None:
        rows, pmu, pmus = self._rows, self._rows.model.channel_pmu, len(self._rows.model.pmu_column)
        judged = trusted[rows.channels] & np.isfinite(expected)
        leads = np.zeros(pmus, complex)
        voltages = judged & rows.model.is_voltage
        np.add.at(leads, pmu[voltages], phasors[voltages] * expected[voltages].conj())
        turn = np.angle(leads)
        is_far = np.abs(turn) > P.linear_turn_rad
        # If all turn together it is the grid, unless the clock is known to be wrong.
        is_far &= ((leads != 0) & ~is_far).any() | ~trusted[rows.clocks]
        left = np.abs(phasors - expected * np.exp(1j * turn)[pmu])
        is_far[pmu[judged & (left > _NOISE_SIGMAS * noise.sigma + self._shares * np.abs(expected))]] = False
        return turn * is_far if is_far.any() else None

    def _lone(
        self,
        phasors: Complexes,
        expected: Complexes,
        jumped: Bools,
        again: Ints,
        noise: WhiteNoise,
        judged: Bools,
    ) -> Spikes:
        """`again` are the channels that were held back a frame ago."""
        jumps, sizes = np.abs(phasors - expected), np.abs(expected)
        beyond_noise = jumps - _NOISE_SIGMAS * noise.sigma
        self._has_strayed[again] |= jumped[again]
        jumped[again] = False
        rows, pmu, pmus = self._rows, self._rows.model.channel_pmu, len(self._rows.model.pmu_column)
        # A voltage takes its currents along in proportion. A current moves the rest through an impedance.
        by_voltage = np.isin(pmu, pmu[jumped & rows.model.is_voltage])
        units = np.where(
            by_voltage, np.maximum(sizes, P.finest_pu), np.where(rows.model.is_voltage, 1, rows.feeder_unit)
        )
        moves, largest = np.where(judged, beyond_noise / units, np.nan), np.zeros(pmus)
        np.maximum.at(largest, pmu[jumped], np.minimum(moves[jumped], 1))
        could_show = units * largest[pmu] > _NOISE_SIGMAS * noise.sigma
        is_moving = moves > _STILL_SHARE * largest[pmu]
        is_still = np.isfinite(moves) & ~is_moving & could_show
        has_witness = np.bincount(pmu, is_still, pmus) > 0
        # Where a PMU's currents are too light to show it, the other PMUs' voltages bear witness.
        voltages = rows.model.is_voltage & np.isfinite(moves)
        if np.count_nonzero(voltages) > 2:
            stands_out = voltages & (np.sort(moves[voltages])[-2] < _STILL_SHARE * moves)
            has_witness[pmu[stands_out & ~self._has_strayed]] = True  # that may be an unknown island
        is_alone = (np.bincount(pmu, is_moving, pmus) == 1) & has_witness
        # When the grid steps, the current to a load that changed may well move alone at its PMU.
        is_alone &= np.count_nonzero(np.bincount(pmu, is_moving & jumped, pmus) > 1) < _STEPPING_PMUS
        channels = np.flatnonzero(jumped & is_moving & is_alone[pmu])
        self._last[channels] = expected[channels]
        sigmas = jumps[channels] / noise.sigma[channels]
        bad_data = tuple(
            BadDatum(c, "rejected", size) for c, size in zip(channels.tolist(), sigmas, strict=True)
        )
        self._held_back = Spikes(channels, bad_data)
        return self._held_back

    @kernel
    def _compare(
        self, phasors: Complexes, turn: Floats, trusted: Bools, noise: Floats, sigmas: float
    ) -> tuple[Complexes, Complexes, Bools]:
        """What was expected, what to expect from next, and which readings are far from it."""
        expected, judged = self._last * np.exp(1j * turn)[self._rows.channel_column], trusted[: len(phasors)]
        jumped = judged & (np.abs(phasors - expected) > sigmas * noise + self._shares * np.abs(expected))
        return expected, np.where(judged, phasors, expected), jumped
