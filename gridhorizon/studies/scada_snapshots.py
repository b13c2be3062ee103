"""Made-up SCADA snapshots, for the study and the benchmark."""

from dataclasses import replace

import numpy as np

from gridhorizon.jobs.scada.formulation import formulate
from scada_stream.measurements import AT_BUS, Kind, Measurements
from topology.grid import Complexes, Grid

SIGMA_VM_PU = 0.004
SIGMA_POWER_PU = 0.01


def exact_snapshot(grid: Grid, voltage: Complexes) -> Measurements:
    """Without error: every magnitude and injection, and both flows at both ends of every closed branch."""
    closed = np.flatnonzero(grid.branches.in_service)
    buses = np.arange(grid.bus_count)
    power_bus = np.r_[buses, grid.branches.ends[closed].ravel()]
    power_branch = np.r_[np.full(len(buses), AT_BUS), np.repeat(closed, 2)]
    kind = np.repeat([Kind.VM, Kind.P, Kind.Q], [len(buses), len(power_bus), len(power_bus)])
    bus = np.r_[buses, power_bus, power_bus]
    branch = np.r_[np.full(len(buses), AT_BUS), power_branch, power_branch]
    sigma = np.where(kind == Kind.VM, SIGMA_VM_PU, SIGMA_POWER_PU)
    ones = np.ones(len(kind))
    meters = Measurements(kind, bus, branch, ones, sigma, ones, np.arange(len(kind)) + 1)
    model = formulate(grid, meters)[0].model
    return replace(meters, value=model.predict(np.r_[np.angle(voltage), np.abs(voltage)]))


def with_noise(exact: Measurements, chance: np.random.Generator, gross_share: float = 0.0) -> Measurements:
    """Gaussian noise, and on a share of the rows an error of 10 to 100 sigmas either way."""
    errors = chance.standard_normal(len(exact))
    gross = chance.choice(len(exact), round(gross_share * len(exact)), replace=False)
    errors[gross] = chance.uniform(10, 100, len(gross)) * chance.choice([-1, 1], len(gross))
    return replace(exact, value=exact.value + errors * exact.sigma)
