"""What `estimate_scada` returns."""

from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING, Literal

import numpy as np

from gridhorizon.results.data_frames import data_frame, table_of_rows
from topology.grid import Complexes, Floats, Ints

if TYPE_CHECKING:
    from pandas import DataFrame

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

    def voltage_table(self) -> "DataFrame":
        """A row for each bus."""
        names = ("vm_pu", "va_deg", "vm_std", "va_std_deg")
        return data_frame({"bus": self.buses} | {name: getattr(self, name) for name in names})

    def bad_data_table(self) -> "DataFrame":
        """A row for each of `suspects`."""
        names = [field.name for field in fields(SuspectMeasurement)]
        return table_of_rows(names, map(astuple, self.suspects), ["value", "expected", "score"])

    def __repr__(self) -> str:
        return (
            f"<ScadaEstimate: {len(self.buses)} buses, {self.measurement_count} measurements, "
            f"{len(self.suspects)} suspects, {len(self.suspect_branches)} suspect branches>"
        )
