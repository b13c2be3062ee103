"""From a case's tables to a checked `Grid`: the rules that every format shares."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from topology.grid import (
    Bools,
    Branches,
    Buses,
    BusKind,
    Floats,
    Generators,
    Grid,
    Ints,
    Names,
    components,
    take_rows,
    typical_mva_of,
)
from user_files.errors import InputError

MAX_BUSES = 200_000
MAX_BRANCHES = 400_000
MAX_ROWS = 500_000  # of any one table, which a reader can tell before it has read them all
MAX_BUS_NUMBER = 2**31 - 1
FIRST_INTERNAL_BUS = 1_000_001  # above every number that PSS/E allows
ISOLATED = 4  # the bus type of MATPOWER and PSS/E

MAX_NAME_CHARACTERS = 80

_TIE_BELOW_PU = 1e-7  # on 100 MVA
# A tie has no admittance matrix, so it gets a reactance: this share of the least impedance beside it,
# within these limits on the grid's typical power. A smaller one would drown the voltages in round-off.
_TIE_SHARE = 1e-3
_TIE_REACTANCE_PU = (1e-6, 1e-5)
_LARGEST_PU = 1e12

# Where in the file a row of the table "bus", "branch" or "generator" stands.
Locate = Callable[[str, int], str]


def too_many_rows(place: str) -> InputError:
    cause = f"this table is longer than the limit of {MAX_ROWS:,} rows"
    return InputError(place, cause, "Export the part of the grid that the PMUs cover.")


def refuse_rows(bad: Bools, table: str, locate: Locate, cause: str, cure: str) -> None:
    if bad.any():
        raise InputError(locate(table, int(bad.argmax())), cause, cure)


def whole_numbers(column: Floats, what: str, table: str, locate: Locate) -> Ints:
    good = (column >= 0) & (column <= MAX_BUS_NUMBER) & (column == np.floor(column))
    cause = f"the {what} is not a whole number from 0 to {MAX_BUS_NUMBER}"
    refuse_rows(~good, table, locate, cause, "Correct it, and check that no column is missing.")
    return column.astype(np.int64)


def assemble_grid(
    path: object, base_mva: float, buses: Buses, branches: Branches, generators: Generators, locate: Locate
) -> Grid:
    """Check the tables, which still point at buses by number, and leave out what is dead."""
    _check_sizes(path, base_mva, buses, branches)
    _check_values(buses, branches, generators, locate)
    # A case that was cut from a larger one may keep dead branches to the buses that were dropped.
    rows = np.flatnonzero(branches.in_service | np.isin(branches.ends, buses.number).all(axis=1))
    ends = [
        _positions(buses, column, "branch", lambda table, row: locate(table, int(rows[row])))
        for column in branches.ends[rows].T
    ]
    grid = Grid(
        base_mva,
        buses,
        take_rows(branches, rows, ends=np.column_stack(ends)),
        replace(generators, bus=_positions(buses, generators.bus, "generator", locate)),
        typical_mva_of(buses),
    )
    grid = _keep(_loops_as_shunts(_with_tie_reactances(grid)), buses.kind != ISOLATED)
    if not grid.bus_count:
        raise InputError(path, "every bus is marked as isolated", "Export a case that is in service.")
    grid = _keep(grid, _energised(grid))
    return replace(grid, isolated=frozenset(np.setdiff1d(buses.number, grid.buses.number).tolist()))


def _with_tie_reactances(grid: Grid) -> Grid:
    branches, size = grid.branches, np.abs(grid.branches.impedance)
    bare = size < _TIE_BELOW_PU * grid.base_mva / 100
    is_tie = branches.is_tie | bare
    node = components(grid.bus_count, branches.ends[is_tie])[branches.ends]
    least = np.full(grid.bus_count, np.inf)
    np.minimum.at(least, node[~is_tie], size[~is_tie, None])
    reactance = np.clip(_TIE_SHARE * least[node[:, 0]], *np.divide(_TIE_REACTANCE_PU, grid.typical_power))
    impedance = np.where(bare, 1j * reactance, branches.impedance)
    return replace(grid, branches=replace(branches, impedance=impedance, is_tie=is_tie))


def _check_sizes(path: object, base_mva: float, buses: Buses, branches: Branches) -> None:
    if not 1e-6 <= base_mva <= 1e9:
        raise InputError(path, f"the base power is {base_mva:g} MVA", "Give a positive base, such as 100.")
    if not len(buses.number):
        raise InputError(path, "the case has no buses", "Export it again, with its bus table.")
    for count, most, what in (
        (len(buses.number), MAX_BUSES, "buses"),
        (len(branches.ends), MAX_BRANCHES, "branches"),
    ):
        if count > most:
            cause = f"the case has {count:,} {what}, and the limit is {most:,}"
            raise InputError(path, cause, "Export the part of the grid that the PMUs cover.")


def _check_values(buses: Buses, branches: Branches, generators: Generators, locate: Locate) -> None:
    columns = (
        ("bus", "load", buses.load),
        ("bus", "shunt", buses.shunt),
        ("bus", "base kV", buses.base_kv),
        ("branch", "impedance", branches.impedance),
        ("branch", "charging", branches.charging),
        ("branch", "ratio or phase shift", branches.tap),
        ("branch", "shunt", np.abs(np.c_[branches.end_shunt, branches.open_draw]).sum(axis=1)),
        ("generator", "power", generators.power),
        ("generator", "voltage set point", generators.setpoint),
    )
    for table, what, values in columns:
        cause = f"the {table}'s {what} is not a usable number"
        refuse_rows(~(np.abs(values) < _LARGEST_PU), table, locate, cause, "Give it a finite value.")
    repeated = np.ones(len(buses.number), bool)
    repeated[np.unique(buses.number, return_index=True)[1]] = False
    cause = f"bus {buses.number[repeated.argmax()]} is defined twice"
    refuse_rows(repeated, "bus", locate, cause, "Give each bus a number of its own.")
    cure = "Use 1 (load), 2 (generator), 3 (reference) or 4 (isolated)."
    refuse_rows((buses.kind < 1) | (buses.kind > ISOLATED), "bus", locate, "the bus type is unknown", cure)
    refuse_rows(buses.base_kv < 0, "bus", locate, "the base kV is negative", "Give it, or 0 if unknown.")
    ratio = np.abs(branches.tap)
    cause, cure = "the transformer's ratio is not between 0.001 and 1000", "Give it in per unit."
    refuse_rows((ratio < 1e-3) | (ratio > 1e3), "branch", locate, cause, cure)


def _positions(buses: Buses, numbers: Ints, table: str, locate: Locate) -> Ints:
    order = np.argsort(buses.number)
    found = order[np.searchsorted(buses.number, numbers, sorter=order).clip(max=len(order) - 1)]
    unknown = buses.number[found] != numbers
    if unknown.any():
        cause = f"the {table} is at bus {numbers[unknown][0]}, which the case does not define"
        refuse_rows(unknown, table, locate, cause, "Add the bus or correct the number.")
    return found


def _loops_as_shunts(grid: Grid) -> Grid:
    """A branch from a bus to itself draws current like a shunt, and its two ends would share one name."""
    ends = grid.branches.ends
    loop = ends[:, 0] == ends[:, 1]
    closed = loop & grid.branches.in_service
    shunt = grid.buses.shunt.copy()
    np.add.at(shunt, ends[closed, 0], grid.admittance[closed].sum(axis=(1, 2)))
    return replace(grid, buses=replace(grid.buses, shunt=shunt), branches=take_rows(grid.branches, ~loop))


def fed_buses(grid: Grid) -> Bools:
    """The buses of the islands that have a generator in service or a reference bus."""
    island = grid.islands()
    sources = np.r_[grid.generators.bus, np.flatnonzero(grid.buses.kind == BusKind.REFERENCE)]
    return np.isin(island, island[sources])


def _energised(grid: Grid) -> Bools:
    fed = fed_buses(grid)
    # A model of the network alone says nothing about what is live.
    return fed if fed.any() else ~fed


def _keep(grid: Grid, kept: Bools) -> Grid:
    # All the circuits between two buses go or stay together, so their numbers do not change.
    return grid.part(np.flatnonzero(kept), np.flatnonzero(kept[grid.branches.ends].all(axis=1)))


def bus_names(names: Iterable[object]) -> Names:
    """Each on one line and without padding. Control characters could drive a terminal, and become spaces."""
    texts = ("" if name is None or name != name else str(name)[:1000] for name in names)
    printable = (t if t.isprintable() else "".join(c if c.isprintable() else " " for c in t) for t in texts)
    return np.array([" ".join(text.split())[:MAX_NAME_CHARACTERS].rstrip() for text in printable], object)


def limits(values: Floats) -> Floats:
    """Formats write zero or infinity where there is no limit."""
    return np.where((values > 0) & (values < _LARGEST_PU), values, np.nan)


def starting_voltage(magnitude: Floats, angle_deg: Floats) -> np.ndarray:
    """The case's voltages, with 1∠0 wherever an unsolved case has none."""
    usable = (magnitude > 0) & (magnitude < 1e3) & np.isfinite(angle_deg)
    return np.where(usable, magnitude, 1) * np.exp(1j * np.radians(np.where(usable, angle_deg, 0)))
