"""pandapower's JSON files as a `Grid`.

pandapower's own loader imports the modules that a file names, so it never sees the file. The tables
are read here as plain JSON, and pandapower only turns them into per-unit branches.
"""

import json
import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from topology.formats.assembly import FIRST_INTERNAL_BUS, ISOLATED
from topology.formats.matpower import grid_from_tables
from topology.grid import Floats, Grid
from user_files.errors import InputError

_BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_UNSUPPORTED = ("tcsc", "ssc", "svc", "vsc", "vsc_stacked", "vsc_bipolar")
_INJECTING = (
    "load",
    "sgen",
    "gen",
    "ext_grid",
    "storage",
    "motor",
    "ward",
    "xward",
    "asymmetric_load",
    "asymmetric_sgen",
)
_CURE = "Check that pandapower's runpp solves it, and save it again with to_json."


def parse_pandapower(text: str, path: object) -> Grid:
    members = _members(text, path)
    try:
        import pandapower  # noqa: F401
    except ImportError:
        cure = "Install it with `pip install 'gridhorizon[pandapower]'`."
        raise InputError(path, "reading a pandapower network needs pandapower", cure) from None
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _grid(_network(members), path)
    except InputError:
        raise
    except Exception as error:  # pandapower does not validate its tables, and fails in any way
        cause = f"pandapower cannot convert the network ({type(error).__name__}: {str(error)[:200]})"
        raise InputError(path, cause, _CURE) from None
    finally:
        logger.setLevel(level)


def _members(text: str, path: object) -> dict[str, Any]:
    try:
        document = json.loads(text)
        members = document["_object"] if document["_class"] == "pandapowerNet" else None
        members = json.loads(members) if isinstance(members, str) else members
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}", f"this is not valid JSON ({error.msg})", _CURE
        ) from None
    except (KeyError, TypeError, ValueError, RecursionError):
        members = None
    if not isinstance(members, dict):
        raise InputError(path, "this JSON file is not a pandapower network", "Save one with to_json.")
    return members


def _network(members: dict[str, Any]) -> Any:
    import pandapower
    import pandas  # type: ignore[import-untyped]

    net = pandapower.create_empty_network()
    for name, member in members.items():
        if name in ("version", "format_version", "f_hz", "sn_mva"):
            net[name] = member["_object"] if isinstance(member, dict) else member
        elif isinstance(member, dict) and member.get("_class") == "DataFrame":
            if name in ("controller", "characteristic", "output_writer", "protection") or name.startswith(
                ("res_", "_")
            ):
                continue
            split = json.loads(member["_object"])
            if not split["data"]:
                continue
            table = pandas.DataFrame(split["data"], split["index"], split["columns"])
            for column, kind in member.get("dtype", {}).items():
                if column in table and kind in ("float64", "float32"):
                    table[column] = table[column].astype(float)
            net[name] = table
    net["format_version"] = members.get("format_version", net["version"])
    net["sn_mva"], net["f_hz"] = float(net["sn_mva"]), float(net["f_hz"])
    pandapower.convert_format(net)
    return net


def _grid(net: Any, path: object) -> Grid:
    for name in _UNSUPPORTED:
        if name in net and net[name]["in_service"].any():
            cure = "Replace it by the shunt, impedance or load that it acts as."
            raise InputError(path, f"the network has a `{name}` in service, which is not modelled", cure)
    if net.bus.index.max() > 10**7:  # pandapower makes arrays of this length
        raise InputError(path, "a bus index is above 10,000,000", "Renumber the buses.")
    switches, dead = net.switch, net.bus.index[~net.bus.in_service.astype(bool)]
    case = _per_unit_case(net)
    bus, branch, end_shunt = case["bus"], case["branch"], _end_shunts(case, path)
    bus[np.isin(bus[:, 0], dead), 1] = ISOLATED
    injecting = {int(number) for name in _INJECTING for number in net[name].bus}
    injecting |= {*net.dcline.from_bus.tolist(), *net.dcline.to_bus.tolist()}

    open_end = _open_ends(net, switches, branch) | np.isin(branch[:, :2], dead)
    for row in np.flatnonzero((branch[:, 10] > 0) & (open_end.sum(axis=1) == 1)):
        closed_end = int(open_end[row, 0])
        drawn = _open_circuit_admittance(branch[row], end_shunt[row], closed_end) * net.sn_mva
        bus[bus[:, 0] == branch[row, closed_end], 4:6] += drawn.real, drawn.imag
        injecting.add(int(branch[row, closed_end]))
    branch[open_end.any(axis=1), 10] = 0

    def locate(table: str, row: int) -> str:
        ends = case["gen" if table == "generator" else table][row, : 2 if table == "branch" else 1]
        return f"{path}, {table} {'-'.join(f'{end:.0f}' for end in ends)}"

    tables = {"baseMVA": np.array([[net.sn_mva]]), "bus": bus, "gen": case["gen"], "branch": branch}
    grid = grid_from_tables(path, tables | {"branch_shunt": end_shunt.view(float)}, locate)
    own = frozenset(net.bus.index.tolist())
    return replace(
        grid,
        isolated=grid.isolated | own.difference(grid.position),
        internal=frozenset(grid.position) - own,
        injecting=frozenset(injecting),
        frequency_hz=net.f_hz,
    )


