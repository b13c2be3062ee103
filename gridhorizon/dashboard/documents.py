"""What the routes ask of their source, and how its numbers go into JSON."""

from typing import Any, Protocol

import numpy as np

from area_agent.limits.flows import FLOW_QUANTITIES, LOADING
from state_estimators.protocol import QUALITY_NAMES, Quality
from topology.grid import Floats, Grid

API_FORMAT = 1
QUANTITIES = ("vm_pu", "va_deg", "vm_std", "va_std_deg", "quality")  # the rows of an array of bus values
MAGNITUDE, ANGLE, MAGNITUDE_STD, ANGLE_STD, QUALITY = range(len(QUANTITIES))
LARGEST_VALUE = 1e6
_QUALITY_NAMES = np.array([*QUALITY_NAMES, "stale"])

Document = dict[str, Any]


class Source(Protocol):
    """The running areas, where `now` is a monotonic clock's; or results, where it is the time to show."""

    def state(self, now: float) -> Document: ...

    def last_minute(self, bus: int, reference: int, now: float) -> Document: ...

    def branch_minute(self, branch: int, now: float) -> Document: ...

    def calibration(self) -> Document: ...


def wrapped(angle_deg: Floats) -> Floats:
    return (angle_deg + 180) % 360 - 180


def listed(values: Floats, digits: int = 6) -> list[float | None]:
    return np.where(np.isnan(values), np.array(None), values.round(digits) + 0.0).tolist()


def bus_columns(values: Floats) -> Document:
    quality = _QUALITY_NAMES[np.nan_to_num(values[QUALITY], nan=len(Quality)).astype(int)]
    return {**dict(zip(QUANTITIES[:-1], map(listed, values[:-1]), strict=True)), "quality": quality.tolist()}


def power_digits(grid: Grid) -> int:
    return 2 if grid.typical_mva >= 100 else 4


def flow_columns(grid: Grid, flows: Floats) -> Document:
    return {
        name: listed(flows[row], 1 if row == LOADING else power_digits(grid))
        for row, name in enumerate(FLOW_QUANTITIES)
    }


def bus_minute(bus: int, reference: int, times: Floats, values: Floats, against: Floats) -> Document:
    """`values` and `against` are (quantities, frames), of the bus and of the reference."""
    values = values.copy()
    values[ANGLE] = wrapped(values[ANGLE] - against[ANGLE])
    values[ANGLE, (values[QUALITY] == Quality.DEAD) | (against[QUALITY] == Quality.DEAD)] = np.nan
    values[ANGLE_STD] = np.hypot(values[ANGLE_STD], against[ANGLE_STD]) * (bus != reference)
    head = {"format": API_FORMAT, "bus": bus, "reference": reference}
    return {**head, "time": listed(times), **bus_columns(values)}


def branch_minute(grid: Grid, branch: int, times: Floats, flows: Floats) -> Document:
    head = {"format": API_FORMAT, "branch": grid.end_names[branch][0]}
    return {**head, "time": listed(times), **flow_columns(grid, flows)}
