"""Each channel's white noise, measured from its own stream.

A third difference, with the steady turning taken out, leaves almost nothing of a grid's movement and 20
times the noise's variance. Its median over a block of frames ignores steps and spikes. A PMU that sends
whole numbers repeats its magnitude, and then the smallest step seen adds the error of rounding.
"""

import numpy as np

from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Complexes, Floats

_BLOCK = 16  # frames
_FIRST_LOOKS = (4, 8, _BLOCK)  # frames into the first block
_EVERY = 8  # blocks, of which one is measured once the memory is full
_MEMORY = 100.0  # differences
_POOL_WORTH = 3.0  # differences that the median of a channel's kind counts for
_MEDIAN_SQUARE = 20 * 2 * np.log(2)  # of a complex third difference, over each part's variance
_SAME = 1e-6  # magnitudes closer than this share are one value in single precision


class WhiteNoise:
    def __init__(self, rows: Rows) -> None:
        is_voltage, given = rows.model.is_voltage, rows.nameplate.white_noise
        usual = np.where(is_voltage, P.voltage_noise_pu, P.current_noise_share * rows.typical_current)
        self.sigma: Floats = np.where(np.isnan(given), usual, given)  # a new array whenever it changes
        self.is_known = not np.isnan(given).any()
        self._kinds = (is_voltage, ~is_voltage)
        self._block = np.empty((_BLOCK, len(given)), complex)
        self._frames = 0
        self._guess_worth = np.where(np.isnan(given), 0.0, _POOL_WORTH)
        self._log_variance, self._worth = 2 * np.log(self.sigma), self._guess_worth
        self._step = np.full(len(given), np.inf)

    def recall(self, sigma: Floats) -> None:
        """NaN for a channel of which nothing is known."""
        known = np.isfinite(sigma)
        self.sigma = np.where(known, sigma, self.sigma)
        self._log_variance, self._worth = 2 * np.log(self.sigma), np.where(known, _MEMORY, self._worth)
        self.is_known |= bool(known.any())

    def take(self, phasors: Complexes) -> None:
        block, place = divmod(self._frames, _BLOCK)
        if block >= _EVERY and block % _EVERY:
            self._frames += 1
            return
        if not self.is_known and np.isnan(phasors).all():
            return
        self._frames += 1
        self._block[place] = phasors
        if place + 1 == _BLOCK or (self._frames in _FIRST_LOOKS and self._worth.max(initial=0) < _MEMORY):
            self._measure(self._block[: place + 1])

    def _measure(self, block: Complexes) -> None:
        turn = np.exp(1j * np.angle(np.nansum(block[1:] * block[:-1].conj(), axis=0)))
        differences = block
        for _ in range(3):
            differences = differences[1:] - turn * differences[:-1]
        squares = differences.real**2 + differences.imag**2
        squares = np.sort(np.where(squares > 0, squares, np.nan), axis=0)  # a blank reading teaches nothing
        counts = np.isfinite(squares).sum(axis=0)
        middle = np.take_along_axis(squares, np.array([np.maximum(counts - 1, 0) // 2, counts // 2]), axis=0)
        measured = np.log(np.where(counts > 0, middle.mean(axis=0), 1) / _MEDIAN_SQUARE)
        worth = self._worth + counts
        log_variance = self._log_variance + counts / np.maximum(worth, 1) * (measured - self._log_variance)
        if len(block) == _BLOCK:
            self._log_variance, self._worth = log_variance, np.minimum(worth, _MEMORY)
        pooled = log_variance.copy()
        for kind in self._kinds:
            if (heard := kind & (worth > 0)).any():
                pooled[kind] = np.median(log_variance[heard])
        pool_share = (_POOL_WORTH / (_POOL_WORTH + worth)) * (worth < _MEMORY)
        variance = np.exp(log_variance + pool_share * (pooled - log_variance))
        sigma = np.sqrt(np.maximum(variance, self._rounding(np.abs(block))))
        if self._frames <= _BLOCK or np.any(np.abs(sigma / self.sigma - 1) > P.noise_change_share):
            self.sigma = sigma
        self.is_known |= bool(counts.any())

    def _rounding(self, sizes: Floats) -> Floats:
        changes = np.abs(np.diff(sizes, axis=0))
        same = changes <= _SAME * sizes[1:] + P.finest_pu / 2
        smallest = np.where(same | np.isnan(changes), np.inf, changes).min(axis=0)
        # One change among frozen values is a step of the grid or of a fault, not of the format.
        repeats = (same.mean(axis=0) > 0.2) & (smallest < 0.02 * sizes[-1] + 100 * self.sigma)
        self._step = np.where(repeats, np.minimum(self._step, smallest), self._step)
        return np.where(np.isfinite(self._step), self._step, 0) ** 2 / 12
