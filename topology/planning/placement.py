"""The fewest further PMUs that make every area observable from its own, by integer programming."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from topology.grid import Bools, Grid, Ints, components
from topology.observability import observable_buses
from topology.system import Pmu

_TIME_LIMIT_S = 30.0  # over all areas
# Noise of 0.01 pu in the current through 10 pu hides the far voltage to 0.1 pu. Network equivalents have
# such branches; the second limit spares a low-voltage grid, where every impedance is high.
_WEAK_PU = 10
_WEAK_MEDIANS = 100


@dataclass(frozen=True)
class Placement:
    buses: list[int]  # where to add a PMU that measures the voltage and every closed branch
    is_minimal: bool  # proved so before the time ran out
    short: list[int]  # buses that no placement sees as often as was asked


def place_pmus(grid: Grid, area_of_bus: Ints, existing: Sequence[Pmu], *, redundant: bool) -> Placement:
    """Every bus is to be seen by a PMU of its own area; with `redundant`, by two.

    Zero injections are not counted on, since most methods do not use them.
    """
    taken = [*grid.internal, *(pmu.bus for pmu in existing)]
    free = ~np.isin(grid.buses.number, taken)
    sees = _sight(grid, existing, free)
    edges = sees.tocoo()
    same = area_of_bus[edges.row] == area_of_bus[edges.col]
    sees_locally = sp.csr_array((edges.data[same], (edges.row[same], edges.col[same])), shape=sees.shape)

    wanted = np.full(grid.bus_count, 2 if redundant else 1)
    if not redundant:
        wanted[_seen_already(grid, area_of_bus, existing)] = 0
    # Where its own area cannot see a bus often enough, the neighbours make up for it.
    lacking = np.flatnonzero(sees_locally.sum(axis=1) < wanted)
    rows = sp.csr_array(sp.vstack([sees_locally, sees[lacking]]))
    needed = np.minimum(np.r_[wanted, wanted[lacking]], rows.sum(axis=1)) - rows @ ~free
    chosen, is_minimal = _cover(rows[np.flatnonzero(needed > 0)][:, np.flatnonzero(free)], needed[needed > 0])
    short = (sees.sum(axis=1) < wanted) | (sees_locally.sum(axis=1) < np.minimum(wanted, 1))
    return Placement(grid.buses.number[free][chosen].tolist(), is_minimal, grid.buses.number[short].tolist())


def _sight(grid: Grid, existing: Sequence[Pmu], free: Bools) -> sp.csr_array:
    """1 where the PMU that is or could be at the column's bus gives the voltage of the row's bus."""
    impedance = np.abs(grid.branches.impedance) * grid.typical_power
    weak = impedance > max(_WEAK_PU, _WEAK_MEDIANS * np.median(impedance) if len(impedance) else 0)
    closed = grid.branches.ends[grid.branches.in_service & ~weak]
    pairs = np.r_[closed, closed[:, ::-1], np.tile(np.arange(grid.bus_count), (2, 1)).T]
    measured = []
    for pmu in existing:
        if any(channel.is_voltage for channel in pmu.channels):
            at = grid.position[pmu.bus]
            ends = (grid.branch_end[c.branch_end] for c in pmu.channels if c.is_on_branch)
            measured += [
                (grid.branches.ends[b, 1 - end], at) for b, end in ends if grid.branches.in_service[b]
            ]
            measured.append((at, at))
    pairs = np.unique(np.r_[pairs[free[pairs[:, 1]]], np.array(measured, np.int64).reshape(-1, 2)], axis=0)
    return sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(grid.bus_count, grid.bus_count))


def _seen_already(grid: Grid, area_of_bus: Ints, existing: Sequence[Pmu]) -> Bools:
    """What the existing PMUs determine within their areas, chains of currents included."""
    inner = np.equal(*area_of_bus[grid.branches.ends].T)
    channels = (channel for pmu in existing for channel in pmu.channels)
    return observable_buses(
        grid, [c for c in channels if not c.is_on_branch or inner[grid.branch_end[c.branch_end][0]]]
    )


def _cover(matrix: sp.csr_array, needed: np.ndarray) -> tuple[Bools, bool]:
    """The fewest columns whose sum reaches `needed`. The parts that share no row are solved apart."""
    height, width = matrix.shape
    rows, columns = matrix.nonzero()
    part = components(height + width, np.column_stack([rows, height + columns]))
    # Each run of the solver has a fixed cost, so the many tiny parts go together.
    part = np.where(np.bincount(part)[part] < 200, -1, part)
    chosen, is_minimal = np.zeros(width, bool), True
    for label in np.unique(part[:height]):
        rows, columns = np.flatnonzero(part[:height] == label), np.flatnonzero(part[height:] == label)
        result = milp(
            np.ones(len(columns)),
            constraints=LinearConstraint(matrix[rows][:, columns], lb=needed[rows]),
            integrality=np.ones(len(columns)),
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": 0, "time_limit": max(_TIME_LIMIT_S * len(rows) / height, 2)},
        )
        chosen[columns] = True if result.x is None else result.x > 0.5
        is_minimal &= result.status == 0
    return chosen, is_minimal
