"""The grid as it truly is, frame after frame: its voltages, flows and islands."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from grid_math.power_equations import injected_power
from pmu_stream.synthetic.field.faults import Fault
from pmu_stream.synthetic.field.network import Network, SolvedCase
from pmu_stream.synthetic.field.schedule import Schedule
from pmu_stream.synthetic.scenarios import FieldScenario
from topology.grid import Complexes, Grid
from topology.system import System
from user_files.errors import InputError

ISLAND_HZ = 0.15  # a cut-off island runs this much faster if it was exporting, and slower if not
# A stressed grid gets less of the schedule's departures from the case: the most that it bears with a margin.
_REACHES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.0)
_MARGIN = 1.4


class TrueGrid:
    """Raises InputError if the case, or the `intact` grid with its true branches, has no power flow."""

    def __init__(
        self, system: System, intact: Grid, scenario: FieldScenario, random: np.random.Generator
    ) -> None:
        self._system, self._intact = system, intact
        self._case = case = SolvedCase.of(system.grid)
        self._schedule = Schedule(system, case.demand, scenario, random)
        self._network = Network(intact, case, np.zeros(intact.bus_count, bool))
        for self.reach in _REACHES:
            if state := self._network.solve(self._schedule.demand(_MARGIN * self.reach), case.state):
                break
        else:
            cause = "the power flow has no solution with the errors drawn for the lines"
            raise InputError(system.path, cause, "Try another seed, or lower the figures of [uncertainty].")
        self._state = state
        self._turn_rad, self._island_hz = np.zeros(intact.bus_count), np.zeros(intact.bus_count)
        self.advance(0.0)

    @property
    def grid(self) -> Grid:
        """With the true impedances, and the switches and taps as they stand."""
        return self._network.grid

    @property
    def offset_hz(self) -> float:
        """Of the main island, from the nominal frequency."""
        return self._schedule.offset_hz

    def advance(self, seconds: float) -> None:
        """Once a frame."""
        self._schedule.advance(seconds)
        while True:
            demand = self._schedule.demand(self.reach)
            state = self._network.solve(demand, self._state)
            if state or not self.reach:
                break
            self.reach = 0.8 * self.reach if self.reach > _REACHES[-2] else 0.0
        self._state, self._load = state or self._state, demand.load
        self._turn_rad += math.tau * (self._schedule.offset_hz + self._island_hz) / self._system.rate
        self.voltage: Complexes = self._network.voltage(self._state) * np.exp(1j * self._turn_rad)

    def branch_currents(self) -> Complexes:
        """(branches, 2): into each branch at its from end and its to end."""
        branches = self.grid.branches
        currents: Complexes = np.einsum("bij,bj->bi", self.grid.admittance, self.voltage[branches.ends])
        return currents * branches.in_service[:, None]

    def flows(self) -> Complexes:
        """(branches, 2): P + jQ into each branch at its from end and its to end."""
        return self.voltage[self.grid.branches.ends] * self.branch_currents().conj()

    def injections(self) -> Complexes:
        """Each bus's generation less its load. Its shunt is part of the network."""
        return injected_power(self._network.admittance, self.voltage)

    def loads(self) -> Complexes:
        return np.where(self._case.generating & self._network.live, self._load, -self.injections())

    def switch(self, faults: Collection[Fault]) -> bool:
        """Take on just these faults. False, and no change, if that leaves no power flow."""
        network = self._network_with(faults)
        start = replace(self._state, pickup=np.zeros(self._intact.bus_count))
        demand = self._schedule.demand(self.reach)
        if not (state := network.solve(demand, start) or network.solve(demand, self._case.state)):
            return False
        reference = network.reference
        was_cut_off = (self._network.reference == reference) & (self._island_hz != 0)
        fresh_hz = np.where(state.pickup < 0, ISLAND_HZ, -ISLAND_HZ) * ~self._case.is_reference[reference]
        self._island_hz = np.where(was_cut_off, self._island_hz, fresh_hz)[reference]
        self._turn_rad = self._turn_rad[reference]
        self._network, self._state = network, state
        return True

    def _network_with(self, faults: Collection[Fault]) -> Network:
        grid, branches = self._intact, self._intact.branches
        closed, tap = branches.in_service.copy(), branches.tap.astype(complex)
        shut_down = np.zeros(grid.bus_count, bool)
        for fault in faults:
            if fault.kind == "trip":
                closed[grid.branch_end[fault.subject][0]] = False
            elif fault.kind == "tap":
                tap[grid.branch_end[fault.subject][0]] *= 1 + fault.amount
            elif fault.kind == "dead":
                shut_down[grid.position[int(fault.subject)]] = True
            elif fault.kind == "island":
                inside = self._system.area_of_bus == self._system.area_names.index(fault.subject)
                closed &= np.equal(*inside[branches.ends].T)
        closed &= ~shut_down[branches.ends].any(axis=1)
        changed = replace(grid, branches=replace(branches, in_service=closed, tap=tap))
        return Network(changed, self._case, shut_down)
