"""What to expect of an estimator that infers: which buses PMUs measure, how well, and where more would help.

This is a covariance analysis of one frame before any calibration, linearised at the case's power flow. The
unknowns are each voltage's relative size and angle, and each branch's errors of R, X and B. What limits a
phasor is its instrument transformer; white noise counts only where the system file declares it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from grid_math.least_squares import GainMatrix
from grid_math.power_equations import end_currents_by_errors, sparse_rows
from topology.channels import Channel, channels_by_bus
from topology.feeders import unmetered_share
from topology.grid import Bools, BusKind, Complexes, Floats, Grid
from topology.nodes import node_rows, on_nodes
from topology.observability import described_buses, observable_buses
from topology.power_flow import solve_power_flow
from topology.system import System
from user_files.errors import InputError

NEXT_PMUS = 5
_CANDIDATES = 150
_CHANNEL_BUSES = 3_000_000  # the candidates' channels times the buses, which the time follows
_WORTHLESS_PU = 0.1  # a deviation that says nothing
_FINEST_PU = 1e-6  # no row is trusted beyond this voltage, so that the factor keeps its digits
_SET_POINT_PU = 0.01
# Shares of the grid's typical power.
_CURRENT_NOISE, _STATION_SERVICE, _IDLE_LOAD, _SCADA_FLOOR = 1e-3, 1e-3, 1e-2, 1e-2
# A typical meter, and the grid's drift between its scans.
_SCADA_VOLTAGE_PU, _SCADA_POWER_SHARE = 0.0035, 0.025


@dataclass(frozen=True)
class BusOutlook:
    bus: int
    area: str
    measured: bool
    vm_std: float | None  # None where nothing determines it, as in an island with no PMU
    va_std_deg: float | None
    name: str


@dataclass(frozen=True)
class NextStep:
    """One more PMU, on top of those before it in the list."""

    bus: int
    newly_measured_buses: list[int]
    rms_std: float | None


@dataclass(frozen=True)
class Outlook:
    """The fields are keys of `check`'s JSON. RMS deviations are per unit, of each part of a voltage."""

    measured_buses: list[int]
    inferred_buses: list[int]
    scada_areas: list[str]  # those that name a source: the figures take them to be metered throughout
    rms_std: float | None
    measured_rms_std: float | None
    inferred_rms_std: float | None
    rms_std_with_scada: float | None  # if every area were
    buses: list[BusOutlook]
    next_pmus: list[NextStep]


def outlook(system: System) -> Outlook:
    nodes = on_nodes(system)
    node, described = node_rows(nodes.grid, system.buses), described_buses(system)
    rows = _Rows(nodes)
    has_source = np.array([area.scada is not None for area in system.spec.area])
    covariance = _Covariance(rows, has_source[nodes.area_of_bus])
    with_scada = covariance if has_source.all() else _Covariance(rows, np.ones(len(nodes.buses), bool))
    variance, measured = covariance.variance[node], measured_buses(system)
    island = system.grid.islands()
    counted = described & np.isin(island, island[measured]) & (variance.max(axis=1) < _WORTHLESS_PU**2)

    steps, channels, before = [], list[Channel](), measured
    for bus in _best_pmus(nodes, rows, covariance):
        channels += rows.channels_at[bus]
        after = measured_buses(system, channels)
        gained = sorted(system.buses[after & ~before & described].tolist())
        steps.append(NextStep(bus, gained, _rms(covariance.variance_with_added[node][counted])))
        before = after
    vm_std, va_std_deg = np.sqrt(variance[:, 0]), np.degrees(np.sqrt(variance[:, 1]) / rows.size[node])
    return Outlook(
        measured_buses=sorted(system.buses[described & measured].tolist()),
        inferred_buses=sorted(system.buses[described & ~measured].tolist()),
        scada_areas=[area.name for area in system.spec.area if area.scada],
        rms_std=_rms(variance[counted]),
        measured_rms_std=_rms(variance[counted & measured]),
        inferred_rms_std=_rms(variance[counted & ~measured]),
        rms_std_with_scada=_rms(with_scada.variance[node][counted]),
        buses=[
            BusOutlook(
                int(system.buses[row]),
                system.area_names[system.area_of_bus[row]],
                bool(measured[row]),
                float(vm_std[row]) if counted[row] else None,
                float(va_std_deg[row]) if counted[row] else None,
                system.grid.buses.name[row],
            )
            for row in np.flatnonzero(described)
        ],
        next_pmus=steps,
    )


def _rms(variance: Floats) -> float | None:
    return float(np.sqrt(variance.mean())) if variance.size else None


def measured_buses(system: System, further: Sequence[Channel] = ()) -> Bools:
    """Those that phasors give, with the zero injections and the feeders."""
    nodes, channels = on_nodes(system), [*system.channels, *further]
    balanced = [*nodes.spec.zero_injection, *(channel.bus for channel in channels if channel.feeder)]
    positions = np.array([nodes.grid.position[bus] for bus in balanced if bus in nodes.grid.position], int)
    measured = observable_buses(nodes.grid, channels, zero_injection=np.unique(positions))
    return measured[node_rows(nodes.grid, system.buses)]


