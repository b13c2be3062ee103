"""What an area concludes about one frame."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from state_estimators.protocol import BadDatum, Bools, Calibration, Complexes, Event, Floats, Ints


class LoggedEvent(Event):
    """One that a driver has logged at once, since the next frame may be long in coming."""


@dataclass(frozen=True, eq=False)
class Report:
    area: str
    frame: int  # counted from the UNIX epoch
    time: float
    local_voltage: Complexes  # its own buses, then the far ends of its tie lines
    vm_std: Floats  # (own buses,), as are the next two
    va_std_deg: Floats
    quality: NDArray[np.uint8]
    closed: Bools  # (branches,) by the case and the breakers
    found_open: tuple[int, ...]  # branches that read as open though nobody reported it
    events: tuple[Event, ...]
    bad_data: tuple[BadDatum, ...]
    step_seconds: float  # spent in the estimator
    arrival: float | None  # on the driver's clock; None for a frame that never came
    branch_admittance: Complexes | None = None  # (branches, 2, 2) as calibrated; None for the case's
    calibration: Calibration | None = None  # in the first report after the slow loop has learnt more
    far_std: Floats | None = None  # (far ends,) the deviation of each voltage, in pu
    alarm_events: tuple[Event, ...] = ()  # of the grid's limits; `events` are of the estimation
    island_hertz: tuple[float, ...] = ()  # of each island with an own bus, largest first; NaN if unknown
    island: Ints | None = None  # (own buses,) a place in those; None while they are all on one

    @property
    def all_events(self) -> tuple[Event, ...]:
        return self.events + self.alarm_events

    @property
    def voltage(self) -> Complexes:
        return self.local_voltage[: len(self.quality)]

    @property
    def conducting(self) -> Bools:
        if not self.found_open:
            return self.closed
        conducting = self.closed.copy()
        conducting[list(self.found_open)] = False
        return conducting

    def amended(self, **changes: object) -> "Report":
        """As `dataclasses.replace`, in a tenth of the time."""
        other = object.__new__(Report)
        vars(other).update(vars(self), **changes)
        return other


def polar_deviations(
    voltage: Complexes, covariance: Floats, is_aligned: bool = False
) -> tuple[Floats, Floats]:
    """The deviations of magnitude (pu) and angle (degrees), from (buses, 2, 2) rectangular covariances."""
    first, second = covariance[:, 0, 0], covariance[:, 1, 1]
    if not is_aligned:
        angle, mean = 2 * np.arctan2(voltage.imag, voltage.real), (first + second) / 2
        excess = (first - mean) * np.cos(angle) + covariance[:, 0, 1] * np.sin(angle)
        first, second = np.abs(mean + excess), np.abs(mean - excess)
    along, across = np.sqrt(first), np.sqrt(second)
    return along, np.minimum(np.degrees(across / np.maximum(np.abs(voltage), 1e-9)), 180.0)
