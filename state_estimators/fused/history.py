"""What only the last second or so of readings can show: the actual noise, biases and frozen channels.

Three medians bear on the noise. The residuals of the static fit show noise and never motion, but an
area may have no redundancy. Second differences of voltage magnitudes show noise, since voltages barely
move. Those of currents show noise and motion, so they can only argue that the noise is small. The
largest figure stands, and the declared noise stands unless the evidence against it is clear.

Residuals that do not average out show errors of instrument transformers and line data. No averaging
removes those from the estimate either, so they put a floor under its variance.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Rows
from state_estimators.protocol import Bools, Complexes, Floats

MEDIAN_OF_NORMAL = 0.6745  # of its size


@dataclass(frozen=True, eq=False)
class Findings:
    scale: float  # of the measured noise to the declared
    floor: float  # the variance of systematic errors, in measured noise variances
    biased: tuple[int, complex] | None  # the worst row, if any is, and its mean studentised residual
    frozen: Bools  # (rows,)


class History:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        frames = max(TUNING.recent_frames, TUNING.least_voltages // max(int(rows.is_voltage.sum()), 1))
        # Rings, in declared deviations, with zero for nothing.
        self.readings = np.zeros((frames, rows.count), complex)
        self.residuals = np.zeros((TUNING.recent_frames, rows.count), complex)
        self.frames = 0

    def record(self, readings: Complexes, residuals: Complexes) -> bool:
        """Take a frame's readings and its static residuals in the turning frame. Is a review due?"""
        self.readings[self.frames % len(self.readings)] = readings
        self.residuals[self.frames % TUNING.recent_frames] = residuals
        self.frames += 1
        return self.frames <= TUNING.review_frames or self.frames % TUNING.review_frames == 0

    def forget_residuals(self) -> None:
        """They belong to one set of rows."""
        self.residuals[:] = 0

    def review(self, redundancy: Floats, tolerance: Floats) -> Findings:
        """`tolerance` is the deviation of each row's lasting error when healthy, in declared deviations."""
        rows = self._rows
        oldest = self.frames % len(self.readings)
        readings = np.concatenate([self.readings[oldest:], self.readings[:oldest]])
        sizes = np.abs(readings)
        whole = (sizes[2:] * sizes[1:-1] * sizes[:-2] > 0) / math.sqrt(6)
        second_differences = (sizes[2:] + sizes[:-2] - 2 * sizes[1:-1]) * whole
        checked = (redundancy > TUNING.checked_redundancy).nonzero()[0]
        studentised = self.residuals.take(checked, axis=1) / np.sqrt(redundancy[checked])

        static = _noise_scale(studentised.real)
        if static is None:
            static = min(_noise_scale(second_differences[:, rows.is_current]) or 1.0, 1.0)
        least, most = TUNING.noise_scale_range
        scale = min(max(_noise_scale(second_differences[:, rows.is_voltage]) or 0.0, static, least), most)

        last = readings[-TUNING.frozen_frames :]
        live = sizes[-1] > TUNING.zero_sigmas * scale
        frozen = (last == last[-1]).all(axis=0) & live
        if 2 * np.count_nonzero(frozen) > np.count_nonzero(live):
            # Where most channels repeat, the data may be free of noise. Not if they were noisy just before.
            earlier = readings[-TUNING.frozen_frames - TUNING.review_frames - 2 :][:3]
            frozen &= (earlier[1:] != earlier[:-1]).all(axis=0) & (scale > TUNING.noise_free_scale)
        if not len(checked):
            return Findings(scale, 0.0, None, frozen)

        mean = _clipped_mean(studentised, np.maximum(tolerance[checked], scale))
        bias = np.abs(mean)
        worst = bias.argmax()
        biased = (int(checked[worst]), complex(mean[worst])) if bias[worst] > TUNING.bias_sigmas else None
        # Noise alone leaves a mean square of 1/frames in each part, and seldom three times that.
        bias = np.abs(_clipped_mean(studentised, scale))
        floor = max(float(bias.dot(bias)) / (2 * len(bias)) - 3 / TUNING.recent_frames, 0.0)
        return Findings(scale, floor, biased, frozen)


def _clipped_mean(residuals: NDArray[np.inexact], deviation: Floats | float) -> Complexes:
    """Of each column, in this deviation."""
    return (residuals / np.maximum(np.abs(residuals) / (2 * TUNING.bias_sigmas), deviation)).sum(
        axis=0
    ) / TUNING.recent_frames


def _noise_scale(samples: Floats) -> float | None:
    """The deviation of the samples that are not zero, drawn to 1 where they could have come from that."""
    count = np.count_nonzero(samples)
    if not count:
        return None
    middle = samples.size - 1 - count // 2
    median = np.partition(np.abs(samples), middle, axis=None)[middle]
    log_ratio = math.log(max(median / MEDIAN_OF_NORMAL, 1e-9))
    doubt = TUNING.tolerated_log_ratio + 3 / math.sqrt(count)
    if log_ratio < 0:
        # A few samples, which repeat each other where redundancy is low, are often all small by chance.
        doubt += (TUNING.few_samples / count) ** 2
    return math.exp(log_ratio * min(max(abs(log_ratio) / doubt - 1, 0.0), 1.0))
