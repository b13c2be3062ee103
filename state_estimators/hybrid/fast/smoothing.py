"""Smooths the state over time, as far as the measured noise calls for. On real PMUs that is not at all."""

import numpy as np

from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Complexes, Floats

_MEMORY = 5.0  # frames


class Smoother:
    """James and Stein's rule: of a frame's change, keep as much as exceeds what white noise would give."""

    def __init__(self) -> None:
        self._mean_score = P.gate

    def smoothed(self, expected: Complexes, voltage: Complexes, variance: Floats) -> Complexes:
        """`variance` is of each relative magnitude and angle."""
        change = np.log(voltage / expected)
        scores = change.view(float) ** 2 / variance + 1e-12
        self._mean_score += (min(float(scores.mean()), P.gate) - self._mean_score) / _MEMORY
        gain = max(P.least_smoothing_gain, 1 - 1 / self._mean_score, 1 - P.gate / 4 / scores.max())
        smoothed: Complexes = expected * np.exp(gain * change)
        return smoothed
