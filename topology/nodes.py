"""The system as estimators see it: buses that closed ties join are one node.

A tie stays a branch, with a negligible reactance, where merging would lose something: a PMU measures its
current or reports its breaker, or it would put two of an area's border buses into one node, which its
neighbours could not know.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from topology.grid import Bools, Complexes, Grid, Ints, components, take_rows
from topology.system import WHOLE_GRID, Area, System


@dataclass(frozen=True, eq=False)
class NodeGrid(Grid):
    """Each node has the number of one of its buses. All buses and branches are still found by their names."""

    node_of: Mapping[int, int] = field(default_factory=dict)  # for the other buses: their node's number
    names: Sequence[tuple[str, str]] = ()

    @cached_property
    def position(self) -> dict[int, int]:
        own = {number: row for row, number in enumerate(self.buses.number.tolist())}
        return own | {bus: own[node] for bus, node in self.node_of.items() if node in own}

    @cached_property
    def end_names(self) -> list[tuple[str, str]]:
        return list(self.names)

    def part(self, buses: Ints, branches: Ints | Bools) -> "NodeGrid":
        cut = super().part(buses, branches)
        names = [self.names[row] for row in np.arange(len(self.names))[branches]]
        return NodeGrid(
            cut.base_mva,
            cut.buses,
            cut.branches,
            cut.generators,
            cut.typical_mva,
            node_of=self.node_of,
            names=names,
        )


@lru_cache(maxsize=2)
def on_nodes(system: System, apart: frozenset[str] = frozenset()) -> System:
    """The same system with one bus for each node; itself, if no buses are joined.

    The branches named in `apart` stay branches.
    """
    grid = system.grid
    if isinstance(grid, NodeGrid) or not grid.branches.is_tie.any():
        return system
    head = _node_heads(system, apart)
    kept, node = np.unique(head, return_inverse=True)
    if len(kept) == grid.bus_count:
        return system
    idle = np.isin(system.buses, system.spec.zero_injection)
    idle_nodes = system.buses[kept[np.bincount(node, ~idle) == 0]]
    spec = system.spec.model_copy(update={"zero_injection": idle_nodes.tolist()})
    return replace(system, spec=spec, grid=_merged(grid, kept, node), area_of_bus=system.area_of_bus[kept])


def node_area(nodes: System, area: Area) -> Area:
    """This area in what `on_nodes` gave."""
    if not isinstance(nodes.grid, NodeGrid) or isinstance(area.grid, NodeGrid):
        return area
    is_whole = area.name == WHOLE_GRID and area.own_count == nodes.grid.bus_count + len(nodes.grid.node_of)
    return nodes.whole if is_whole else nodes.area(area.name)


def node_rows(nodes: Grid, buses: Ints) -> Ints:
    """The position of each of these buses' node."""
    return np.array([nodes.position[bus] for bus in buses.tolist()], np.int64)


def _measured(grid: Grid, area: Area | System) -> list[int]:
    return [grid.branch_end[channel.branch_end][0] for channel in area.channels if channel.is_on_branch]


