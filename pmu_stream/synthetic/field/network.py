"""An AC power flow that follows a moving demand, for one state of the switches and taps.

The demand moves little between frames, so Newton's method keeps its factored Jacobian until it converges
slowly. What mismatch is left becomes part of the true load, and buses without any are then solved exactly.
The generators of each island share its imbalance, in proportion to their output in the case.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from grid_math.graphs import best_of_each
from grid_math.power_equations import injected_power, power_jacobian
from pmu_stream.synthetic.field.schedule import Demand
from topology.grid import Bools, BusKind, Complexes, Floats, Grid
from topology.power_flow import solve_power_flow

_TOLERANCE_SHARE = 2e-3  # of a bus's own power plus the mean of all
_MOST_STEPS = 25
_LONGEST_STEP = 0.5  # radians or per unit
_SLOW = 0.25  # a step that leaves more of the mismatch than this calls for a new Jacobian
_COLLAPSED_SHARE = 0.75  # of a bus's voltage in the case


@dataclass(frozen=True, eq=False)
class State:
    """For each bus. A dead one keeps its last values, to start from when it returns."""

    magnitude: Floats
    angle: Floats
    pickup: Floats  # the power that its island generates beyond the dispatch


@dataclass(frozen=True, eq=False)
class SolvedCase:
    """The case's own power flow, and what it tells of each bus."""

    state: State
    demand: Demand
    generating: Bools
    regulated: Bools
    is_reference: Bools  # one in each of the case's islands

    @classmethod
    def of(cls, grid: Grid) -> "SolvedCase":
        voltage = solve_power_flow(grid)
        generating = np.isin(np.arange(grid.bus_count), grid.generators.bus)
        generation = injected_power(grid.bus_admittance(), voltage) + grid.buses.load
        island, marked = grid.islands(), generating & (grid.buses.kind == BusKind.REFERENCE)
        references = best_of_each(island, marked, np.abs(generation))
        is_reference = np.isin(np.arange(grid.bus_count), references)
        generating |= is_reference
        return cls(
            State(np.abs(voltage), np.angle(voltage / voltage[references[island]]), np.zeros(len(voltage))),
            Demand(grid.buses.load, np.where(generating, generation, 0), np.abs(voltage)),
            generating,
            is_reference | (generating & (grid.buses.kind != BusKind.LOAD)),
            is_reference,
        )


class Network:
    """`grid` has the true branches, switches and taps. An island with no running generator is dead."""

    def __init__(self, grid: Grid, case: SolvedCase, shut_down: Bools) -> None:
        self.grid, self._case = grid, case
        self.admittance = grid.bus_admittance()
        output = np.where(shut_down | (case.demand.generation.real < 1e-6), 0, case.demand.generation.real)
        island = grid.islands()
        leads = case.is_reference & ~shut_down
        # For each bus, the one that holds its island's angle.
        self.reference = best_of_each(island, leads, output)[island]
        self.live: Bools = (leads | (output > 0))[self.reference]

        is_reference = self.reference == np.arange(grid.bus_count)
        weight = output + 1e-9 * is_reference
        self._participation = weight / np.bincount(island, weight)[island]
        self._regulated = case.regulated | is_reference
        self._angles = np.flatnonzero(self.live & ~is_reference)
        self._magnitudes = np.flatnonzero(self.live & ~self._regulated)
        self._references = np.flatnonzero(self.live & is_reference)
        self._balanced = np.flatnonzero(self.live)
        self._factor: SuperLU | None = None

        size = np.abs(case.demand.load) + np.abs(case.demand.generation)
        round_off = 1e-9 + 1e-14 * abs(self.admittance).sum(axis=1)
        tolerance = _TOLERANCE_SHARE * (size + size.mean()) + round_off
        self._tolerance = np.r_[tolerance[self._balanced], tolerance[self._magnitudes]]
        self._idle = np.flatnonzero(self.live & ~case.generating & (case.demand.load == 0))
        self._idle_rows = self.admittance[self._idle]
        self._idle_factor = splu(sp.csc_array(self._idle_rows[:, self._idle])) if len(self._idle) else None

    def solve(self, demand: Demand, start: State) -> State | None:
        """None if there is no healthy solution near the start."""
        magnitude = np.where(self._regulated, demand.set_point, start.magnitude)
        state = State(magnitude, start.angle.copy(), start.pickup[self.reference])
        with np.errstate(all="ignore"):
            try:
                converged = self._iterate(demand.generation - demand.load, state)
            except RuntimeError:  # a singular Jacobian
                converged = False
        if converged and (magnitude > _COLLAPSED_SHARE * self._case.state.magnitude)[self.live].all():
            return state
        self._factor = None
        return None

    def voltage(self, state: State) -> Complexes:
        voltage = self.live * state.magnitude * np.exp(1j * state.angle)
        if self._idle_factor is not None:
            voltage[self._idle] -= self._idle_factor.solve(self._idle_rows @ voltage)
        return voltage

    def _iterate(self, injection: Complexes, state: State) -> bool:
        splits = np.cumsum([len(self._angles), len(self._magnitudes)])
        mismatch = self._mismatch(injection, state)
        for _ in range(_MOST_STEPS):
            self._factor = self._factor or self._factored(state)
            angles, magnitudes, pickups = np.split(self._factor.solve(-mismatch), splits)
            length = _LONGEST_STEP / np.abs(np.r_[angles, magnitudes, _LONGEST_STEP]).max()
            state.angle[self._angles] += length * angles
            state.magnitude[self._magnitudes] += length * magnitudes
            state.pickup[self._references] += length * pickups
            state.pickup[:] = state.pickup[self.reference]
            before, mismatch = mismatch, self._mismatch(injection, state)
            excess = np.abs(mismatch / self._tolerance).max(initial=0)
            if not 1 < excess < np.inf:
                return bool(excess <= 1)
            if excess > _SLOW * np.abs(before / self._tolerance).max():
                self._factor = None
        return False

    def _mismatch(self, injection: Complexes, state: State) -> Floats:
        voltage = state.magnitude * np.exp(1j * state.angle)
        error = injected_power(self.admittance, voltage) - injection - self._participation * state.pickup
        return np.concatenate([error.real[self._balanced], error.imag[self._magnitudes]])

    def _factored(self, state: State) -> SuperLU:
        count = self.grid.bus_count
        by_voltage = power_jacobian(self.admittance, state.magnitude * np.exp(1j * state.angle))
        by_pickup = sp.csr_array(
            (-self._participation, (np.arange(count), self.reference)), (2 * count, count)
        )
        by_pickup.eliminate_zeros()
        rows = np.r_[self._balanced, count + self._magnitudes]
        columns = np.r_[self._angles, count + self._magnitudes, 2 * count + self._references]
        return splu(sp.csc_array(sp.hstack([by_voltage, by_pickup], format="csr")[rows][:, columns]))
