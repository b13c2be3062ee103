"""pandapower networks as a `Grid`. pandapower itself turns their elements into per-unit branches."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from topology.formats.assembly import FIRST_INTERNAL_BUS, ISOLATED
from topology.formats.matpower import grid_from_tables, open_at_ends
from topology.formats.pandapower_tables import CURE, network, network_members
from topology.grid import BusKind, Floats, Grid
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


def grid_from_pandapower(net: Any, place: object = "the network") -> Grid:
    """A network in memory, which is left as it is. The grid is the one that its JSON file would give."""
    import pandapower

    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(
            place, f"a {type(net).__name__} is not a pandapower network", "Give a pandapowerNet."
        )
    with warnings.catch_warnings(action="ignore"):
        return parse_pandapower(pandapower.to_json(net), place)


def parse_pandapower(text: str, path: object) -> Grid:
    members = network_members(text, path)
    try:
        import pandapower  # noqa: F401
    except ImportError:
        cure = 'Install it with `pip install pandapower`, or `pip install ".[pandapower]"` in the clone.'
        raise InputError(path, "reading a pandapower network needs pandapower", cure) from None
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _grid(network(members, path), path)
    except InputError:
        raise
    except Exception as error:  # pandapower does not validate its tables, and fails in any way
        cause = f"pandapower cannot convert the network ({type(error).__name__}: {str(error)[:200]})"
        raise InputError(path, cause, CURE) from None
    finally:
        logger.setLevel(level)


def _grid(net: Any, path: object) -> Grid:
    for name in _UNSUPPORTED:
        if name in net and net[name]["in_service"].any():
            cure = "Replace it by the shunt, impedance or load that it acts as."
            raise InputError(path, f"the network has a `{name}` in service, which is not modelled", cure)
    if net.bus.index.max() > 10**7:  # pandapower makes arrays of this length
        raise InputError(path, "a bus index is above 10,000,000", "Renumber the buses.")
    switches, dead = net.switch, net.bus.index[~net.bus.in_service.astype(bool)]
    injecting = {int(number) for name in _INJECTING for number in net[name].bus}
    net["xward"] = net.xward[net.xward.in_service.astype(bool)]
    case = _per_unit_case(net)
    bus, branch, end_shunt = case["bus"], case["branch"], _end_shunts(case, path)
    bus[np.isin(bus[:, 0], dead), 1] = ISOLATED
    names = _describe_buses(net, bus)
    tables = {"baseMVA": np.array([[net.sn_mva]]), "bus": bus, "gen": case["gen"], "branch": branch}
    tables["branch_shunt"] = end_shunt.view(float)
    injecting |= open_at_ends(tables, _open_ends(net, switches, branch) | np.isin(branch[:, :2], dead))

    def locate(table: str, row: int) -> str:
        ends = case["gen" if table == "generator" else table][row, : 2 if table == "branch" else 1]
        return f"{path}, {table} {'-'.join(f'{end:.0f}' for end in ends)}"

    grid = grid_from_tables(path, tables, locate, names)
    own = frozenset(net.bus.index.tolist())
    return replace(
        grid,
        isolated=grid.isolated | own.difference(grid.position),
        internal=frozenset(grid.position) - own,
        injecting=frozenset(injecting),
        frequency_hz=net.f_hz,
    )


def _describe_buses(net: Any, bus: Floats) -> list[object]:
    """Put the voltage limits and the stored solution into the bus table, and return the names."""
    numbers = bus[:, 0].astype(int)
    own = net.bus.reindex(index=numbers, columns=["name", "max_vm_pu", "min_vm_pu"])
    highest, lowest = own[["max_vm_pu", "min_vm_pu"]].to_numpy(float).T
    bus[:, 11], bus[:, 12] = np.where(highest < 2, highest, 0), lowest  # 2 is pandapower's "none"
    if len(solved := net.stored.get("res_bus", ())):
        voltage = solved.reindex(index=numbers, columns=["vm_pu", "va_degree"]).to_numpy(float, copy=True)
        if len(net.xward) and len(wards := net.stored.get("res_xward", ())):
            rows = net._pd2ppc_lookups["bus"][net._pd2ppc_lookups["aux"]["xward"]]
            voltage[rows] = wards.reindex(net.xward.index, columns=["vm_internal_pu", "va_internal_degree"])
        known = np.isfinite(voltage).all(axis=1) & (bus[:, 1] != BusKind.REFERENCE)
        bus[known, 7:9] = voltage[known]
    return own["name"].tolist()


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
    for name in ("line", "trafo", "trafo3w"):  # without this column, the ratings are left out
        net[name]["max_loading_percent"] = 100.0
    options = net.user_pf_options
    if "loss_side" not in net.trafo3w:
        net.trafo3w["loss_side"] = options.get("trafo3w_losses", "hv")
    chosen = {key: options[key] for key in ("trafo_model", "switch_rx_ratio") if key in options}
    case = to_ppc(net, init="flat", mode="pf", check_connectivity=False, voltage_depend_loads=False, **chosen)
    bus, gen, branch = (np.array(case[name].real, float) for name in ("bus", "gen", "branch"))
    for name, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if name in closed:
            branch[start:stop, 10] = np.resize(closed[name], stop - start)
        if name == "switch":
            branch[start:stop, 2:4] *= np.nan_to_num(couplers.z_ohm.to_numpy(float))[:, None]
            kv = net.bus.vn_kv[couplers.bus].to_numpy(float)
            branch[start:stop, 5] = 3**0.5 * kv * np.array(couplers.get("in_ka", 0), float)
        if name not in ("trafo", "trafo3w"):
            branch[start:stop, 8] = 0  # MATPOWER's ratio of a line
        if name in ("impedance", "xward"):
            branch[start:stop, 5] = 0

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
