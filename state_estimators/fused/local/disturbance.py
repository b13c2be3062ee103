"""Telling a change of the grid from outliers, within the frame.

Outliers strike readings one by one, so many at once are a coincidence whose chance is known. The test
looks for the least likely coincidence: the k largest normalised innovations, for any k from 2. Those that
are huge, or that repeat the last frame's, are rarer and count for more.
"""

import math

import numpy as np

from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Floats


class DisturbanceTest:
    def __init__(self, rows: int) -> None:
        self.outlier_share, self.phasors = TUNING.first_outlier_share, TUNING.assumed_phasors
        self._count = np.arange(2.0, rows + 1)
        self._log_ways = np.array([math.log(math.comb(rows, k)) for k in range(2, rows + 1)])

    def learn(self, outliers: int, phasors: int) -> None:
        """Count a frame's outliers. Where they are rare, fewer large innovations make a disturbance."""
        self.phasors = min(self.phasors + phasors, TUNING.remembered_phasors + phasors)
        excess = TUNING.uncounted_outliers * outliers - self.outlier_share * phasors
        self.outlier_share += excess / self.phasors

    def belief(self, square: Floats, repeated: Floats) -> float:
        """From 0 to 1, given each phasor's normalised innovation², and how much of it is repeated."""
        if np.count_nonzero(square > TUNING.ordinary_square) < 2:
            return 0.0
        rarity = np.maximum(square, TUNING.outlier_square) + TUNING.repeat_weight * repeated
        chance = max(self.outlier_share, TUNING.least_outlier_share) * TUNING.outlier_square / rarity
        chance += np.exp(-0.5 / TUNING.noise_margin * square)
        chance.sort()
        coincidence = self._log_ways + self._count * np.log(chance[1:])
        excess = -coincidence.item(coincidence.argmin()) - TUNING.suspected_evidence
        return min(max(excess / (TUNING.sure_evidence - TUNING.suspected_evidence), 0.0), 1.0)
