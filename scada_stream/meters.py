"""What a row of a scan table or of a point list measures, and how its number comes to per unit."""

import math
from typing import NamedTuple

from scada_stream.elements import read_element, tidy
from scada_stream.measurements import AT_BUS, Kind
from scada_stream.units import CellError, check_reading, default_unit, units_in_one
from scada_stream.values import ValueKind
from topology.grid import Grid
from user_files.tables import quoted

READINGS = {ValueKind.VM: Kind.VM, ValueKind.P: Kind.P, ValueKind.Q: Kind.Q}
TAP_RANGE = (0.5, 1.5)
_KINDS = {kind.name.lower(): kind for kind in ValueKind} | {
    "v": ValueKind.VM,
    "status": ValueKind.SWITCH,
    "breaker": ValueKind.SWITCH,
}
_UNUSED_KINDS = ("va", "im", "ia", "i", "f")
_EXACT_SHARE = 1e-4  # of a typical flow: the deviation of an injection that is known to be 0


class LeftOut(Exception):
    """The row is sound, but of no use. Its argument says why."""


class Meter(NamedTuple):
    kind: ValueKind
    bus: int  # positions in the grid
    branch: int
    per_unit: float  # how many of the user's units make one of ours
    exact_sigma: float = 0.0  # where sigma may be 0, what stands for that

    def reading(self, value: float, sigma: float) -> tuple[float, float]:
        """The value and its deviation in per unit. Raises `CellError`."""
        if math.isnan(value):
            return math.nan, math.inf
        if self.kind == ValueKind.SWITCH:
            if value not in (0, 1):
                raise CellError(f"a switch cannot be {value:g}", "Write 1 or closed, and 0 or open.")
            return value, 0.0
        if self.kind == ValueKind.TAP:
            if not TAP_RANGE[0] <= value <= TAP_RANGE[1]:
                cure = (
                    "Give the ratio, such as 0.975; or for a position, add the columns `step` and `neutral`."
                )
                raise CellError(f"a tap's ratio cannot be {value:g}", cure)
            return value, 0.0
        is_size, may_be_exact = self.kind == ValueKind.VM, bool(self.exact_sigma)
        check_reading(value, sigma, self.per_unit, is_size=is_size, may_be_exact=may_be_exact, least_pu=1e-12)
        return value / self.per_unit, sigma / self.per_unit or self.exact_sigma


def find_meter(grid: Grid, kind_cell: str, element: str, unit: str, units: str) -> Meter:
    """Raises `CellError` or `LeftOut`."""
    word = tidy(kind_cell).lower()
    if word in _UNUSED_KINDS:
        raise LeftOut("angles, currents and frequency are taken from PMUs only")
    if (kind := _KINDS.get(word)) is None:
        raise CellError(f"{quoted(kind_cell)} is not a kind of SCADA value", "Use vm, p, q, tap or switch.")
    if (place := read_element(grid, READINGS.get(kind, Kind.P), element)) is None:
        raise LeftOut("the case has the bus out of service")
    bus, branch = place
    if kind in READINGS:
        unit = unit.strip() or default_unit(READINGS[kind], units)
        is_injection = kind != ValueKind.VM and branch == AT_BUS
        exact_sigma = _EXACT_SHARE * grid.typical_power * is_injection
        return Meter(kind, bus, branch, units_in_one(grid, READINGS[kind], bus, unit), exact_sigma)
    if branch == AT_BUS:
        cause = f"a {kind.name.lower()} is on a branch, and {quoted(element)} is a bus"
        raise CellError(cause, "Write the branch as 5-6, and a second circuit as 5-6#2.")
    if kind == ValueKind.TAP:
        _require_tap(grid, bus, branch)
    return Meter(kind, bus, branch, 1.0)


def _require_tap(grid: Grid, bus: int, branch: int) -> None:
    ends, name = grid.branches.ends[branch], grid.end_names[branch][0]
    from_kv, to_kv = grid.buses.base_kv[ends]
    if grid.branches.tap[branch] == 1 and from_kv == to_kv and not grid.branches.is_transformer[branch]:
        raise LeftOut("the case has a line there, and no transformer")
    if bus != ends[0]:
        cure = f"Write {name}, and give the ratio as the case does."
        raise CellError(f"the case has this tap at the end of bus {grid.buses.number[ends[0]]}", cure)


def tap_ratio(position: float, step_percent: float, neutral: float) -> float:
    """With no step, the position is the ratio itself."""
    if math.isnan(step_percent):
        return position
    return 1 + step_percent / 100 * (position - (0 if math.isnan(neutral) else neutral))


def meter_name(grid: Grid, bus: int, branch: int) -> str:
    """The `element` cell."""
    if branch == AT_BUS:
        return str(grid.buses.number[bus])
    return grid.end_names[branch][int(grid.branches.ends[branch, 1] == bus)]
