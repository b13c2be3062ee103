"""The power flow solution that a case stores, held against the grid as it was read.

If the model is read right, the stored voltages balance the stored loads at every bus. A mismatch shows
a misread, equipment that is not modelled, or a case that was changed after it was solved.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from topology.grid import BusKind, Complexes, Floats, Grid, Ints, components

# Across less than this, on the grid's typical power, the rounding of stored voltages hides the flow.
_SHORT_PU = 2e-4
_LEAST_MISMATCH = 0.05  # of the grid's typical power
_ROUNDINGS = 2  # a mismatch counts beyond so many times what rounding the voltages can cause


def is_solved(grid: Grid) -> bool:
    """Whether the case stores more than a flat start, in which only reference buses have an angle."""
    return bool(np.angle(grid.buses.voltage[grid.buses.kind != BusKind.REFERENCE]).any())


def with_implied_loads(grid: Grid, buses: Collection[int]) -> Grid:
    """Give these buses, which have equipment that is not modelled, the load that the solution implies."""
    chosen = np.isin(grid.buses.number, list(buses))
    if not chosen.any() or not is_solved(grid):
        return grid
    site = _sites(grid)
    share = chosen / np.maximum(np.bincount(site, chosen), 1)[site]
    load = grid.buses.load + share * _surplus(grid, _with_star_voltages(grid), site)[site]
    return replace(grid, buses=replace(grid.buses, load=load))


def unbalanced_buses(grid: Grid) -> dict[int, float]:
    """The buses at which the stored solution does not balance, worst first, with the mismatch in MVA."""
    if not is_solved(grid):
        return {}
    site = _sites(grid)
    surplus = _surplus(grid, _with_star_voltages(grid), site)
    # Cases often keep a generator's set points in place of its output.
    surplus.imag[site[grid.generators.bus]] = 0
    is_reference = grid.buses.kind == BusKind.REFERENCE
    surplus[site[is_reference]] = 0
    # Nothing can be said at or beside a bus that still has the flat start, such as a border node.
    unknown = (grid.buses.voltage == 1) & ~is_reference & ~np.isin(grid.buses.number, list(grid.internal))
    surplus[site[grid.branches.ends[unknown[grid.branches.ends].any(axis=1)]]] = 0

    ends = site[grid.branches.ends]
    strength = (grid.branches.in_service & (ends[:, 0] != ends[:, 1])) / np.abs(grid.branches.impedance)
    rounding = _last_digit(grid) * np.bincount(ends.ravel(), strength.repeat(2), len(surplus))
    mismatch = np.abs(surplus) * (
        np.abs(surplus) > _LEAST_MISMATCH * grid.typical_power + _ROUNDINGS * rounding
    )
    rows = np.flatnonzero(mismatch[site])
    rows = rows[np.argsort(-mismatch[site[rows]], kind="stable")]
    return dict(
        zip(grid.buses.number[rows].tolist(), (mismatch[site[rows]] * grid.base_mva).tolist(), strict=True)
    )


def _sites(grid: Grid) -> Ints:
    """For each bus, a label that it shares with those that must be balanced together with it."""
    branches = grid.branches
    short = branches.is_tie | (np.abs(branches.impedance) * grid.typical_power < _SHORT_PU)
    return components(grid.bus_count, branches.ends[short & branches.in_service])


def _surplus(grid: Grid, voltage: Complexes, site: Ints) -> Complexes:
    """At each site, the generation less the load and what flows out."""
    # In currents, so that whatever passes within a site cancels, however large rounding makes it.
    power = -grid.buses.load.astype(complex)
    np.add.at(power, grid.generators.bus, grid.generators.power)
    current = np.zeros(site.max() + 1, complex)
    np.add.at(current, site, (power / voltage).conj() - grid.bus_admittance() @ voltage)
    return voltage[np.unique(site, return_index=True)[1]] * current.conj()


def _with_star_voltages(grid: Grid) -> Complexes:
    """Few programs store the voltage of a star point. It follows from those of the three windings."""
    voltage, admittance = grid.buses.voltage, grid.bus_admittance()
    star = np.isin(grid.buses.number, list(grid.internal)) & (admittance.diagonal() != 0)
    star[grid.generators.bus] = False
    return voltage - star * (admittance @ voltage) / np.where(star, admittance.diagonal(), 1)


def _last_digit(grid: Grid) -> float:
    """The step to which the stored voltages were rounded, in per unit."""

    def step(values: Floats) -> float:
        steps = 10.0 ** -np.arange(2, 7)
        return next(
            (s for s in steps if (np.abs(values / s - np.round(values / s)) < 1e-4).mean() > 0.9), 1e-7
        )

    voltage = grid.buses.voltage
    return max(step(np.abs(voltage)), float(np.radians(step(np.angle(voltage, deg=True)))))
