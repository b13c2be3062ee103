"""The AC power flow, by Newton's method. It gives simulations their true state."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from grid_math.graphs import best_of_each
from grid_math.power_equations import injected_power, power_jacobian, sparse_rows
from topology.grid import Bools, BusKind, Complexes, Floats, Grid, take_rows
from user_files.errors import InputError

_TOLERANCE_PU = 1e-9
_MAX_ITERATIONS = 40
# Newton's method also finds the low-voltage solutions, at which no grid runs.
_COLLAPSED_PU = 0.3


def solve_power_flow(grid: Grid) -> Complexes:
    """The bus voltages. Each island's reference bus keeps the case's angle; reactive limits are ignored."""
    generators, buses = grid.generators, grid.buses
    injection = -buses.load.astype(complex)
    np.add.at(injection, generators.bus, generators.power)
    generating = np.isin(np.arange(grid.bus_count), generators.bus)
    reference = _references(grid, generating)
    regulated = reference | (generating & (buses.kind != BusKind.LOAD))
    setpoint = np.abs(buses.voltage)
    usable = generators.setpoint > 0
    setpoint[generators.bus[usable]] = generators.setpoint[usable]

    admittance, injection = grid.bus_admittance() / grid.typical_power, injection / grid.typical_power
    # From the angles of an unsolved case, phase shifts can lead to a solution that is half a turn off.
    a, b = buses.voltage[grid.branches.ends].T
    across = np.angle(a / (b * grid.branches.tap))[grid.branches.in_service]
    worst = 0
    for flat in (False, True) if (np.abs(across) < np.pi / 2).all() else (True, False):
        magnitude = np.where(regulated, setpoint, 1 if flat else np.abs(buses.voltage))
        angle = (
            _dc_angles(grid, injection.real * grid.typical_power, reference)
            if flat
            else np.angle(buses.voltage)
        )
        with np.errstate(all="ignore"):
            voltage, mismatch = _newton(admittance, injection, magnitude, angle, reference, regulated)
        if not mismatch.any() and np.abs(voltage).min() > _COLLAPSED_PU:
            return voltage
        worst = int(mismatch.argmax() if mismatch.any() else np.abs(voltage).argmin())
    cause = f"the power flow has no solution; it is furthest from one at bus {buses.number[worst]}"
    raise InputError("the case", cause, "Check its loads and generation, or export a solved case.")


def _references(grid: Grid, generating: Bools) -> Bools:
    """The case's reference buses, and in an island without one, its largest generator."""
    island = grid.islands()
    output = np.bincount(grid.generators.bus, np.abs(grid.generators.power), grid.bus_count)
    marked = grid.buses.kind == BusKind.REFERENCE
    reference = marked & generating
    reference[best_of_each(island, generating, marked, output)] = True
    return reference


def _dc_angles(grid: Grid, power: Floats, reference: Bools) -> Floats:
    """A start that knows of the transformers' phase shifts."""
    # The surplus of generation is the losses, which arise everywhere and not at the reference.
    island, demand = grid.islands(), np.maximum(-power, 0)
    losses = np.clip(np.bincount(island, power) / np.maximum(np.bincount(island, demand), 1e-9), 0, 0.1)
    return dc_power_flow(grid, power - losses[island] * demand, reference, np.angle(grid.buses.voltage))


def dc_power_flow(grid: Grid, power: Floats, reference: Bools, angle: Floats) -> Floats:
    """The angles of the lossless linear model. The reference buses keep theirs from `angle`."""
    branches = take_rows(grid.branches, grid.branches.in_service)
    incidence = sparse_rows(np.tile([1.0, -1.0], len(branches.ends)), branches.ends, grid.bus_count)
    weighted = incidence.T @ sp.diags_array(1 / np.abs(branches.impedance))
    angle, free = np.where(reference, angle, 0.0), np.flatnonzero(~reference)
    known = power + weighted @ (np.angle(branches.tap) - incidence @ angle)
    if len(free):
        angle[free] = splu(sp.csc_array(weighted @ incidence)[free][:, free]).solve(known[free])
    return angle


def _newton(
    admittance: sp.csr_array,
    injection: Complexes,
    magnitude: Floats,
    angle: Floats,
    reference: Bools,
    regulated: Bools,
) -> tuple[Complexes, Floats]:
    """The voltages reached, and each bus's mismatch beyond the tolerance."""
    count = len(angle)
    unknown = np.flatnonzero(~np.r_[reference, regulated])  # among (angles, magnitudes), and among (P, Q)
    # Round-off in the power of a bus grows with its admittances.
    tolerance = np.tile(_TOLERANCE_PU + 1e-14 * abs(admittance).sum(axis=1), 2)[unknown]

    def evaluate(state: Floats) -> tuple[Complexes, Floats]:
        voltage = state[count:] * np.exp(1j * state[:count])
        error = injected_power(admittance, voltage) - injection
        return voltage, np.r_[error.real, error.imag][unknown]

    state = np.r_[angle, magnitude]
    voltage, error = evaluate(state)
    for _ in range(_MAX_ITERATIONS):
        if (np.abs(error) < tolerance).all():
            break
        try:
            step = splu(sp.csc_array(power_jacobian(admittance, voltage)[unknown][:, unknown])).solve(-error)
        except RuntimeError:  # singular
            break
        for length in 0.5 ** np.arange(8):
            trial = state.copy()
            trial[unknown] += length * step
            trial_voltage, trial_error = evaluate(trial)
            if np.linalg.norm(trial_error) < np.linalg.norm(error):
                state, voltage, error = trial, trial_voltage, trial_error
                break
        else:
            break
    excess = np.where(np.abs(error) < tolerance, 0, np.nan_to_num(np.abs(error), nan=np.inf))
    return voltage, np.bincount(unknown % count, excess, count).astype(float)
