"""What `estimate_scada` returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from topology.grid import Complexes, Floats, Ints

Finding = Literal["open", "closed", "parameters"]


@dataclass(frozen=True)
class SuspectMeasurement:
    """A reading that disagrees with the rest. Values are in the unit that the table gave it in."""

    line: int  # in the file; for rows given in Python, the row's number from 1
    kind: str
    element: str
    value: float
    expected: float  # what the trusted readings and the case make it
    score: float  # the disagreement over its own deviation
    branch: str | None  # the suspect branch that accounts for it; None for a bad measurement
    alternatives: tuple[int, ...]  # lines that could be the wrong one instead, the likeliest first


@dataclass(frozen=True)
class SuspectBranch:
    """A branch whose model the readings around it contradict, while they agree with each other."""

    branch: str
    finding: Finding  # what it seems to be, or else what seems wrong
    modelled_mva: complex  # P + jQ into its from end, by the case
    measured_mva: complex  # the same by the readings
    alternatives: tuple[str, ...]  # branches that would explain the readings as well


@dataclass(frozen=True, eq=False)
class ScadaEstimate:
    """Arrays are (buses,), in the order of the case. A reference bus has an angle deviation of 0."""

    buses: Ints
    voltage: Complexes
    vm_std: Floats
    va_std_deg: Floats
    reference_buses: tuple[int, ...]  # they keep the case's angle; none where phasors give the angles
    iterations: int
    measurement_count: int
    suspects: tuple[SuspectMeasurement, ...]  # the worst first
    suspect_branches: tuple[SuspectBranch, ...]
    critical_lines: tuple[int, ...]  # readings that next to nothing checks: 50 sigmas would pass

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def va_deg(self) -> Floats:
        return np.angle(self.voltage, deg=True)
