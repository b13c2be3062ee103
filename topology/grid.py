"""The network model: buses, π branches and generators, in per unit on the system base."""

from collections import Counter
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from grid_math.arrays import Bools as Bools
from grid_math.arrays import Complexes as Complexes
from grid_math.arrays import Floats as Floats
from grid_math.arrays import Ints as Ints
from grid_math.graphs import components as components
from grid_math.power_equations import branch_admittance, end_currents

Names = NDArray[np.object_]  # of str


class BusKind(IntEnum):
    LOAD = 1
    GENERATOR = 2
    REFERENCE = 3


@dataclass(frozen=True, eq=False)
class Buses:
    """The energised buses, in case-file order. Other tables point at them by position."""

    number: Ints
    kind: Ints
    load: Complexes
    shunt: Complexes  # admittance to ground
    voltage: Complexes  # the case's own solution or starting point
    base_kv: Floats  # line to line; 0 where the case gives none
    area: Ints  # the case's own area number
    name: Names  # printable text on one line; empty where the case gives none
    voltage_limits: Floats  # (buses, 2): the lowest and highest normal magnitude; NaN where there is none


@dataclass(frozen=True, eq=False)
class Branches:
    """π sections behind an ideal transformer at the from end, in case-file order."""

    ends: Ints  # (branches, 2): positions of the from bus and the to bus
    impedance: Complexes  # in series, never zero
    charging: Complexes  # the shunt admittance of the whole π section, half at each end
    tap: Complexes  # ratio and phase shift; 1 for a line
    end_shunt: Complexes  # (branches, 2): further admittance at each bus that opens with the branch
    in_service: Bools
    rating: Floats  # the apparent power that it may carry for good, at nominal voltage; NaN if unknown
    is_transformer: Bools  # the case says so, even if its ratio is 1
    is_tie: Bools  # a switch or a jumper: it has no impedance, and `impedance` holds a negligible one
    open_draw: Complexes  # (branches, 2): what it still draws if open at one end only; part of the bus shunt


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators in service."""

    bus: Ints
    power: Complexes
    setpoint: Floats  # voltage magnitude


Table = TypeVar("Table", Buses, Branches, Generators)


def take_rows(table: Table, rows: Ints | Bools, **replaced: Ints) -> Table:
    """These rows of a table, with some columns given anew."""
    columns: dict[str, Any] = {f.name: getattr(table, f.name)[rows] for f in fields(table)}
    columns.update(replaced)
    return type(table)(**columns)


def typical_mva_of(buses: Buses) -> float:
    """The size of flows to expect, by the highest voltage: 100 MVA from 50 kV, 10 from 1 kV, and else 1."""
    highest_kv = buses.base_kv.max(initial=0) or np.inf
    return 100 if highest_kv >= 50 else 10 if highest_kv >= 1 else 1


@dataclass(frozen=True, eq=False)
class Grid:
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    typical_mva: float = 100  # see `typical_mva_of`; a `part` keeps that of the whole
    # What else the case says. The sets hold bus numbers. A `part` keeps none of this.
    isolated: frozenset[int] = frozenset()  # dead buses, which are in no table
    internal: frozenset[int] = frozenset()  # buses that the reader added, such as star points
    injecting: frozenset[int] = frozenset()  # buses with idle, switched or unmodelled equipment
    frequency_hz: float | None = None

    def __repr__(self) -> str:
        return f"<Grid: {self.bus_count} buses, {len(self.branches.ends)} branches, {self.base_mva:g} MVA>"

    @property
    def bus_count(self) -> int:
        return len(self.buses.number)

    @property
    def ties(self) -> tuple[int, ...]:
        """The rows of the branches that have no impedance of their own."""
        return tuple(np.flatnonzero(self.branches.is_tie).tolist())

    @property
    def typical_power(self) -> float:
        """In per unit. Defaults and tolerances are multiples of it, so as not to depend on the base."""
        return self.typical_mva / self.base_mva

    def label(self, bus: int) -> str:
        """A bus's number for a message, with its name if it has one: `104 (HARBOUR)`."""
        name = self.buses.name[self.position[bus]] if bus in self.position else ""
        return f"{bus} ({name})" if name else str(bus)

    @cached_property
    def position(self) -> dict[int, int]:
        """Each bus number's position in the bus table."""
        return {number: row for row, number in enumerate(self.buses.number.tolist())}

    @cached_property
    def end_names(self) -> list[tuple[str, str]]:
        """Each branch as seen from its from end and from its to end: ("49-54#2", "54-49#2")."""
        circuits: Counter[tuple[int, int]] = Counter()
        names = []
        for a, b in self.buses.number[self.branches.ends].tolist():
            pair = (min(a, b), max(a, b))
            circuits[pair] += 1
            suffix = f"#{circuits[pair]}" if circuits[pair] > 1 else ""
            names.append((f"{a}-{b}{suffix}", f"{b}-{a}{suffix}"))
        return names

    @cached_property
    def branch_end(self) -> dict[str, tuple[int, int]]:
        """The branch and the end (0 from, 1 to) that a name such as "54-49#2" stands for."""
        return {
            name: (branch, end) for branch, pair in enumerate(self.end_names) for end, name in enumerate(pair)
        }

    @cached_property
    def admittance(self) -> Complexes:
        """(branches, 2, 2): the currents into a closed branch at its two ends, from their voltages."""
        branches = self.branches
        return branch_admittance(
            1 / branches.impedance, branches.charging / 2, branches.tap, branches.end_shunt
        )

    def end_currents(self) -> sp.csr_array:
        """(branch ends, buses): the current into each branch at each end; none if it is out of service."""
        admittance = self.admittance * self.branches.in_service[:, None, None]
        return end_currents(admittance, self.branches.ends, self.bus_count)

    def bus_admittance(self) -> sp.csr_array:
        """Y, with the branches in service and the bus shunts."""
        closed = self.branches.in_service
        ends = self.branches.ends[closed]
        rows, columns = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
        shape = (self.bus_count, self.bus_count)
        branches = sp.coo_array((self.admittance[closed].ravel(), (rows, columns)), shape=shape)
        return sp.csr_array(branches + sp.diags_array(self.buses.shunt))

    def islands(self) -> Ints:
        """For each bus, a label that it shares with the buses that closed branches join it to."""
        return components(self.bus_count, self.branches.ends[self.branches.in_service])

    def part(self, buses: Ints, branches: Ints | Bools) -> "Grid":
        """These buses in this order, and these branches between them."""
        moved = np.full(self.bus_count, -1)
        moved[buses] = np.arange(len(buses))
        generator_bus = moved[self.generators.bus]
        return Grid(
            self.base_mva,
            take_rows(self.buses, buses),
            take_rows(self.branches, branches, ends=moved[self.branches.ends[branches]]),
            take_rows(self.generators, generator_bus >= 0, bus=generator_bus[generator_bus >= 0]),
            self.typical_mva,
        )
