"""What only the last second or so of readings can show: the real noise, biases and frozen channels.

Three medians bear on the noise. The residuals of the static fit show noise and never motion, but an
area may have no redundancy. Second differences of voltage magnitudes show noise, since voltages barely
jitter. Those of currents show noise and motion, so they can only argue that the noise is small. The
largest verdict stands, and the declared noise stands unless the evidence against it is clear.

Residuals that do not average out show errors of instrument transformers and line data. No averaging
removes those from the estimate either, so they put a floor under its variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from state_estimators.fused.rows import ZERO_SIGMAS, Rows
from state_estimators.protocol import Bools, Complexes, Floats

RECENT_FRAMES = 32
LEAST_VOLTAGES = 240  # the window is longer where it would hold fewer
REVIEW_EVERY = 8  # frames
MEDIAN_OF_NORMAL = 0.6745
SCALE_RANGE = (0.02, 100.0)
TOLERATED = 0.1  # log of the ratio to the declared noise, beside the sampling error
FEW_SAMPLES = 30
CHECKED = 0.05  # the least redundancy of a row whose residual says anything
BIAS_SIGMAS = 2.0  # a mean studentised residual that marks a row as wrong
FROZEN_FRAMES = 6
NOISE_FREE = 0.05  # a scale below which repeated values are no sign of a fault


@dataclass(frozen=True, eq=False)
class Findings:
    scale: float  # of the real noise to the declared
    floor: float  # the variance of systematic errors, in real noise variances
    biased: tuple[int, complex] | None  # the worst row, if any is, and its mean studentised residual
    frozen: Bools  # (rows,)


class History:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        frames = max(RECENT_FRAMES, LEAST_VOLTAGES // max(int(rows.is_voltage.sum()), 1))
        # Rings, in declared deviations, with zero for nothing.
        self.readings = np.zeros((frames, rows.count), complex)
        self.residuals = np.zeros((RECENT_FRAMES, rows.count), complex)
        self.frames = 0

    def record(self, readings: Complexes, residuals: Complexes) -> bool:
        """Take a frame's readings and its static residuals in the turning frame. Is a review due?"""
        self.readings[self.frames % len(self.readings)] = readings
        self.residuals[self.frames % RECENT_FRAMES] = residuals
        self.frames += 1
        return self.frames <= REVIEW_EVERY or self.frames % REVIEW_EVERY == 0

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
        bends = (sizes[2:] + sizes[:-2] - 2 * sizes[1:-1]) * whole
        checked = (redundancy > CHECKED).nonzero()[0]
        studentised = self.residuals.take(checked, axis=1) / np.sqrt(redundancy[checked])

        static = _verdict(studentised.real)
        if static is None:
            static = min(_verdict(bends[:, rows.is_current]) or 1.0, 1.0)
        scale = min(max(_verdict(bends[:, rows.is_voltage]) or 0.0, static, SCALE_RANGE[0]), SCALE_RANGE[1])

        last = readings[-FROZEN_FRAMES:]
        live = sizes[-1] > ZERO_SIGMAS * scale
        frozen = (last == last[-1]).all(axis=0) & live
        if 2 * np.count_nonzero(frozen) > np.count_nonzero(live):
            # Where most channels repeat, the data may be free of noise. Not if they were noisy just before.
            earlier = readings[-FROZEN_FRAMES - REVIEW_EVERY - 2 :][:3]
            frozen &= (earlier[1:] != earlier[:-1]).all(axis=0) & (scale > NOISE_FREE)
        if not len(checked):
            return Findings(scale, 0.0, None, frozen)

        mean = _clipped_mean(studentised, np.maximum(tolerance[checked], scale))
        bias = np.abs(mean)
        # Among rows that are about as biased, an assumption gives way before a measurement does.
        worst = np.argmax(bias * np.where(rows.is_channel[checked], 1, 1.25))
        biased = (int(checked[worst]), complex(mean[worst])) if bias[worst] > BIAS_SIGMAS else None
        # Noise alone leaves a mean square of 1/frames in each part, and seldom three times that.
        bias = np.abs(_clipped_mean(studentised, scale))
        floor = max(float(bias.dot(bias)) / (2 * len(bias)) - 3 / RECENT_FRAMES, 0.0)
        return Findings(scale, floor, biased, frozen)


def _clipped_mean(residuals: Complexes, deviation: Floats | float) -> Complexes:
    """Of each column, in this deviation."""
    return (residuals / np.maximum(np.abs(residuals) / (2 * BIAS_SIGMAS), deviation)).sum(
        axis=0
    ) / RECENT_FRAMES


def _verdict(samples: Floats) -> float | None:
    """The deviation of the samples that are not zero, drawn to 1 where they could have come from that."""
    count = np.count_nonzero(samples)
    if not count:
        return None
    middle = samples.size - 1 - count // 2
    median = np.partition(np.abs(samples), middle, axis=None)[middle]
    log_ratio = math.log(max(median / MEDIAN_OF_NORMAL, 1e-9))
    doubt = TOLERATED + 3 / math.sqrt(count)
    if log_ratio < 0:
        # A few samples, which repeat each other where redundancy is low, are often all small by chance.
        doubt += (FEW_SAMPLES / count) ** 2
    return math.exp(log_ratio * min(max(abs(log_ratio) / doubt - 1, 0.0), 1.0))
