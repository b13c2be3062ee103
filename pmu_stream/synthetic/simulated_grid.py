"""The true voltages of a simulated grid with one set of lines open.

A few AC power flows give a base state and the change that a load step or a swing makes to it.
Each frame is a linear blend of those, so whatever is linear in the voltages and true of every one
of them stays exactly true: a bus with no injection has none in any frame.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from grid_math.graphs import components
from grid_math.power_equations import injected_power
from pmu_stream.synthetic.scenarios import Scenario
from topology.grid import Bools, BusKind, Complexes, Floats, Grid, Ints
from topology.power_flow import solve_power_flow
from topology.system import System
from user_files.errors import InputError

# Load changes shrink until no bus moves further: a blend of distant states is no power flow.
LARGEST_SWING_PU = 0.03
LARGEST_STEP_PU = 0.15


def islands(grid: Grid, closed: Bools) -> Ints:
    """Each bus's island, numbered from 0."""
    return components(grid.bus_count, grid.branches.ends[closed])


class SimulatedGrid:
    """Raises InputError when the grid has no power flow with just the `closed` branches in service."""

    def __init__(self, system: System, scenario: Scenario, closed: Bools) -> None:
        self.closed = closed
        self._scenario = scenario
        idle = np.isin(system.buses, system.spec.zero_injection)
        grid = replace(system.grid, branches=replace(system.grid.branches, in_service=closed))
        self._island = islands(grid, closed)
        solved = solve_power_flow(grid)
        self._grid = replace(grid, buses=replace(grid.buses, voltage=solved))
        self._base = self._turned(solved)

        step = np.full(grid.bus_count, scenario.step_share)
        self._step = self._response(step, scenario.step_share, LARGEST_STEP_PU)
        self._swing = [
            self._response(scenario.swing_share * shares, 0.0, LARGEST_SWING_PU)
            for shares in _swing_shares(system, grid)
        ]
        # Buses that a closed tie joins move as one.
        node = islands(grid, closed & grid.branches.is_tie)
        self._leader = np.unique(node, return_index=True)[1][node]
        self._admittance = grid.bus_admittance()
        self._injection = self._admittance[np.flatnonzero(idle)]
        self._gram_factor = None
        if scenario.walk_pu and idle.any():
            self._gram_factor = splu(sp.csc_array(self._injection @ self._injection.conj().T))

    def voltage(self, seconds: float, walked: Complexes) -> Complexes:
        scenario = self._scenario
        phase = math.tau * scenario.swing_hz * seconds
        voltage = self._base + math.sin(phase) * self._swing[0] + math.cos(phase) * self._swing[1]
        if scenario.stepped(seconds):
            voltage += self._step
        walked = walked[self._leader]
        if self._gram_factor is not None:  # keep the part of the walk that injects nothing at idle buses
            walked = walked - self._injection.conj().T @ self._gram_factor.solve(self._injection @ walked)
        return (voltage + walked) * np.exp(1j * scenario.turn_rad(seconds))

    def injections_and_loads(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """At a generator's bus the load is the case's, and the generator makes up the rest."""
        injections = injected_power(self._admittance, voltage)
        loads, generating = -injections, self._grid.generators.bus
        loads[generating] = self._grid.buses.load[generating]
        return injections, loads

    def _turned(self, voltage: Complexes) -> Complexes:
        """With the reference bus of each island at angle 0."""
        references = np.flatnonzero(self._grid.buses.kind == BusKind.REFERENCE)[::-1]
        angle = np.zeros(self._island.max() + 1)
        angle[self._island[references]] = np.angle(voltage[references])
        return voltage * np.exp(-1j * angle[self._island])

    def _response(self, load_shares: Floats, generation_share: float, largest_pu: float) -> Complexes:
        """How the voltages move when load and generation rise by these shares, or by what the grid bears."""
        buses, generators = self._grid.buses, self._grid.generators
        scale = 1.0
        while scale > 1e-3 and load_shares.any():
            changed = replace(
                self._grid,
                buses=replace(buses, load=buses.load * (1 + scale * load_shares)),
                generators=replace(generators, power=generators.power * (1 + scale * generation_share)),
            )
            try:
                moved = self._turned(solve_power_flow(changed)) - self._base
            except InputError:
                scale /= 4
                continue
            furthest = np.abs(moved).max()
            if furthest <= largest_pu:
                return moved
            scale *= 0.8 * largest_pu / furthest
        return np.zeros_like(self._base)


def _swing_shares(system: System, grid: Grid) -> list[Floats]:
    """Two patterns of load change, a quarter period apart, that leave the total load as it is."""
    group = system.area_of_bus
    if len(system.area_names) == 1:
        group = 2 * np.arange(grid.bus_count) // grid.bus_count
    phase = math.tau * group / (group.max() + 1)
    weight = np.abs(grid.buses.load.real) + 1e-12
    return [shares - np.average(shares, weights=weight) for shares in (np.cos(phase), np.sin(phase))]
