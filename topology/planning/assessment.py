"""What `gridhorizon check` finds out about a system. The fields are the keys of its JSON."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import topology
from topology.channels import Channel, channels_by_bus
from topology.grid import Bools, Floats, Ints, components
from topology.nodes import node_rows, on_nodes
from topology.observability import described_buses, observable_buses, unobservable_buses
from topology.planning.accuracy import Accuracy
from topology.planning.critical import Dependence
from topology.stored_solution import unbalanced_buses
from topology.system import Area, System
from user_files.errors import listing

_SUGGESTIONS = 5


@dataclass(frozen=True)
class AreaFindings:
    name: str
    bus_count: int
    pmu_count: int
    tie_line_count: int
    neighbours: list[str]
    observable: bool  # with the neighbours' PMUs and the zero injections
    unobservable_buses: list[int]
    locally_observable: bool  # from its own PMUs
    locally_unobservable_buses: list[int]


@dataclass(frozen=True)
class BusFindings:
    bus: int
    area: str
    vm_std: float | None
    va_std_deg: float | None
    name: str


@dataclass(frozen=True)
class CriticalChannel:
    channel: str
    buses: list[int]  # unobservable without it


@dataclass(frozen=True)
class CriticalPmu:
    bus: int
    buses: list[int]


@dataclass(frozen=True)
class NextPmu:
    bus: int
    newly_observable_buses: list[int]
    rms_std: float | None  # with it, over the buses that are observable now


@dataclass(frozen=True)
class Assessment:
    bus_count: int
    branch_count: int
    pmu_count: int
    channel_count: int
    observable: bool
    unobservable_buses: list[int]
    zero_injection_dependent_buses: list[int]
    areas: list[AreaFindings]
    missing_pmus: list[int]  # the fewest that would make every area locally observable
    critical_measurements: list[CriticalChannel]
    critical_pmus: list[CriticalPmu]
    rms_std: float | None
    buses: list[BusFindings]
    next_pmus: list[NextPmu]
    warnings: list[str]


def assess(system: System) -> Assessment:
    described = described_buses(system)
    areas = [_area_findings(system, area) for area in system.areas if described[area.bus_rows[0]]]
    blind = sorted(bus for area in areas for bus in area.unobservable_buses)
    # Buses that ties join count as one, as they do for the estimators.
    nodes = on_nodes(system)
    node = node_rows(nodes.grid, system.buses)
    by_pmus = observable_buses(nodes.grid, system.channels)
    # Most methods do not use zero injections, so the figures count them only where they are needed.
    balanced = np.flatnonzero(np.isin(nodes.buses, nodes.spec.zero_injection) & ~by_pmus.all())
    seen = observable_buses(nodes.grid, system.channels, zero_injection=balanced)
    accuracy = Accuracy(nodes, seen, balanced)
    dependence = Dependence(
        system.grid, [*system.channels, *_joints(system, nodes)], set(system.buses[by_pmus[node]].tolist())
    )
    return Assessment(
        bus_count=system.grid.bus_count,
        branch_count=len(system.grid.branches.ends),
        pmu_count=len(system.pmus),
        channel_count=len(system.channels),
        observable=not blind,
        unobservable_buses=blind,
        zero_injection_dependent_buses=sorted(system.buses[(seen & ~by_pmus)[node] & described].tolist()),
        areas=areas,
        missing_pmus=[] if not blind and all(a.locally_observable for a in areas) else _missing_pmus(nodes),
        critical_measurements=[
            CriticalChannel(c.name, lost)
            for c in system.channels
            if (lost := dependence.buses_lost_without([c]))
        ],
        critical_pmus=[
            CriticalPmu(pmu.bus, lost)
            for pmu in system.pmus
            if (lost := dependence.buses_lost_without(pmu.channels))
        ],
        rms_std=_rms(accuracy.variance[seen & described_buses(nodes)]),
        buses=_bus_findings(system, accuracy.variance[node], seen[node], described),
        next_pmus=_next_pmus(nodes, accuracy, seen, balanced),
        warnings=_warnings(system),
    )


def _joints(system: System, nodes: System) -> list[Channel]:
    """A closed branch within a node links two voltages as well as a measured current would."""
    inner = (name for name, _ in system.grid.end_names if name not in nodes.grid.branch_end)
    return [Channel(f"I{name}", int(name.partition("-")[0])) for name in inner]


def _rms(variance: Floats) -> float | None:
    return float(np.sqrt(variance.mean())) if len(variance) else None


def _area_findings(system: System, area: Area) -> AreaFindings:
    blind, locally_blind = (
        sorted(unobservable_buses(system, area, locally=locally).tolist()) for locally in (False, True)
    )
    return AreaFindings(
        name=area.name,
        bus_count=area.own_count,
        pmu_count=len(area.pmus),
        tie_line_count=sum(int(area.grid.branches.in_service[border.ties].sum()) for border in area.borders),
        neighbours=[border.neighbour for border in area.borders],
        observable=not blind,
        unobservable_buses=blind,
        locally_observable=not locally_blind,
        locally_unobservable_buses=locally_blind,
    )


def _missing_pmus(system: System) -> list[int]:
    from topology.planning.placement import place_pmus  # SciPy's optimizers are slow to import

    placed = place_pmus(system.grid, system.area_of_bus, system.pmus, redundant=False).buses
    return sorted(set(placed) & set(system.buses[described_buses(system)].tolist()))


def _bus_findings(system: System, variance: Floats, seen: Bools, described: Bools) -> list[BusFindings]:
    deviation = np.sqrt(variance)
    angle_deg = np.degrees(deviation / np.abs(system.grid.buses.voltage))
    return [
        BusFindings(
            int(system.buses[row]),
            system.area_names[system.area_of_bus[row]],
            float(deviation[row]) if seen[row] else None,
            float(angle_deg[row]) if seen[row] else None,
            system.grid.buses.name[row],
        )
        for row in np.flatnonzero(described)
    ]


def _next_pmus(system: System, accuracy: Accuracy, seen: Bools, balanced: Ints) -> list[NextPmu]:
    grid, described = system.grid, described_buses(system)
    free = described & ~np.isin(system.buses, [*grid.internal, *(pmu.bus for pmu in system.pmus)])
    # An unobservable bus has a huge variance, so the total puts observability before accuracy.
    outcomes = [
        (float(variance[described].sum()), bus, _rms(variance[seen & described]))
        for bus, variance in accuracy.variance_with_pmu(free)
    ]
    channels_at, suggestions = channels_by_bus(grid), []
    for _, bus, rms_std in sorted(outcomes)[:_SUGGESTIONS]:
        then = observable_buses(grid, [*system.channels, *channels_at[bus]], zero_injection=balanced)
        suggestions.append(NextPmu(bus, sorted(system.buses[then & ~seen & described].tolist()), rms_std))
    return sorted(suggestions, key=lambda suggestion: -len(suggestion.newly_observable_buses))


def _warnings(system: System) -> list[str]:
    grid, spec, warnings = system.grid, system.spec, []
    if spec.bundle is not None:
        warnings.append(f"This is the bundle of area {spec.bundle}: the figures count only its own PMUs.")
    elif (islands := grid.islands().max() + 1) > 1:
        warnings.append(f"The grid is in {islands} islands.")
    if proposed := sorted(pmu.bus for pmu in system.pmus if pmu.spec.proposed):
        warnings.append(f"These figures count on PMUs that are only proposed: at buses {listing(proposed)}.")
    if grid.isolated:
        warnings.append(f"Isolated in the case, and not estimated: buses {listing(sorted(grid.isolated))}.")
    if no_base := [pmu.bus for pmu in system.pmus if not grid.buses.base_kv[grid.position[pmu.bus]]]:
        warnings.append(
            f"PMUs that send volts need `base_kv`, which the case lacks at buses {listing(no_base)}."
        )
    if grid.ties:
        names = listing(grid.end_names[tie][0] for tie in grid.ties)
        warnings.append(f"Ties, which have no impedance: {names}.")
    # A bundle lacks what lies beyond its border, and a case that comes with the package is not the user's.
    is_own = spec.bundle is None and system.path.parent != Path(topology.__file__).with_name("systems")
    if is_own and (unbalanced := unbalanced_buses(grid)):
        places = listing((f"{grid.label(bus)} by {mva:.3g} MVA" for bus, mva in unbalanced.items()), 8)
        warnings.append(
            f"The case's stored voltages do not balance its loads on the grid as read: at bus {places}. "
            "If the case was saved solved, check the branches and shunts there."
        )
    if risky := sorted(grid.injecting.intersection(spec.zero_injection)):
        warnings.append(f"`zero_injection` lists buses with idle or switched equipment: {listing(risky)}.")
    if spec.bounds is not None:
        voltage, (left, right), (bottom, top) = grid.buses.voltage, spec.bounds.real, spec.bounds.imag
        outside = (voltage.real.clip(left, right) + 1j * voltage.imag.clip(bottom, top)) != voltage
        if outside.any():
            warnings.append(
                f"`bounds` exclude the case's own voltage at buses {listing(system.buses[outside])}."
            )
    closed = grid.branches.ends[grid.branches.in_service]
    piece = components(grid.bus_count, closed[np.equal(*system.area_of_bus[closed].T)])
    pieces = np.bincount(system.area_of_bus[np.unique(piece, return_index=True)[1]])
    if spec.bundle is None and (pieces > 1).any():
        names = listing(system.area_names[area] for area in np.flatnonzero(pieces > 1))
        warnings.append(f"Areas whose own branches do not connect all their buses: {names}.")
    return warnings
