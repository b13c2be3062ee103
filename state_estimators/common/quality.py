"""Grading each bus by which of the things that it relies on were there."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from state_estimators.protocol import AreaModel, Bools, Quality


class Grader:
    """A bus is observable when measured currents lead from it to a measured voltage or a heard neighbour.

    It is degraded when a missing channel touches it, or when it ends a tie line to an absent neighbour.
    """

    def __init__(self, model: AreaModel) -> None:
        self._model = model
        self._is_voltage = model.is_voltage
        # The two columns that each channel touches; a voltage touches its bus twice.
        self._touched = np.repeat(model.pmu_column[model.channel_pmu, None], 2, axis=1)
        self._touched[~self._is_voltage] = model.branch_ends[model.channel_branch[~self._is_voltage]]
        self._grade = lru_cache(maxsize=64)(self._grade_pattern)

    def grade(self, present: Bools, heard: Collection[str], closed: Bools | None = None) -> NDArray[np.uint8]:
        """(own buses,), read-only. With `closed`, the current of an open branch is not missed."""
        return self._grade(present.tobytes(), frozenset(heard), None if closed is None else closed.tobytes())

    def _grade_pattern(
        self, pattern: bytes, heard: frozenset[str], closed: bytes | None
    ) -> NDArray[np.uint8]:
        model = self._model
        present = np.frombuffer(pattern, bool)
        missed = ~present
        if closed is not None:
            currents = ~self._is_voltage
            missed[currents] &= np.frombuffer(closed, bool)[model.channel_branch[currents]]

        quality = np.zeros(len(model.buses), np.uint8)
        quality[self._touched[missed]] = Quality.DEGRADED
        reached = np.zeros(len(model.buses), bool)
        reached[self._touched[present & self._is_voltage]] = True
        for link in model.links:
            if link.neighbour in heard:
                reached[link.far] = True
            else:
                quality[link.own] = Quality.DEGRADED
        paths = self._touched[present & ~self._is_voltage]
        while (frontier := reached[paths[:, 0]] != reached[paths[:, 1]]).any():
            reached[paths[frontier]] = True
        quality[~reached] = Quality.UNOBSERVABLE
        quality.flags.writeable = False
        return quality[: model.own_count]
