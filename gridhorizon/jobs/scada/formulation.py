"""From a grid and its measurements to the arrays of the estimation problem."""

import numpy as np
import scipy.sparse as sp

from grid_math.graphs import best_of_each
from grid_math.observability import undetermined
from scada_stream.measurements import AT_BUS, Kind, Measurements
from state_estimators.scada.model import PolarModel, Problem, Reading
from topology.grid import BusKind, Complexes, Floats, Grid, Ints
from topology.power_flow import dc_power_flow
from user_files.errors import InputError, listing

_READING = np.array(  # by Kind
    [Reading.MAGNITUDE, Reading.ANGLE, Reading.POWER, Reading.POWER, Reading.MAGNITUDE, Reading.PART]
)


def formulate(grid: Grid, measurements: Measurements) -> tuple[Problem, Complexes]:
    """The problem, and the factor by which each row turns the voltage or current that it watches.

    The angle of a current has no derivative at a flat start, where next to none flows. So a current
    phasor enters as its parts along and across the measured direction, which are linear in the voltages.
    """
    m = measurements
    reading, value, sigma = _READING[m.kind], m.value.copy(), m.sigma.copy()
    turn = np.where(m.kind == Kind.Q, 1j, 1)

    angle_of, size_of = m.partners(Kind.IM, Kind.IA), m.partners(Kind.IA, Kind.IM)
    along, across = np.flatnonzero(angle_of >= 0), np.flatnonzero(size_of >= 0)
    angle, size = angle_of[along], size_of[across]
    reading[along], turn[along] = Reading.PART, np.exp(-1j * m.value[angle])
    sigma[along] = np.hypot(m.sigma[along], m.value[along] * m.sigma[angle] ** 2)
    turn[across], value[across] = -1j * np.exp(-1j * m.value[across]), 0
    sigma[across] = m.sigma[across] * np.hypot(m.value[size], m.sigma[size])

    phasors = sp.csr_array(sp.diags_array(turn) @ _watched(grid, m))
    free = np.setdiff1d(np.arange(2 * grid.bus_count), reference_buses(grid, m))
    return Problem(PolarModel(phasors, reading, m.bus), value, sigma, free), turn


def _watched(grid: Grid, m: Measurements) -> sp.csr_array:
    """(rows, buses): the voltage, injected current or branch current of each meter."""
    count = grid.bus_count
    every = sp.vstack([sp.eye_array(count, format="csr"), grid.bus_admittance(), grid.end_currents()], "csr")
    at_bus = m.bus + count * ~m.of(Kind.VM, Kind.VA)
    return every[np.where(m.branch == AT_BUS, at_bus, 2 * (count + m.branch) + m.ends(grid))]


def _island_references(grid: Grid) -> Ints:
    """For each island, the case's reference bus, or failing that its largest generator."""
    output = np.bincount(grid.generators.bus, np.abs(grid.generators.power), grid.bus_count)
    return best_of_each(grid.islands(), grid.buses.kind == BusKind.REFERENCE, output)


def reference_buses(grid: Grid, m: Measurements) -> Ints:
    """The buses that keep the case's angle: one in each island where no angle is measured."""
    return np.delete(_island_references(grid), grid.islands()[m.bus[m.kind == Kind.VA]])


def flat_start(grid: Grid, m: Measurements) -> Floats:
    """1 pu and no flow: the angles follow the phase shifts, turned to the reference or to the phasors."""
    island, references = grid.islands(), _island_references(grid)
    angle = none = np.zeros(grid.bus_count)
    if np.angle(grid.branches.tap).any():
        angle = dc_power_flow(grid, none, np.isin(np.arange(grid.bus_count), references), none)
    rotation = np.angle(grid.buses.voltage[references])
    measured = m.kind == Kind.VA
    offsets, islands = np.exp(1j * (m.value[measured] - angle[m.bus[measured]])), island[m.bus[measured]]
    for label in np.unique(islands):
        rotation[label] = np.angle(offsets[islands == label].sum())
    return np.r_[angle + rotation[island], np.ones(grid.bus_count)]


def require_observable(grid: Grid, m: Measurements, place: str) -> None:
    """Raise InputError, naming the buses, unless every angle and magnitude is determined."""
    ends, closed = grid.branches.ends, grid.branches.in_service
    on_closed = np.append(closed, False)[m.branch]

    def blind(power: Kind, anchors: Ints) -> list[int]:
        flows = ends[m.branch[m.of(power, Kind.IA) & on_closed]]
        injections = m.bus[m.of(power, Kind.IA) & (m.branch == AT_BUS)]
        return grid.buses.number[
            undetermined(grid.bus_count, ends[closed], flows, injections, anchors)
        ].tolist()

    angles = blind(Kind.P, np.r_[reference_buses(grid, m), m.bus[m.kind == Kind.VA]])
    magnitudes = blind(Kind.Q, m.bus[m.kind == Kind.VM])
    if not angles and not magnitudes:
        return
    parts = [("voltage", angles)] if angles == magnitudes else [("angle", angles), ("magnitude", magnitudes)]
    named = ", or ".join(
        f"the {what} at {'bus' if len(buses) == 1 else 'buses'} {listing(buses, most=40)}"
        for what, buses in parts
        if buses
    )
    cure = (
        "Angles need `p` at those buses or on their branches; magnitudes need `q` there, and a `vm` in "
        "every island. A forecast with a wide sigma will do, and so will 0 at a bus with no injection."
    )
    raise InputError(place, f"the grid is not observable: nothing determines {named}", cure)
