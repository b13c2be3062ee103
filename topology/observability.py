"""Which bus voltages a system's PMUs determine, and the refusal of an area in which some are not."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from grid_math.observability import undetermined
from topology.channels import Channel
from topology.grid import Bools, Grid, Ints
from topology.nodes import node_area, node_rows, on_nodes
from topology.system import WHOLE_GRID, Area, System
from user_files.errors import InputError, listing

_NO_BUSES: Ints = np.zeros(0, np.int64)


def observable_buses(
    grid: Grid, channels: Sequence[Channel], *, given: Ints = _NO_BUSES, zero_injection: Ints = _NO_BUSES
) -> Bools:
    """For each bus, whether the channels determine it. `given` and `zero_injection` are positions."""
    measured = [grid.position[channel.bus] for channel in channels if channel.is_voltage]
    anchors = np.r_[np.array(measured, np.int64), given]
    branches = np.array([grid.branch_end[c.branch_end][0] for c in channels if c.is_on_branch], np.int64)
    links = grid.branches.ends[branches[grid.branches.in_service[branches]]]
    closed = grid.branches.ends[grid.branches.in_service]
    return ~undetermined(grid.bus_count, closed, links, zero_injection, anchors)


def unobservable_buses(system: System, area: Area, *, locally: bool, zero_injection: bool = True) -> Ints:
    """The numbers of the area's own buses that nothing determines. See `require_observable`."""
    nodes = on_nodes(system)
    if locally:
        own = node_area(nodes, area)
        given = np.arange(own.own_count, own.grid.bus_count)
        seen = observable_buses(own.grid, own.channels, given=given)[node_rows(own.grid, area.buses)]
        return area.buses[~seen & described_buses(system)[area.bus_rows]]
    return area.buses[~_observable_with_help(nodes, zero_injection)[node_rows(nodes.grid, area.buses)]]


@lru_cache(maxsize=2)  # the answer is the same for each of a system's areas
def _observable_with_help(system: System, zero_injection: bool) -> Bools:
    # A bundle does not list the neighbours' PMUs, which may measure any bus at either end of a tie.
    foreign, ends = ~described_buses(system), system.grid.branches.ends
    given = np.union1d(np.flatnonzero(foreign), ends[foreign[ends].any(axis=1)])
    listed = np.flatnonzero(np.isin(system.buses, system.spec.zero_injection if zero_injection else []))
    return observable_buses(system.grid, system.channels, given=given, zero_injection=listed)


def described_buses(system: System) -> Bools:
    """The buses whose PMUs the system file lists."""
    if system.spec.bundle is None:
        return np.ones(system.grid.bus_count, bool)
    return system.area_of_bus == system.area_names.index(system.spec.bundle)


def require_observable(system: System, area: Area, *, locally: bool, zero_injection: bool = True) -> None:
    """Raise InputError, naming the buses, unless all of the area's own buses are determined.

    `locally`: by the area's own PMUs, given the far ends of its tie lines. Otherwise by all the PMUs
    and, with `zero_injection`, the listed zero injections.
    """
    blind = unobservable_buses(system, area, locally=locally, zero_injection=zero_injection)
    if not len(blind):
        return
    whole = area.name == WHOLE_GRID and area.own_count == system.grid.bus_count
    subject = "the grid is not observable" if whole else f"area {area.name} is not observable"
    buses = (
        f"{'bus' if len(blind) == 1 else 'buses'} {listing(map(system.grid.label, blind.tolist()), most=20)}"
    )
    cure = "Add a PMU at or next to each; `gridhorizon check` says where."
    if not len(unobservable_buses(system, area, locally=False)):
        subject += " from its own PMUs alone, as this method needs"
        cure = "Add a PMU at or next to each, within its area, or use the method `fused`."
    cure += " Or give --method hybrid, which infers what no PMU sees."
    raise InputError(system.path, f"{subject}: nothing measures {buses}", cure)
