"""The work of `gridhorizon check`: a system's assessment, as text or JSON."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from math import hypot, radians

from gridhorizon.commands.progress import progress_bar
from gridhorizon.jobs.method_choice import find_method, method_name
from gridhorizon.jobs.running_cost import BUSY_CORE, AreaCost, area_costs
from state_estimators.methods import Method
from topology.loading import load_system
from topology.observability import require_observable
from topology.planning.assessment import Assessment, BusFindings, assess
from topology.planning.outlook import BusOutlook, Outlook, outlook
from topology.system import System
from user_files.errors import listing

JSON_FORMAT = 1
_ALL_BUSES_UP_TO = 30
_WORST_BUSES = _LARGEST_AREAS = 10


def check_system(name_or_path: str, *, method: str | None, as_json: bool) -> None:
    with progress_bar("Checking", None):
        system = load_system(name_or_path)
        found, expected, costs = examine(system, find_method(method_name(system, method)))
    if as_json:
        document = {"format": JSON_FORMAT, **asdict(found), "hybrid": expected and asdict(expected)}
        print(json.dumps(document | {"costs": list(map(asdict, costs))}, indent=2), flush=True)
    else:
        print(report(found, expected, costs), flush=True)
    if not expected:
        require_observable(system, system.whole, locally=False)


def examine(system: System, method: Method) -> tuple[Assessment, Outlook | None, list[AreaCost]]:
    """The outlook is for a method that infers."""
    return assess(system), outlook(system) if method.infers else None, area_costs(system, method)


def report(found: Assessment, expected: Outlook | None, costs: Sequence[AreaCost]) -> str:
    sections = [_counts(found), *(_of_hybrid(found, expected) if expected else _of_others(found))]
    sections.append(_costs(costs))
    sections.append(f"Note: {warning}" for warning in found.warnings)
    return "\n\n".join(filter(None, map("\n".join, sections)))


def _of_others(found: Assessment) -> list[Iterator[str]]:
    return [section(found) for section in (_areas, _observability, _critical, _accuracy, _next_pmus)]


def _of_hybrid(found: Assessment, expected: Outlook) -> list[Iterator[str]]:
    return [
        _measured_areas(found, expected),
        _coverage(found, expected),
        _critical(found),
        _field_accuracy(found, expected),
        _next_steps(expected),
    ]


def _table(*rows: Sequence[object]) -> Iterator[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _buses(numbers: Sequence[int], most: int = 30) -> str:
    return f"{'bus' if len(numbers) == 1 else 'buses'} {listing(numbers, most)}"


def _counts(found: Assessment) -> Iterator[str]:
    yield (
        f"The file is valid. Buses: {found.bus_count}, branches: {found.branch_count}, "
        f"PMUs: {found.pmu_count}, phasors: {found.channel_count}."
    )


def _costs(costs: Sequence[AreaCost]) -> Iterator[str]:
    method = costs[0].method
    shown = sorted(costs, key=lambda cost: -cost.csv_gb_a_day)[:_LARGEST_AREAS]
    which = "each area" if len(shown) == len(costs) else "the largest areas (--json lists all)"
    yield f"Rough cost of {which}, live with {method}:"
    yield from _table(
        ("Area", "Of a core", "Memory, MB", "Estimates a day: CSV, GB", "Parquet, GB"),
        *(
            (
                cost.area,
                f"{cost.core_share:.0%}" if cost.core_share else "",
                f"{round(cost.memory_mb, -1):,.0f}" if cost.memory_mb else "",
                *(f"{size:,.1f}" for size in (cost.csv_gb_a_day, cost.parquet_gb_a_day)),
            )
            for cost in costs
            if cost in shown
        ),
    )
    if method == "hybrid":
        yield "The slow loop of a large area takes up to half a core more, at low priority."
    cure = "Divide them." if method == "hybrid" else "Choose method hybrid, or divide them."
    if refused := [cost.area for cost in costs if cost.is_too_large]:
        yield f"TOO LARGE for {method}, which will refuse them: areas {listing(refused)}. {cure}"
    if slow := [c.area for c in costs if not c.is_too_large and (c.core_share or 0) > BUSY_CORE]:
        yield f"Unlikely to keep up live: areas {listing(slow)}. {cure}"


def _areas(found: Assessment) -> Iterator[str]:
    yield from _table(
        ("Area", "Buses", "PMUs", "Tie lines", "Observable", "Neighbours"),
        *(
            (
                *(area.name, area.bus_count, area.pmu_count, area.tie_line_count),
                "NO" if not area.observable else "by itself" if area.locally_observable else "with help",
                listing(area.neighbours, 8),
            )
            for area in found.areas
        ),
    )


def _observability(found: Assessment) -> Iterator[str]:
    if found.observable:
        yield "Every bus is observable."
    else:
        yield f"NOT OBSERVABLE: {_buses(found.unobservable_buses)}."
    if found.zero_injection_dependent_buses:
        yield f"Observable only through zero injections: {_buses(found.zero_injection_dependent_buses)}."
    for area in found.areas:
        if not area.locally_observable:
            yield f"The PMUs of area {area.name} alone miss {_buses(area.locally_unobservable_buses)}."
    if found.missing_pmus:
        yield f"For every method to run, add PMUs at {_buses(found.missing_pmus)}."


def _critical(found: Assessment) -> Iterator[str]:
    if channels := [critical.channel for critical in found.critical_measurements]:
        yield f"Critical measurements, which no other checks ({len(channels)}): {listing(channels, 20)}."
    else:
        yield "No measurement is critical."
    if found.critical_pmus:
        worst = sorted(found.critical_pmus, key=lambda pmu: -len(pmu.buses))[:5]
        share = f"{len(found.critical_pmus)} of {found.pmu_count}"
        yield f"PMUs whose loss leaves buses unmeasured: {share}. The worst:"
        yield from _table(("PMU at", "Buses lost"), *((pmu.bus, listing(pmu.buses)) for pmu in worst))
    elif found.pmu_count:
        yield "Any one PMU can be lost."


def _accuracy(found: Assessment) -> Iterator[str]:
    if found.rms_std is None:
        return
    yield f"Expected deviation from one frame by least squares: {found.rms_std:.5f} pu RMS."
    yield from _deviations(found.buses)


def _deviations(all_buses: Sequence[BusFindings | BusOutlook]) -> Iterator[str]:
    buses = [bus for bus in all_buses if bus.vm_std is not None]
    if len(buses) > _ALL_BUSES_UP_TO:
        buses = sorted(buses, key=lambda bus: -hypot(bus.vm_std or 0, radians(bus.va_std_deg or 0)))[
            :_WORST_BUSES
        ]
        yield "The least accurate buses (--json lists all):"
    yield from _table(
        ("Bus", "Area", "Magnitude, pu", "Angle, deg", "Name" if any(bus.name for bus in buses) else ""),
        *((bus.bus, bus.area, f"{bus.vm_std:.5f}", f"{bus.va_std_deg:.3f}", bus.name) for bus in buses),
    )


def _next_pmus(found: Assessment) -> Iterator[str]:
    if not found.next_pmus:
        return
    yield "Where one more PMU helps most:"
    rows: list[tuple[object, str]] = [("Bus", "Effect")]
    for pmu in found.next_pmus:
        if pmu.newly_observable_buses:
            rows.append((pmu.bus, f"makes {_buses(pmu.newly_observable_buses, 12)} observable"))
        elif pmu.rms_std and found.rms_std:
            rows.append(
                (pmu.bus, f"lowers the RMS deviation by {100 * (1 - pmu.rms_std / found.rms_std):.2g}%")
            )
    yield from _table(*rows)


def _measured_areas(found: Assessment, expected: Outlook) -> Iterator[str]:
    counts = Counter((bus.area, bus.measured) for bus in expected.buses)
    yield from _table(
        ("Area", "Buses", "PMUs", "Measured", "Inferred", "SCADA", "Tie lines", "Neighbours"),
        *(
            (
                *(
                    area.name,
                    area.bus_count,
                    area.pmu_count,
                    counts[area.name, True],
                    counts[area.name, False],
                ),
                "live" if area.name in expected.scada_areas else "none",
                *(area.tie_line_count, listing(area.neighbours, 8)),
            )
            for area in found.areas
        ),
    )


def _coverage(found: Assessment, expected: Outlook) -> Iterator[str]:
    if not expected.inferred_buses:
        yield from _observability(found)
        return
    if expected.measured_buses:
        yield f"Measured by PMUs: {_buses(expected.measured_buses)}."
    lost = {bus.bus for bus in expected.buses if bus.vm_std is None}
    if inferred := [bus for bus in expected.inferred_buses if bus not in lost]:
        yield f"Inferred from SCADA and the case's loads: {_buses(inferred)}."
    if lost:
        yield f"NOT OBSERVABLE, with no PMU near enough in the same island: {_buses(sorted(lost))}."
    if found.missing_pmus:
        yield f"For every method to run, add PMUs at {_buses(found.missing_pmus)}."


def _field_accuracy(found: Assessment, expected: Outlook) -> Iterator[str]:
    if expected.rms_std is None:
        return
    yield f"Expected deviation of hybrid, before it has calibrated: {expected.rms_std:.4f} pu RMS."
    if expected.measured_rms_std and expected.inferred_rms_std:
        measured, inferred = expected.measured_rms_std, expected.inferred_rms_std
        yield f"That is {measured:.4f} at measured buses and {inferred:.4f} at inferred ones."
    if len(expected.scada_areas) < len(found.areas):
        yield f"With SCADA in every area, it is {expected.rms_std_with_scada:.4f}."
    yield from _deviations(expected.buses)


def _next_steps(expected: Outlook) -> Iterator[str]:
    if not expected.next_pmus:
        return
    yield "Where the next PMUs help most, each on top of those above it:"
    yield from _table(
        ("Bus", "Deviation, pu", "Newly measured"),
        *(
            (step.bus, f"{step.rms_std:.5f}" if step.rms_std else "", listing(step.newly_measured_buses, 12))
            for step in expected.next_pmus
        ),
    )