def _per_unit_case(net: Any) -> dict[str, Any]:
    """MATPOWER's tables, with the user's own bus numbers and every branch, as PMUs and breakers need.

    Left to itself, pandapower fuses the buses of a closed switch, adds a bus at an open one, and drops
    what is out of service. So it gets a network with everything closed, and the statuses are put back.
    """
    from pandapower.converter.pypower.to_ppc import to_ppc

    couplers = net.switch[net.switch.et == "b"]
    closed = {name: net[name].in_service.to_numpy(bool) for name in _BRANCHES}
    closed["switch"] = couplers.closed.to_numpy(bool)
    net["switch"] = couplers.assign(closed=True, z_ohm=1.0)
    for name in ("bus", *_BRANCHES):
        net[name] = net[name].assign(in_service=True)
    case = to_ppc(net, init="flat", mode="pf", check_connectivity=False, voltage_depend_loads=False)
    bus, gen, branch = (np.array(case[name].real, float) for name in ("bus", "gen", "branch"))
    for name, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if name in closed:
            branch[start:stop, 10] = np.resize(closed[name], stop - start)
        if name == "switch":
            branch[start:stop, 2:4] *= np.nan_to_num(couplers.z_ohm.to_numpy(float))[:, None]

    number, row_of_bus = np.full(len(bus), -1), net._pd2ppc_lookups["bus"][net.bus.index]
    connected = row_of_bus < len(bus)
    number[row_of_bus[connected]] = net.bus.index[connected]
    added = np.flatnonzero(number < 0)
    number[added] = max(FIRST_INTERNAL_BUS, net.bus.index.max() + 1) + np.arange(len(added))
    for table, columns in ((bus, 1), (gen, 1), (branch, 2)):
        table[:, :columns] = number[table[:, :columns].astype(int)]
    return {**case, "bus": bus, "gen": gen, "branch": branch}


def _open_ends(net: Any, switches: Any, branch: Floats) -> np.ndarray:
    """(branches, 2): where an open switch parts a branch from its bus."""
    open_end = np.zeros((len(branch), 2), bool)
    for switch in switches[~switches.closed.astype(bool) & (switches.et != "b")].itertuples():
        table = {"l": "line", "t": "trafo", "t3": "trafo3w"}[switch.et]
        start, stop = net._pd2ppc_lookups["branch"][table]
        # A three-winding transformer has a row in each third of its range.
        rows = np.arange(start + net[table].index.get_loc(switch.element), stop, len(net[table]))
        open_end[rows] |= branch[rows, :2] == switch.bus
    return open_end


def _end_shunts(case: dict[str, Any], path: object) -> np.ndarray:
    """What pandapower's further columns add to MATPOWER's branch, as an admittance at each end."""
    if "branch_r_asym" in case or "branch_x_asym" in case:
        cause = "an `impedance` element differs between its two directions, which a π branch cannot"
        raise InputError(path, cause, "Make rft_pu equal rtf_pu, and xft_pu equal xtf_pu.")
    branch = case["branch"]
    conductance, ratio = (
        case.get("branch_g", np.zeros(len(branch))),
        np.where(branch[:, 8] == 0, 1, branch[:, 8]),
    )
    surplus = case.get("branch_g_asym", 0) + 1j * case.get("branch_b_asym", 0)
    return np.column_stack([conductance / ratio**2, conductance + surplus]) / 2


def _open_circuit_admittance(row: Floats, end_shunt: np.ndarray, closed_end: int) -> complex:
    """What a branch that is open at its other end still draws."""
    ratio_squared = (row[8] or 1) ** 2
    legs = 0.5j * row[4] + end_shunt * [ratio_squared, 1]
    near, far = legs[closed_end], legs[1 - closed_end]
    return complex(near + far / (1 + far * complex(row[2], row[3]))) / (1 if closed_end else ratio_squared)
