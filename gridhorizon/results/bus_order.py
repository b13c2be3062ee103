"""Putting the areas' reports of one frame together, in the case file's bus order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from area_agent.report import Report
from topology.grid import Complexes, Floats, Ints
from topology.system import Area


@dataclass(frozen=True, eq=False)
class GridState:
    voltage: Complexes
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.uint8]


class BusOrder:
    def __init__(self, areas: Sequence[Area]) -> None:
        rows = np.concatenate([area.bus_rows for area in areas])
        self._order = np.argsort(rows)
        self.rows: Ints = rows[self._order]  # in the system's grid

    def join(self, reports: Sequence[Report]) -> GridState:
        """One report for each of the areas, in their order."""
        return GridState(
            np.concatenate([report.voltage for report in reports])[self._order],
            np.concatenate([report.vm_std for report in reports])[self._order],
            np.concatenate([report.va_std_deg for report in reports])[self._order],
            np.concatenate([report.quality for report in reports])[self._order],
        )
