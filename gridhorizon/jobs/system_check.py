"""The work of `gridhorizon check`: a system's assessment, as text or JSON."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

from gridhorizon.commands.progress import progress_bar
from gridhorizon.jobs.method_choice import find_method, method_name
from topology.loading import load_system
from topology.observability import require_observable
from topology.planning.assessment import Assessment, assess
from user_files.errors import listing

JSON_FORMAT = 1
_ALL_BUSES_UP_TO = 30
_WORST_BUSES = 10


def check_system(name_or_path: str, *, as_json: bool) -> None:
    with progress_bar("Checking", None):
        system = load_system(name_or_path)
        method = find_method(method_name(system, None))
        found = assess(system)
    if method.infers and not found.observable:
        note = f"Method {method.name} infers the buses that no PMU sees, from SCADA and the case's loads."
        found = replace(found, warnings=[*found.warnings, note])
    if as_json:
        print(json.dumps({"format": JSON_FORMAT, **asdict(found)}, indent=2), flush=True)
    else:
        sections = (_overview, _observability, _critical, _accuracy, _next_pmus, _warnings)
        print("\n\n".join(text for section in sections if (text := "\n".join(section(found)))), flush=True)
    if not method.infers:
        require_observable(system, system.whole, locally=False)


def _table(*rows: Sequence[object]) -> Iterator[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _buses(numbers: Sequence[int], most: int = 30) -> str:
    return f"{'bus' if len(numbers) == 1 else 'buses'} {listing(numbers, most)}"


def _overview(found: Assessment) -> Iterator[str]:
    yield (
        f"The file is valid. Buses: {found.bus_count}, branches: {found.branch_count}, "
        f"PMUs: {found.pmu_count}, phasors: {found.channel_count}."
    )
    yield ""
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
    buses = [bus for bus in found.buses if bus.vm_std is not None]
    if len(buses) > _ALL_BUSES_UP_TO:
        buses = sorted(buses, key=lambda bus: -(bus.vm_std or 0))[:_WORST_BUSES]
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


def _warnings(found: Assessment) -> Iterator[str]:
    return (f"Note: {warning}" for warning in found.warnings)
