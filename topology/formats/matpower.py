"""MATPOWER's `bus`, `gen` and `branch` tables as a `Grid`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from topology.formats.assembly import Locate, assemble_grid, refuse_rows, starting_voltage, whole_numbers
from topology.grid import Branches, Buses, Complexes, Floats, Generators, Grid
from user_files.errors import InputError

# `branch_shunt` is ours: G and B at the from end, then at the to end, in per unit, one row a branch.
FIELDS = ("baseMVA", "bus", "gen", "branch", "branch_shunt", "dcline")
_LEAST_COLUMNS = {"bus": 10, "gen": 8, "branch": 11, "branch_shunt": 4}


def grid_from_tables(path: object, fields: Mapping[str, Floats], locate: Locate) -> Grid:
    """`fields` are the two-dimensional members of the `mpc` structure."""
    for name in ("baseMVA", "bus", "branch"):
        if name not in fields:
            cure = "A MATPOWER case sets mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch."
            raise InputError(path, f"mpc.{name} is missing", cure)
    if fields["baseMVA"].size != 1:
        raise InputError(path, "mpc.baseMVA is not one number", "Write it as in `mpc.baseMVA = 100;`.")
    base_mva = float(fields["baseMVA"].item())
    bus, gen, branch, end_shunt = (_table(path, fields, name) for name in _LEAST_COLUMNS)
    if not len(end_shunt):
        end_shunt = np.zeros((len(branch), 4))
    if len(end_shunt) != len(branch):
        raise InputError(path, "mpc.branch_shunt and mpc.branch differ in length", "Give one row a branch.")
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
        buses, branches = _buses(bus, base_mva, locate), _branches(branch, end_shunt, locate)
    grid = assemble_grid(path, base_mva, buses, branches, generators, locate_running)
    terminals = np.r_[gen[:, 0], fields.get("dcline", gen[:0])[:, :2].ravel()]
    return replace(grid, injecting=frozenset(buses.number[np.isin(buses.number, terminals)].tolist()))


def _table(path: object, fields: Mapping[str, Floats], name: str) -> Floats:
    least = _LEAST_COLUMNS[name]
    table = fields.get(name)
    if table is None or not table.size:
        return np.zeros((0, least))
    if table.shape[1] < least:
        cause = f"mpc.{name} has {table.shape[1]} columns, and at least {least} are needed"
        raise InputError(path, cause, "Save the case with MATPOWER's savecase.")
    return table


def _complex(table: Floats, column: int) -> Complexes:
    return np.asarray(table[:, column] + 1j * table[:, column + 1], complex)


def _buses(bus: Floats, base_mva: float, locate: Locate) -> Buses:
    return Buses(
        number=whole_numbers(bus[:, 0], "bus number", "bus", locate),
        kind=whole_numbers(bus[:, 1], "bus type", "bus", locate),
        load=_complex(bus, 2) / base_mva,
        shunt=_complex(bus, 4) / base_mva,
        voltage=starting_voltage(bus[:, 7], bus[:, 8]),
        base_kv=bus[:, 9],
        area=whole_numbers(bus[:, 6], "area number", "bus", locate),
    )


def _branches(branch: Floats, end_shunt: Floats, locate: Locate) -> Branches:
    ends = [whole_numbers(branch[:, end], "bus number", "branch", locate) for end in (0, 1)]
    return Branches(
        ends=np.column_stack(ends),
        impedance=_complex(branch, 2),
        charging=np.asarray(1j * branch[:, 4], complex),
        tap=np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9])),
        end_shunt=end_shunt[:, 0:4:2] + 1j * end_shunt[:, 1:4:2],
        in_service=branch[:, 10] > 0,
    )
