"""MATPOWER's `bus`, `gen` and `branch` tables as a `Grid`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topology.formats.assembly import (
    Locate,
    assemble_grid,
    bus_names,
    limits,
    refuse_rows,
    starting_voltage,
    whole_numbers,
)
from topology.grid import Bools, Branches, Buses, Complexes, Floats, Generators, Grid
from user_files.errors import InputError

# Our own tables, with one row a branch, and their widths. `branch_shunt` and `branch_open_draw` hold
# G and B at the from end, then at the to end, in per unit. `branch_tie` holds 1 for a tie.
_OWN_TABLES = {"branch_shunt": 4, "branch_open_draw": 4, "branch_tie": 1}
_LEAST_COLUMNS = {"bus": 10, "gen": 8, "branch": 11, **_OWN_TABLES}
FIELDS = ("baseMVA", *_LEAST_COLUMNS, "dcline", "typical_mva")


def grid_from_matpower(case: Mapping[str, Any], place: object = "the case") -> Grid:
    """A case in memory, as PYPOWER has it: `baseMVA`, `bus`, `gen`, `branch`, and `bus_name` if any."""
    fields = {}
    for name in (name for name in FIELDS if name in case):
        try:
            fields[name] = np.array(np.real(case[name]), float, ndmin=2)
        except (TypeError, ValueError):
            fields[name] = np.zeros((0, 0, 0))
        if fields[name].ndim != 2:
            raise InputError(place, f"`{name}` is not a table of numbers", "Give rows of equal length.")
    names = np.array(case.get("bus_name", ()), object).ravel().tolist()
    return grid_from_tables(place, fields, lambda table, row: f"{place}, {table} row {row + 1}", names)


def grid_from_tables(
    path: object, fields: Mapping[str, Floats], locate: Locate, names: Sequence[object] = ()
) -> Grid:
    """`fields` are the two-dimensional members of `mpc`. `names` count only if there is one for each bus."""
    for name in ("baseMVA", "bus", "branch"):
        if name not in fields:
            cure = "A MATPOWER case sets mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch."
            raise InputError(path, f"mpc.{name} is missing", cure)
    if fields["baseMVA"].size != 1:
        raise InputError(path, "mpc.baseMVA is not one number", "Write it as in `mpc.baseMVA = 100;`.")
    base_mva = float(fields["baseMVA"].item())
    bus, gen, branch = (_table(path, fields, name) for name in ("bus", "gen", "branch"))
    own = {name: _own_table(path, fields, name, len(branch)) for name in _OWN_TABLES}
    for table, status in (("branch", branch[:, 10]), ("generator", gen[:, 7])):
        refuse_rows(np.isnan(status), table, locate, "the status is not a number", "Write 1 or 0.")
    running = np.flatnonzero(gen[:, 7] > 0)

    def locate_running(table: str, row: int) -> str:
        return locate(table, int(running[row]) if table == "generator" else row)

    with np.errstate(all="ignore"):  # `assemble_grid` refuses what is not finite
        generators = Generators(
            bus=whole_numbers(gen[running, 0], "bus number", "generator", locate_running),
            power=_complex(gen[running], 1) / base_mva,
            setpoint=gen[running, 5],
        )
        buses = _buses(bus, names if len(names) == len(bus) else [""] * len(bus), base_mva, locate)
        branches = _branches(branch, own, base_mva, locate)
    grid = assemble_grid(path, base_mva, buses, branches, generators, locate_running)
    if len(stated := limits(fields.get("typical_mva", np.zeros(0))).ravel()) and stated[0] > 0:
        grid = replace(grid, typical_mva=float(stated[0]))
    terminals = np.r_[gen[:, 0], fields.get("dcline", gen[:0])[:, :2].ravel()]
    return replace(grid, injecting=frozenset(buses.number[np.isin(buses.number, terminals)].tolist()))


def open_at_ends(fields: dict[str, Floats], open_end: Bools) -> frozenset[int]:
    """Take the branches that have an open end, (branches, 2), out of service in these tables.

    One that is still connected at its other end draws its charging current there, as a shunt would.
    Returns the numbers of those buses.
    """
    bus, branch = fields["bus"], fields["branch"].reshape(len(open_end), -1 if len(open_end) else 11)
    turns = np.column_stack([np.where(branch[:, 8] == 0, 1, branch[:, 8]) ** 2, np.ones(len(branch))])
    legs = 0.5j * branch[:, 4:5] + _at_both_ends(fields["branch_shunt"]) * turns
    drawing = ~open_end & open_end[:, ::-1] & (branch[:, 10:11] > 0)
    through = legs[:, ::-1] / (1 + legs[:, ::-1] * _complex(branch, 2)[:, None])
    drawn = np.where(drawing, (legs + through) / turns, 0)
    row_of = {number: row for row, number in enumerate(bus[:, 0].tolist())} if len(bus) else {}
    for number, shunt in zip(branch[:, :2][drawing], drawn[drawing] * fields["baseMVA"].item(), strict=True):
        bus[row_of[number], 4:6] += shunt.real, shunt.imag
    branch[open_end.any(axis=1), 10] = 0
    fields["branch_open_draw"] = np.ascontiguousarray(drawn).view(float)
    return frozenset(branch[:, :2][drawn != 0].astype(int).tolist())


def _table(path: object, fields: Mapping[str, Floats], name: str) -> Floats:
    least = _LEAST_COLUMNS[name]
    table = fields.get(name)
    if table is None or not table.size:
        return np.zeros((0, least))
    if table.shape[1] < least:
        cause = f"mpc.{name} has {table.shape[1]} columns, and at least {least} are needed"
        raise InputError(path, cause, "Save the case with MATPOWER's savecase.")
    return table


def _own_table(path: object, fields: Mapping[str, Floats], name: str, branch_count: int) -> Floats:
    table = _table(path, fields, name)
    if len(table) not in (0, branch_count):
        raise InputError(path, f"mpc.{name} and mpc.branch differ in length", "Give one row a branch.")
    return table if len(table) else np.zeros((branch_count, _OWN_TABLES[name]))


def _at_both_ends(table: Floats) -> Complexes:
    return np.column_stack([_complex(table, 0), _complex(table, 2)])


def _complex(table: Floats, column: int) -> Complexes:
    return np.asarray(table[:, column] + 1j * table[:, column + 1], complex)


def _buses(bus: Floats, names: Sequence[object], base_mva: float, locate: Locate) -> Buses:
    return Buses(
        number=whole_numbers(bus[:, 0], "bus number", "bus", locate),
        kind=whole_numbers(bus[:, 1], "bus type", "bus", locate),
        load=_complex(bus, 2) / base_mva,
        shunt=_complex(bus, 4) / base_mva,
        voltage=starting_voltage(bus[:, 7], bus[:, 8]),
        base_kv=bus[:, 9],
        area=whole_numbers(bus[:, 6], "area number", "bus", locate),
        name=bus_names(names),
        voltage_limits=limits(bus[:, [12, 11]] if bus.shape[1] > 12 else np.zeros((len(bus), 2))),
    )


def _branches(branch: Floats, own: Mapping[str, Floats], base_mva: float, locate: Locate) -> Branches:
    ends = [whole_numbers(branch[:, end], "bus number", "branch", locate) for end in (0, 1)]
    return Branches(
        ends=np.column_stack(ends),
        impedance=_complex(branch, 2),
        charging=np.asarray(1j * branch[:, 4], complex),
        tap=np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9])),
        end_shunt=_at_both_ends(own["branch_shunt"]),
        in_service=branch[:, 10] > 0,
        rating=limits(branch[:, 5] / base_mva),
        is_transformer=(branch[:, 8] != 0) | (branch[:, 9] != 0),
        is_tie=own["branch_tie"][:, 0] > 0,
        open_draw=_at_both_ends(own["branch_open_draw"]),
    )
