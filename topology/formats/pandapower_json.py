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

from topology.errors import InputError
from topology.formats.assembly import FIRST_INTERNAL_BUS, ISOLATED
from topology.formats.matpower import grid_from_tables
from topology.grid import Floats, Grid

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
    import pandas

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
    from pandapower.converter.pypower.to_ppc import to_ppc

    for name in _UNSUPPORTED:
        if name in net and net[name]["in_service"].any():
            cure = "Replace it by the shunt, impedance or load that it acts as."
            raise InputError(path, f"the network has a `{name}` in service, which is not modelled", cure)
    if net.bus.index.max() > 10**7:  # pandapower makes arrays of this length
        raise InputError(path, "a bus index is above 10,000,000", "Renumber the buses.")
    # pandapower would fuse the buses of a closed switch and add a bus at an open one, and drop what is
    # out of service. PMUs and breakers need the user's own buses and all of the branches.
    switches, net["switch"] = net.switch, net.switch.iloc[:0]
    dead = net.bus.index[~net.bus.in_service.astype(bool)]
    injecting = {int(bus) for name in _INJECTING for bus in net[name].bus}
    injecting |= {*net.dcline.from_bus.tolist(), *net.dcline.to_bus.tolist()}
    net.bus["in_service"] = True
    to_ppc(net, init="flat", mode="pf", check_connectivity=False, voltage_depend_loads=False)
    bus, gen, branch = (np.array(net._ppc[name].real, float) for name in ("bus", "gen", "branch"))

    lookup = net._pd2ppc_lookups
    number = np.full(len(bus), -1)
    number[lookup["bus"][net.bus.index]] = net.bus.index
    added = number < 0
    number[added] = max(FIRST_INTERNAL_BUS, net.bus.index.max() + 1) + np.arange(added.sum())
    bus[:, 0], gen[:, 0], branch[:, :2] = (
        number,
        number[gen[:, 0].astype(int)],
        number[branch[:, :2].astype(int)],
    )
    bus[np.isin(number, dead), 1] = ISOLATED
    open_end = _open_ends(net, switches, branch, lookup["branch"]) | np.isin(branch[:, :2], dead)
    hanging = (branch[:, 10] > 0) & (open_end.sum(axis=1) == 1)
    branch[open_end.any(axis=1), 10] = 0
    end_shunt = _end_shunts(branch, path)
    for row in np.flatnonzero(hanging):
        closed_end = int(open_end[row, 0])
        drawn = _open_circuit_admittance(branch[row], end_shunt[row], closed_end) * net.sn_mva
        bus[number == branch[row, closed_end], 4:6] += drawn.real, drawn.imag
        injecting.add(int(branch[row, closed_end]))

    ties = _ties(net, switches[switches.et == "b"], branch.shape[1])
    tables = {
        "baseMVA": np.array([[net.sn_mva]]),
        "bus": bus,
        "gen": gen,
        "branch": np.r_[branch, ties],
        "branch_shunt": np.r_[end_shunt, np.zeros((len(ties), 2), complex)].view(float),
    }

    def locate(table: str, row: int) -> str:
        ends = tables["gen" if table == "generator" else table][row, : 2 if table == "branch" else 1]
        return f"{path}, {table} {'-'.join(f'{end:.0f}' for end in ends)}"

    return replace(
        grid_from_tables(path, tables, locate),
        internal=frozenset(number[added].tolist()),
        injecting=frozenset(injecting),
        frequency_hz=net.f_hz,
    )


def _open_ends(net: Any, switches: Any, branch: Floats, rows_of: dict[str, tuple[int, int]]) -> np.ndarray:
    """(branches, 2): where an open switch parts a branch from its bus."""
    open_end = np.zeros((len(branch), 2), bool)
    for switch in switches[~switches.closed.astype(bool) & (switches.et != "b")].itertuples():
        table = {"l": "line", "t": "trafo", "t3": "trafo3w"}[switch.et]
        start, stop = rows_of[table]
        # A three-winding transformer has a row in each third of its range.
        rows = np.arange(start + net[table].index.get_loc(switch.element), stop, len(net[table]))
        open_end[rows] |= branch[rows, :2] == switch.bus
    return open_end


def _end_shunts(branch: Floats, path: object) -> np.ndarray:
    """What pandapower's further columns add to MATPOWER's branch, as an admittance at each end."""
    from pandapower.pypower import idx_brch as column

    if branch[:, [column.BR_R_ASYM, column.BR_X_ASYM]].any():
        cause = "an `impedance` element differs between its two directions, which a π branch cannot"
        raise InputError(path, cause, "Make rft_pu equal rtf_pu, and xft_pu equal xtf_pu.")
    conductance, ratio = branch[:, column.BR_G], np.where(branch[:, 8] == 0, 1, branch[:, 8])
    surplus = branch[:, column.BR_G_ASYM] + 1j * branch[:, column.BR_B_ASYM]
    return np.column_stack([conductance / ratio**2, conductance + surplus]) / 2


def _open_circuit_admittance(row: Floats, end_shunt: np.ndarray, closed_end: int) -> complex:
    """What a branch that is open at its other end still draws."""
    ratio_squared = (row[8] or 1) ** 2
    legs = 0.5j * row[4] + end_shunt * [ratio_squared, 1]
    near, far = legs[closed_end], legs[1 - closed_end]
    return complex(near + far / (1 + far * complex(row[2], row[3]))) / (1 if closed_end else ratio_squared)


def _ties(net: Any, switches: Any, columns: int) -> Floats:
    ties = np.zeros((len(switches), columns))
    ties[:, 0], ties[:, 1], ties[:, 10] = switches.bus, switches.element, switches.closed
    base_ohm = net.bus.vn_kv.loc[switches.bus].to_numpy() ** 2 / net.sn_mva
    magnitude = np.nan_to_num(switches.z_ohm.to_numpy(float)) / base_ohm
    ties[:, 2:4] = np.outer(magnitude, [2, 1]) / np.sqrt(5)  # pandapower's R/X of a switch is 2
    return ties
