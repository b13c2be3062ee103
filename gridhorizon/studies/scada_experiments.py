"""The experiments of Hassaine et al., and a plain one with gross errors. Each gives seeded trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gridhorizon.jobs.any_case import load_case
from gridhorizon.jobs.scada.formulation import flat_start, formulate
from gridhorizon.studies.scada_snapshots import exact_snapshot, with_noise
from scada_stream.measurements import AT_BUS, Kind, Measurements
from state_estimators.scada.model import voltage_of
from state_estimators.scada.objective import Tuning
from state_estimators.scada.trust_region import minimise
from topology.grid import Bools, Complexes, Grid
from topology.power_flow import solve_power_flow

NOISE = 0.04  # of each reading
SMALLEST_SIGMA_PU = 1e-3  # or a reading of zero would be exact

# IEEE 14's meters besides the voltages: injections by bus; flows at from and to ends by branch, from 1.
_IEEE14_METERS = {
    Kind.P: (
        (*range(3, 7), *range(8, 14)),
        (3, 5, 6, 7, 9, 10, 11, 14, 16, 18, 20),
        (4, 8, *range(12, 18), 19),
    ),
    Kind.Q: ((3, 4, 6, 8, 9, *range(11, 15)), (*range(3, 12), *range(13, 21)), (12, 14, 16)),
}


@dataclass(frozen=True, eq=False)
class Trial:
    model: Grid  # what the estimator is told
    measurements: Measurements
    truth: Complexes

    def run(self, tuning: Tuning) -> tuple[float, float, int, bool]:
        """From a flat start: the error norms of the magnitudes and of the phasors, steps, convergence."""
        problem = formulate(self.model, self.measurements)[0]
        fit = minimise(problem, flat_start(self.model, self.measurements), tuning)
        voltage = voltage_of(fit.state)
        errors = np.abs(voltage) - np.abs(self.truth), voltage - self.truth
        return (
            float(np.linalg.norm(errors[0])),
            float(np.linalg.norm(errors[1])),
            fit.iterations,
            fit.converged,
        )


Experiment = Callable[[int], Trial]  # from a seed


@cache
def _solved(case: str) -> tuple[Grid, Complexes, Measurements]:
    grid = load_case(case)[0]
    truth = solve_power_flow(grid)
    return grid, truth, exact_snapshot(grid, truth)


def ieee14(seed: int, *, voltage_noise: float = NOISE, every_meter: bool = False) -> Trial:
    grid, truth, exact = _solved("ieee14")
    kept = ~_injection(grid, exact, 2) if every_meter else _papers_meters(grid, exact)
    measurements = _read(grid, exact.take(kept), seed, voltage_noise, low_bus=2)
    return Trial(_misdescribed(grid, weakened=(1, 2), factor=10), measurements, truth)


def ieee300(seed: int) -> Trial:
    grid, truth, exact = _solved("ieee300")
    measurements = _read(grid, exact.take(~_injection(grid, exact, 195)), seed, NOISE, low_bus=195)
    return Trial(_misdescribed(grid, weakened=(297,), factor=100, opened=(272, 274)), measurements, truth)


def gross_errors(case: str, seed: int) -> Trial:
    grid, truth, exact = _solved(case)
    return Trial(grid, with_noise(exact, np.random.default_rng(seed), gross_share=0.05), truth)


def _injection(grid: Grid, m: Measurements, bus: int) -> Bools:
    return m.of(Kind.P, Kind.Q) & (m.branch == AT_BUS) & (m.bus == grid.position[bus])


def _papers_meters(grid: Grid, m: Measurements) -> Bools:
    kept = m.kind == Kind.VM
    for kind, (buses, from_ends, to_ends) in _IEEE14_METERS.items():
        flows = np.where(m.ends(grid), np.isin(m.branch + 1, to_ends), np.isin(m.branch + 1, from_ends))
        kept |= (m.kind == kind) & np.where(
            m.branch == AT_BUS, np.isin(grid.buses.number[m.bus], buses), flows
        )
    return kept


def _read(grid: Grid, exact: Measurements, seed: int, voltage_noise: float, low_bus: int) -> Measurements:
    """Multiplicative noise, the sigmas that go with it, and one voltage that reads 25 % low."""
    noise = np.where(exact.kind == Kind.VM, voltage_noise, NOISE)
    value = exact.value * (1 + noise * np.random.default_rng(seed).standard_normal(len(exact)))
    sigma = np.maximum(noise * np.abs(exact.value), SMALLEST_SIGMA_PU)
    value[(exact.kind == Kind.VM) & (exact.bus == grid.position[low_bus])] *= 0.75
    return replace(exact, value=value, sigma=sigma)


def _misdescribed(grid: Grid, weakened: Sequence[int], factor: float, opened: Sequence[int] = ()) -> Grid:
    number = np.arange(len(grid.branches.ends)) + 1
    impedance = grid.branches.impedance * np.where(np.isin(number, weakened), factor, 1)
    in_service = grid.branches.in_service & ~np.isin(number, opened)
    return replace(grid, branches=replace(grid.branches, impedance=impedance, in_service=in_service))
