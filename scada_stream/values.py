"""SCADA values with their times, as they pass from any source to an area."""

from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from topology.grid import Bools
from topology.system import Area

OLDEST_S = 60.0  # a reading that is older when its first frame comes says nothing of that frame
STAMP_SLACK_S = 4.5e-6  # a frame's time is rounded to a microsecond on the wire


class ValueKind(IntEnum):
    VM = 0
    P = 1
    Q = 2
    TAP = 3  # the ratio at the from end
    SWITCH = 4  # 1 is closed


# `bus` and `branch` are positions in the system's grid. Per unit; a NaN value withdraws a reading.
VALUE = np.dtype(
    [("time", "f8"), ("kind", "i1"), ("bus", "i4"), ("branch", "i4"), ("value", "f8"), ("sigma", "f8")]
)
Values = NDArray[np.void]
NO_VALUES: Values = np.empty(0, VALUE)


class ScanSource(Protocol):
    def until(self, time: float, /) -> Values:
        """One area's values that count from the frame at this time, and were not given before."""
        ...


def is_state(values: Values) -> Bools:
    """Taps and switches, which stand until they move."""
    return np.greater_equal(values["kind"], ValueKind.TAP)


def is_own(values: Values, area: Area) -> Bools:
    """The readings at an area's buses, and the states of its branches, tie lines included."""
    at_own_bus = np.isin(values["bus"], area.bus_rows)
    return np.where(is_state(values), np.isin(values["branch"], area.branch_rows), at_own_bus)


def own_values(values: Values, area: Area) -> Values:
    return values[is_own(values, area)]


def newest(values: Values) -> Values:
    """One value a meter. Of two at the same time the more exact counts, whatever their order."""
    keys = (
        values["value"],
        -values["sigma"],
        values["time"],
        values["branch"],
        values["bus"],
        values["kind"],
    )
    ordered = values[np.lexsort(keys)]
    meters = ordered[["kind", "bus", "branch"]]
    return ordered[np.r_[meters[1:] != meters[:-1], True]] if len(values) else values


def current(values: Values, time: float) -> Values:
    """What still holds at this time."""
    values = newest(values)
    return values[is_state(values) | (values["time"] >= time - OLDEST_S) | np.isnan(values["value"])]
