"""Measurements placed on a grid, in per unit and radians."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from topology.grid import Bools, Floats, Grid, Ints

AT_BUS = -1


class Kind(IntEnum):
    VM = 0
    VA = 1
    P = 2
    Q = 3
    IM = 4
    IA = 5


@dataclass(frozen=True, eq=False)
class Measurements:
    kind: Ints
    bus: Ints  # the position of the bus where the meter stands
    branch: Ints  # AT_BUS for a voltage or an injection
    value: Floats
    sigma: Floats
    unit: Floats  # how many of the user's units make one of ours
    line: Ints  # in the user's file, or the row's number from 1

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, rows: Ints | Bools) -> "Measurements":
        return Measurements(*(getattr(self, field.name)[rows] for field in fields(self)))

    def of(self, *kinds: Kind) -> Bools:
        return np.isin(self.kind, kinds)

    def ends(self, grid: Grid) -> Ints:
        """1 for a meter at the to end of its branch, otherwise 0."""
        return (np.append(grid.branches.ends[:, 1], -1)[self.branch] == self.bus).astype(np.int64)

    def element(self, grid: Grid, row: int) -> str:
        bus, branch = self.bus[row], self.branch[row]
        if branch == AT_BUS:
            return str(grid.buses.number[bus])
        return grid.end_names[branch][int(grid.branches.ends[branch, 1] == bus)]

    def partners(self, kind: Kind, other: Kind) -> Ints:
        """For each row of one kind, a row of the other at the same element; -1 elsewhere and if none.

        Repeated readings pair up in the order of the table.
        """
        offered: dict[tuple[int, int], list[int]] = {}
        for row in np.flatnonzero(self.kind == other):
            offered.setdefault((self.bus[row], self.branch[row]), []).append(int(row))
        partner = np.full(len(self), -1)
        for row in np.flatnonzero(self.kind == kind):
            if rows := offered.get((self.bus[row], self.branch[row])):
                partner[row] = rows.pop(0) if len(rows) > 1 else rows[0]
        return partner
