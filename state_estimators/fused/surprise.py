"""Telling a change of the grid from outliers, within the frame.

Outliers strike readings one by one, so many at once are a coincidence whose chance is known. The test
looks for the least likely coincidence: the k most surprising phasors, for any k from 2. Surprises that
are huge, that repeat the last frame's, or that other readings confirm, are rarer and count for more.
"""

import math

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.protocol import Floats

kernel = kernels_in("state_estimators.compiled.surprise")

OUTLIER_SHARE, LEAST_SHARE = 0.06, 0.004  # of phasors: assumed at first, and however clean the data prove
ASSUMED_PHASORS, REMEMBERED_PHASORS = 150, 20_000  # the weight of that assumption, and of experience
UNSEEN_OUTLIERS = 1.6  # outliers for each that is large enough to be counted
OUTLIER_SQUARE = 50.0  # squared deviations up to which outliers are common
NOISE_MARGIN = 1.5  # on the variance of plain noise, since a false alarm throws the averages away
BEYOND_NOISE_SQUARE = 100.0  # plain noise has no chance left at this
REPEAT_WEIGHT = 30.0
CONFIRMED_WEIGHT = 100.0
SUSPECTED, SURE = 7.0, 10.0  # −log of the coincidence's chance


class SurpriseTest:
    def __init__(self, rows: int) -> None:
        self.share, self.phasors = OUTLIER_SHARE, ASSUMED_PHASORS
        self._count = np.arange(2.0, rows + 1)
        self._log_ways = np.array([math.log(math.comb(rows, k)) for k in range(2, rows + 1)])

    def learn(self, outliers: int, phasors: int) -> None:
        """Count a frame's outliers. Where they are rare, fewer surprises make a disturbance."""
        self.phasors = min(self.phasors + phasors, REMEMBERED_PHASORS + phasors)
        self.share += (UNSEEN_OUTLIERS * outliers - self.share * phasors) / self.phasors

    def belief(self, square: Floats, repeated: Floats, confirmed: Floats) -> float:
        """From 0 to 1, given each phasor's squared surprise, and how much of it is repeated and confirmed."""
        if len(square) < 2:
            return 0.0
        evidence = self._evidence(square, repeated, confirmed)
        return min(max((evidence - SUSPECTED) / (SURE - SUSPECTED), 0.0), 1.0)

    @kernel
    def _evidence(self, square: Floats, repeated: Floats, confirmed: Floats) -> float:
        """−log of the least likely coincidence's chance."""
        chance = np.exp(-0.5 / NOISE_MARGIN * np.minimum(square, BEYOND_NOISE_SQUARE))
        rarity = np.maximum(square, OUTLIER_SQUARE) + REPEAT_WEIGHT * repeated + CONFIRMED_WEIGHT * confirmed
        chance += max(self.share, LEAST_SHARE) * OUTLIER_SQUARE / rarity
        chance.sort()
        coincidence = self._log_ways + self._count * np.log(chance[1:])
        return -float(coincidence[coincidence.argmin()])