class _Rows:
    """Jacobians, with each row over its deviation. A branch's errors are in units of their own deviations."""

    def __init__(self, system: System) -> None:
        self.system, grid = system, system.grid
        self.channels_at = channels_by_bus(grid)
        self._voltage = voltage = _operating_point(grid)
        self.size = np.abs(voltage)
        count, ends = grid.bus_count, grid.branches.ends
        self.width = 2 * count + 3 * len(ends)
        self._by_voltage = sparse_rows(
            np.outer(voltage, [1, 1j]), np.arange(2 * count).reshape(-1, 2), self.width
        )

        self._end_bus, flowing = ends.ravel(), grid.end_currents()
        self._current = flowing @ voltage
        self._by_current = flowing @ self._by_voltage + self._by_errors()
        summing = sparse_rows(np.ones((ends.size, 1)), self._end_bus[:, None], count).T
        self._injected = summing @ self._current + grid.buses.shunt * voltage
        self._by_injected = summing @ self._by_current + sp.diags_array(grid.buses.shunt) @ self._by_voltage
        self._by_phasor = sp.vstack([self._by_voltage, self._by_current], "csr")
        self._phasor_size = np.r_[self.size, np.abs(self._current)]

    def phasors(self, channels: Sequence[Channel]) -> sp.csr_array:
        system, grid = self.system, self.system.grid
        channels = [channel for channel in channels if not channel.feeder]
        places = [
            grid.position[c.bus] if c.is_voltage else grid.bus_count + _end(*grid.branch_end[c.branch_end])
            for c in channels
        ]
        usual_noise = np.array([0 if c.is_voltage else _CURRENT_NOISE * grid.typical_power for c in channels])
        noise = np.where(np.isnan(declared := system.declared_noise(channels)), usual_noise, declared)
        sigma = np.hypot(system.transformer_share(channels) * self._phasor_size[places], noise)
        return self._weighted(self._by_phasor[places], sigma, sigma)

    def case(self) -> sp.csr_array:
        """Its loads, dispatch and set points, its zero injections, and the branches' nameplates."""
        system, grid = self.system, self.system.grid
        buses, generators, count = grid.buses, grid.generators, grid.bus_count
        size = np.hypot(np.abs(buses.load), np.bincount(generators.bus, generators.power.real, count))
        sigma = system.spec.uncertainty.load * size + _IDLE_LOAD * grid.typical_power
        regulated = np.isin(np.arange(count), generators.bus) & (buses.kind != BusKind.LOAD)
        active = np.where(buses.kind == BusKind.REFERENCE, np.inf, sigma)
        reactive = np.where(regulated, np.inf, sigma)

        known = np.where(np.isin(system.buses, system.spec.zero_injection), 0, np.inf)
        for pmu in system.pmus:
            if feeders := [channel for channel in pmu.channels if channel.feeder]:
                share = np.hypot(system.transformer_share(feeders).max(), unmetered_share(grid, pmu))
                known[grid.position[pmu.bus]] = share * size[grid.position[pmu.bus]]
        known += _STATION_SERVICE * grid.typical_power
        foreign = np.where(described_buses(system), 0, np.inf)
        active, reactive = (np.minimum(part, known) + foreign for part in (active, reactive))
        return sp.vstack(
            [
                self._weighted(self._injections(), active, reactive),
                self._magnitudes(np.where(regulated, _SET_POINT_PU, np.inf)),
            ]
        )

    def scada(self, metered: Bools) -> sp.csr_array:
        """At these buses: the voltage, the injection, and the flow into each branch."""
        grid = self.system.grid
        has_station = (
            metered & described_buses(self.system) & ~np.isin(grid.buses.number, list(grid.internal))
        )
        absent = np.where(has_station, 0, np.inf)
        flows = self._powers(self._end_bus, self._current, self._by_current)
        sizes = np.abs(np.r_[self._injected, self._current])
        sigma = _SCADA_POWER_SHARE * sizes + _SCADA_FLOOR * grid.typical_power
        sigma += np.r_[absent, absent[self._end_bus]]
        powers = self._weighted(sp.vstack([self._injections(), flows], "csr"), sigma, sigma)
        return sp.vstack([powers, self._magnitudes(_SCADA_VOLTAGE_PU + absent)])

    def _by_errors(self) -> sp.csr_array:
        """(branch ends, unknowns): how each current moves with its branch's R, X and B."""
        branches, declared = self.system.grid.branches, self.system.spec.uncertainty
        shares = np.outer(branches.in_service, [declared.resistance, declared.reactance, declared.charging])
        at_ends = self._voltage[branches.ends]
        moves = end_currents_by_errors(branches.impedance, branches.charging, branches.tap, at_ends, shares)
        return sp.hstack([sp.csr_array((moves.shape[0], 2 * len(self.size))), moves], "csr")

    def _injections(self) -> sp.csr_array:
        return self._powers(np.arange(len(self.size)), self._injected, self._by_injected)

    def _powers(self, bus: np.ndarray, current: Complexes, by_current: sp.csr_array) -> sp.csr_array:
        """Of S = V conj(I)."""
        by_voltage = sp.diags_array(current.conj()) @ self._by_voltage[bus]
        return by_voltage + sp.diags_array(self._voltage[bus]) @ by_current.conj()

    def _magnitudes(self, sigma: Floats) -> sp.csr_array:
        along = sp.diags_array(self._voltage.conj() / self.size) @ self._by_voltage
        return self._weighted(along, sigma, np.full(len(sigma), np.inf))

    def _weighted(self, rows: sp.csr_array, real_sigma: Floats, imaginary_sigma: Floats) -> sp.csr_array:
        parts, sigma = sp.vstack([rows.real, rows.imag], "csr"), np.r_[real_sigma, imaginary_sigma]
        finest = _FINEST_PU * np.maximum(np.sqrt(parts.multiply(parts).sum(axis=1)), _FINEST_PU)
        return (sp.diags_array(1 / np.maximum(sigma, finest)) @ parts).tocsr()[np.isfinite(sigma)]


