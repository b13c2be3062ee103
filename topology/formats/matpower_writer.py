"""A `Grid` as the text of a MATPOWER case."""

import numpy as np

from topology.formats.assembly import fed_buses
from topology.grid import BusKind, Floats, Grid, Ints, typical_mva_of

_NO_LIMIT = 9999
_ISOLATED = 4  # MATPOWER's bus type


def matpower_text(grid: Grid) -> str:
    """Text that reads back to the same buses, names, limits, admittances and circuit numbers."""
    buses, branches, generators, base = grid.buses, grid.branches, grid.generators, grid.base_mva
    load, shunt, power = buses.load * base, buses.shunt * base, generators.power * base
    ends, impedance, tap = buses.number[branches.ends], branches.impedance, branches.tap
    # MATPOWER's branch has no conductance to ground and no shunts of its own.
    seen_from_ends = np.column_stack([np.abs(tap) ** -2, np.ones(len(tap))])
    end_shunt = branches.end_shunt + branches.charging.real[:, None] / 2 * seen_from_ends
    ratio = np.where(branches.is_transformer | (tap != 1), np.abs(tap), 0)
    lowest, highest = np.nan_to_num(buses.voltage_limits).T
    tables = {
        "bus": _columns(
            *(buses.number, _kinds(grid), load.real, load.imag, shunt.real, shunt.imag, buses.area),
            *(np.abs(buses.voltage), np.angle(buses.voltage, deg=True), buses.base_kv, 1),
            *(np.where(highest > 0, highest, np.inf), lowest),
        ),
        "gen": _columns(
            *(buses.number[generators.bus], power.real, power.imag, _NO_LIMIT, -_NO_LIMIT),
            *(generators.setpoint, base, 1, _NO_LIMIT, -_NO_LIMIT),
        ),
        "branch": _columns(
            *(ends[:, 0], ends[:, 1], impedance.real, impedance.imag, branches.charging.imag),
            *(np.nan_to_num(branches.rating) * base, 0, 0),
            *(ratio, np.angle(tap, deg=True), branches.in_service, -360, 360),
        ),
    }
    # A system file may list the isolated buses, and must then find them.
    isolated = np.array(sorted(grid.isolated), np.int64)
    tables["bus"] = np.r_[tables["bus"], _columns(isolated, _ISOLATED, 0, 0, 0, 0, 1, 1, 0, 0, 1, np.inf, 0)]
    own = {
        "branch_shunt": np.ascontiguousarray(end_shunt).view(float),
        "branch_open_draw": np.ascontiguousarray(branches.open_draw).view(float),
        "branch_tie": _columns(branches.is_tie),
    }
    tables |= {name: table for name, table in own.items() if table.any()}
    lines = ["function mpc = grid", "mpc.version = '2';", f"mpc.baseMVA = {_number(float(base))};"]
    if grid.typical_mva != typical_mva_of(buses):
        lines.append(f"mpc.typical_mva = {_number(float(grid.typical_mva))};")
    for name, table in tables.items():
        rows = ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    if buses.name.any():
        names = [*buses.name, *[""] * len(isolated)]
        lines += ["mpc.bus_name = {", *("\t'" + name.replace("'", "''") + "';" for name in names), "};"]
    return "\n".join(lines) + "\n"


def _kinds(grid: Grid) -> Ints:
    """A piece cut from a larger grid needs a reference bus in each island, or it would be read as dead."""
    unfed = np.flatnonzero(~fed_buses(grid))
    kinds = grid.buses.kind.copy()
    kinds[unfed[np.unique(grid.islands()[unfed], return_index=True)[1]]] = BusKind.REFERENCE
    return kinds


def _columns(*columns: np.ndarray | float) -> Floats:
    return np.column_stack(np.broadcast_arrays(*columns)).astype(float)


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf")  # adding zero turns −0 into 0