def _node_heads(system: System, apart: frozenset[str]) -> Ints:
    """For each bus, the position of the bus that stands for its node."""
    grid, branches = system.grid, system.grid.branches
    between_areas = np.not_equal(*system.area_of_bus[branches.ends].T)
    breakers = apart.union(*(pmu.spec.breakers for pmu in system.pmus))
    switched = [grid.branch_end[name][0] for name in breakers]
    # No node may hold the same mark twice.
    marks: dict[int, set[int | str]] = defaultdict(set)
    for bus in branches.ends[between_areas].ravel().tolist():
        marks[bus].add("border")
    for branch in (*_measured(grid, system), *switched):
        for bus in branches.ends[branch].tolist():
            marks[bus].add(branch)
    ties = branches.ends[branches.is_tie & branches.in_service & (branches.tap == 1) & ~between_areas]
    # A feeder channel stands for its own bus's injection, and not for those of the buses beside it.
    feeders = [grid.position[c.bus] for c in system.channels if not (c.is_voltage or c.is_on_branch)]
    group = components(grid.bus_count, ties)
    injects = ~np.isin(system.buses, system.spec.zero_injection)
    for bus in np.flatnonzero(np.isin(group, group[feeders]) & injects).tolist():
        marks[bus].add("injection")

    head = np.arange(grid.bus_count)
    members = {bus: [bus] for bus in ties.ravel().tolist()}
    for ends in ties:
        # A border bus keeps its number, by which the neighbour knows it.
        first, second = sorted(
            head[ends].tolist(), key=lambda b: ("border" not in marks[b], -len(members[b]))
        )
        if first != second and marks[first].isdisjoint(marks[second]):
            head[members[second]] = first
            members[first] += members.pop(second)
            marks[first] |= marks.pop(second)
    return head


def _merged(grid: Grid, kept: Ints, node: Ints) -> NodeGrid:
    buses, branches, ends = grid.buses, grid.branches, node[grid.branches.ends]
    inner = ends[:, 0] == ends[:, 1]
    load, shunt = np.zeros((2, len(kept)), complex)
    np.add.at(load, node, buses.load)
    np.add.at(shunt, node, buses.shunt)
    charged = inner & branches.in_service
    np.add.at(shunt, ends[charged, 0], grid.admittance[charged].sum(axis=(1, 2)))
    kind = buses.kind[kept]
    np.maximum.at(kind, node, buses.kind)
    node_of = dict(zip(buses.number.tolist(), buses.number[kept][node].tolist(), strict=True))
    return NodeGrid(
        grid.base_mva,
        replace(take_rows(buses, kept), kind=kind, load=load, shunt=shunt),
        take_rows(branches, ~inner, ends=ends[~inner]),
        replace(grid.generators, bus=node[grid.generators.bus]),
        typical_mva=grid.typical_mva,
        isolated=grid.isolated,
        internal=grid.internal - {node_of[bus] for bus in node_of.keys() - grid.internal},
        injecting=frozenset(node_of.get(bus, bus) for bus in grid.injecting),
        frequency_hz=grid.frequency_hz,
        node_of={bus: head for bus, head in node_of.items() if bus != head},
        names=[grid.end_names[row] for row in np.flatnonzero(~inner)],
    )


class TieCurrents:
    """The currents of an area's ties that no PMU measures. Voltages say nothing of them.

    At a bus with zero injection where all other currents are known, Kirchhoff's law gives the tie's.
    """

    def __init__(self, system: System, area: Area) -> None:
        grid = self._grid = area.grid
        unknown = grid.branches.is_tie & (grid.branches.tap == 1)
        unknown[_measured(grid, area)] = False
        self._ties = np.flatnonzero(unknown)
        self._idle = np.isin(grid.buses.number, system.spec.zero_injection)
        self._idle[area.own_count :] = False

    def fill(self, current: Complexes, voltage: Complexes, conducting: Bools) -> None:
        """Put them into `current`, (branches, 2). Those that do not follow become NaN."""
        if not len(ties := self._ties[conducting[self._ties]]):
            return
        ends = self._grid.branches.ends
        current[ties] = 0
        leaving = self._grid.buses.shunt * voltage
        np.add.at(leaving, ends, current)
        while True:
            unknowns = np.bincount(ends[ties].ravel(), minlength=len(leaving))
            settles = (self._idle & (unknowns == 1))[ends[ties]]
            found = settles.any(axis=1)
            if not found.any():
                break
            rows, end = ties[found], settles[found].argmax(axis=1)
            current[rows, 1 - end] = leaving[ends[rows, end]]
            current[rows, end] = -current[rows, 1 - end]
            np.add.at(leaving, ends[rows], current[rows])
            ties = ties[~found]
        current[ties] = np.nan