def _end(branch: int, end: int) -> int:
    return 2 * branch + end


def _operating_point(grid: Grid) -> Complexes:
    try:
        return solve_power_flow(grid)
    except InputError:
        return grid.buses.voltage


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A further PMU, with the solves that it needs done once."""

    rows: sp.csr_array  # A
    voltage_spread: Floats  # the voltages' rows of G⁻¹ Aᵀ
    fitted: Floats  # A G⁻¹ Aᵀ


class _Covariance:
    """Σ = G⁻¹, less U Uᵀ for the PMUs that have been added. `variance` is (buses, 2): along and across."""

    def __init__(self, rows: _Rows, metered: Bools) -> None:
        jacobian = sp.vstack([rows.phasors(rows.system.channels), rows.case(), rows.scada(metered)], "csr")
        jacobian.sum_duplicates()
        gain = GainMatrix(jacobian)
        # The damping is the branches' prior, and holds at 1 pu a voltage that nothing determines.
        self._factor = gain.factor(jacobian, np.ones(jacobian.shape[0]), damping=1.0)
        self._size, self._taken = rows.size, np.zeros((rows.width, 0))
        self.variance = self.variance_with_added = self._of_buses(gain.variances()[0])

    def candidate(self, rows: sp.csr_array) -> _Candidate:
        spread = self._spread(rows)
        return _Candidate(rows, spread[: 2 * len(self._size)].copy(), rows @ spread)

    def saving(self, candidate: _Candidate) -> Floats:
        """What it would take off `variance_with_added`."""
        reduction = self._reduction(candidate, candidate.voltage_spread)
        return self._of_buses(np.einsum("ij,ij->i", reduction, reduction))

    def add(self, candidate: _Candidate) -> None:
        self.variance_with_added = np.maximum(self.variance_with_added - self.saving(candidate), 0)
        self._taken = np.c_[self._taken, self._reduction(candidate, self._spread(candidate.rows))]

    def _spread(self, rows: sp.csr_array) -> Floats:
        return np.column_stack([self._factor.solve(row) for row in rows.toarray()])

    def _reduction(self, candidate: _Candidate, spread: Floats) -> Floats:
        """Woodbury's U, with U Uᵀ = Σ Aᵀ (I + A Σ Aᵀ)⁻¹ A Σ, for as many variables as `spread` has."""
        shared = candidate.rows @ self._taken
        values, vectors = np.linalg.eigh(candidate.fitted - shared @ shared.T)
        spread = spread - self._taken[: len(spread)] @ shared.T
        return spread @ (vectors / np.sqrt(1 + np.maximum(values, 0)))

    def _of_buses(self, variance: Floats) -> Floats:
        return variance[: 2 * len(self._size)].reshape(-1, 2) * self._size[:, None] ** 2


def _best_pmus(system: System, rows: _Rows, covariance: _Covariance) -> Iterator[int]:
    """Each in turn takes most off the total variance, and is added to `covariance` before it is yielded."""
    grid, described = system.grid, described_buses(system)
    free = described & ~np.isin(system.buses, [*grid.internal, *(pmu.bus for pmu in system.pmus)])
    own, closed = covariance.variance.sum(axis=1), grid.branches.ends[grid.branches.in_service]
    promise = own + np.bincount(closed.ravel(), own[closed[:, ::-1].ravel()], grid.bus_count)
    channels = 1 + np.bincount(closed.ravel(), minlength=grid.bus_count)
    # The neighbours' errors are largely shared, so their sum overrates a bus with many branches.
    ranked = np.argsort(-promise / np.sqrt(channels), kind="stable")
    ranked = ranked[free[ranked]][:_CANDIDATES]
    affordable = (channels[ranked].cumsum() * grid.bus_count <= _CHANNEL_BUSES).sum()
    buses = sorted(system.buses[ranked[: max(affordable, NEXT_PMUS)]].tolist())
    candidates = {bus: covariance.candidate(rows.phasors(rows.channels_at[bus])) for bus in buses}
    for _ in range(min(NEXT_PMUS, len(buses))):
        best = max(candidates, key=lambda bus: covariance.saving(candidates[bus])[described].sum())
        covariance.add(candidates.pop(best))
        yield best
