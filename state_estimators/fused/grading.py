"""What to say of each bus: its covariance and its quality.

The filter gives an unobservable bus a variance so large that any measurement of it prevails. What is reported
for it is more useful: the deviation that it last had, growing for as long as nothing measures it.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from state_estimators.common.quality import Grader
from state_estimators.fused.fusion import Fusion
from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import AreaModel, Bools, Complexes, Estimate, Floats, Ints, Quality


class Grading:
    def __init__(self, model: AreaModel) -> None:
        self._own, self._period_s = model.own_count, 1 / model.rate
        self._link_count = len(model.links)
        self._channel_branch = model.channel_branch
        self._grader = Grader(model)
        self._quality = lru_cache(maxsize=32)(self._grade_pattern)
        columns = len(model.buses)
        first: Ints = 2 * np.arange(columns) * (2 * columns + 1)
        self._blocks = first[:, None, None] + np.array([[0, 1], [2 * columns, 2 * columns + 1]])
        self.variance = np.full(columns, 2.0)  # as last reported, of both parts together
        self._vague = np.zeros(columns, bool)

    def covariances(self, fusion: Fusion, local: Complexes, coordinates: Coordinates, onset: float) -> Floats:
        """(columns, 2, 2). `local` are the voltages before the fusion."""
        blocks = fusion.covariance.take(self._blocks)
        variance = blocks[:, 0, 0] + blocks[:, 1, 1]
        self._vague = variance > 2 * TUNING.vague_pu**2
        if np.count_nonzero(self._vague):
            guessed = self._vague & (coordinates.unobservable_covariance.diagonal()[::2] > TUNING.vague_pu**2)
            # A bus with no measured one beside it can also turn away with the frequency.
            drift = (
                TUNING.unobservable_drift_pu_s
                + TUNING.blind_drift_pu_s * np.minimum(variance[guessed] / 2, 1) ** 2
            )
            deviation = np.maximum(np.sqrt(self.variance[guessed] / 2), TUNING.unobservable_least_pu)
            deviation += drift * self._period_s + onset * TUNING.unobservable_event_pu
            deviation += np.abs(fusion.voltage - local)[guessed]
            variance[guessed] = 2 * np.minimum(deviation, 1) ** 2
            blocks[guessed] = variance[guessed, None, None] / 2 * np.eye(2)
        self.variance = variance
        return blocks

    def quality(
        self, believed: Bools, used: Bools, closed: Bools, heard: tuple[str, ...]
    ) -> NDArray[np.uint8]:
        """`believed` are the channels of this frame, and `used` those that the filter counts on."""
        return self._quality(
            believed.tobytes(), used.tobytes(), closed.tobytes(), heard, self._vague.tobytes()
        )

    def _grade_pattern(
        self, believed: bytes, used: bytes, closed: bytes, heard: tuple[str, ...], vague: bytes
    ) -> NDArray[np.uint8]:
        present, conducting = np.frombuffer(believed, bool), np.frombuffer(closed, bool)
        quality = self._grader.grade(present, heard, conducting).copy()
        # A bus that the channels never reach may still be known, by a zero injection or a neighbour.
        inferred = self._grader.grade(np.frombuffer(used, bool), heard, conducting) == Quality.UNOBSERVABLE
        branches = self._channel_branch[~present]
        whole = len(heard) == self._link_count and (branches >= 0).all() and not conducting[branches].any()
        quality[inferred] = Quality.OK if whole else Quality.DEGRADED
        quality[np.frombuffer(vague, bool)[: self._own]] = Quality.UNOBSERVABLE
        quality.flags.writeable = False
        return quality


def with_dead(estimate: Estimate, dead: Bools) -> Estimate:
    """A dead bus is at zero for certain."""
    assert estimate.quality is not None
    quality = estimate.quality.copy()
    quality[dead[: len(quality)]] = Quality.DEAD
    covariance = estimate.covariance * ~dead[:, None, None]
    return replace(estimate, voltage=estimate.voltage * ~dead, covariance=covariance, quality=quality)


def with_doubt(
    blocks: Floats, quality: NDArray[np.uint8], corrections: Complexes
) -> tuple[Floats, NDArray[np.uint8]]:
    """Widened for the chance that one of these corrections is due, and degraded where that matters."""
    doubt = (np.abs(corrections) ** 2).max(axis=0) / 2
    matters = (doubt > blocks[:, 0, 0] + blocks[:, 1, 1])[: len(quality)]
    degraded = matters * np.uint8(Quality.DEGRADED)
    return blocks + doubt[:, None, None] * np.eye(2), np.maximum(quality, degraded)
