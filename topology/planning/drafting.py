"""A first system file for a grid: its areas, its PMUs and its zero injections."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from topology.grid import BusKind, Grid, Ints, components
from topology.loading import system_from_spec
from topology.observability import unobservable_buses
from topology.planning.partition import partition
from topology.planning.placement import Placement, place_pmus
from topology.system import Pmu, System
from topology.system_file.spec import MAX_AREAS, AreaSpec, PmuSpec, SystemSpec
from user_files.errors import InputError, listing


@dataclass(frozen=True)
class Draft:
    system: System
    placement: Placement


def draft_system(
    grid: Grid,
    case: str,
    *,
    area_count: int | None,
    existing: Sequence[Pmu] = (),
    redundant: bool = False,
    new_pmus: bool = True,
    frequency: int = 60,
    rate: int = 30,
) -> Draft:
    """`case` is the path to write into the file. No `area_count` means the case's own areas."""
    if area_count is None:
        area_numbers, area_of_bus = _case_areas(grid, case)
    else:
        area_numbers = list(range(1, area_count + 1))
        area_of_bus = partition(grid, area_count, _bundles(grid, existing, area_count, case))
    placement = Placement([], is_minimal=True, short=[])
    if new_pmus:
        placement = place_pmus(grid, area_of_bus, existing, redundant=redundant)
    pmus = [pmu.spec for pmu in existing] + [
        PmuSpec(bus=bus, proposed=True) for bus in sorted(placement.buses)
    ]
    areas = [
        AreaSpec(name=f"A{number}", buses=sorted(grid.buses.number[area_of_bus == area].tolist()))
        for area, number in enumerate(area_numbers)
    ]
    fed = {pmu.bus for pmu in existing if any(channel.feeder for channel in pmu.channels)}
    idle = [bus for bus in zero_injection_buses(grid) if bus not in fed]
    keys = {"case": case, "frequency": frequency, "rate": rate, "zero_injection": idle}
    system = system_from_spec(
        SystemSpec.model_validate({**keys, "area": areas, "pmu": pmus}), grid, Path(case)
    )
    for area in (*system.areas, system.whole) if new_pmus else ():
        if len(blind := unobservable_buses(system, area, locally=True)):
            cause = f"no further PMU can make these buses observable within their area: {listing(blind)}"
            cure = "Give the existing PMUs there a voltage channel, use fewer areas, or give --no-new-pmus."
            raise InputError(case, cause, cure)
    return Draft(system, placement)


def zero_injection_buses(grid: Grid) -> list[int]:
    """The buses with nothing but branches and fixed shunts, in service or not."""
    empty = (grid.buses.load == 0) & (grid.buses.kind == BusKind.LOAD)
    empty[grid.generators.bus] = False
    return sorted(set(grid.buses.number[empty].tolist()) - grid.injecting)


def _case_areas(grid: Grid, case: str) -> tuple[list[int], Ints]:
    area = grid.buses.area.copy()
    inner, outer = _internal_links(grid).T
    area[inner] = area[outer]
    numbers, area_of_bus = np.unique(area, return_inverse=True)
    if len(numbers) > MAX_AREAS:
        cause = f"the case has {len(numbers):,} areas, and the limit is {MAX_AREAS:,}"
        raise InputError(case, cause, "Give --areas a number.")
    return numbers.tolist(), area_of_bus


def _one_each(pairs: Ints) -> Ints:
    return pairs[np.unique(pairs[:, 0], return_index=True)[1]]


def _internal_links(grid: Grid) -> Ints:
    """A bus that cannot hold a PMU, such as a star point, goes with a neighbour that can."""
    closed = grid.branches.ends[grid.branches.in_service]
    pairs = np.r_[closed[:, ::-1], closed]
    internal = np.isin(grid.buses.number, list(grid.internal))
    return _one_each(pairs[internal[pairs[:, 0]] & ~internal[pairs[:, 1]]])


def _bundles(grid: Grid, existing: Sequence[Pmu], area_count: int, case: str) -> Ints:
    """Groups of buses to keep in one area. A bus stays with its node, and with a PMU that sees it."""
    ends = (grid.branch_end[c.branch_end] for pmu in existing for c in pmu.channels if c.is_on_branch)
    seen = [grid.branches.ends[b, [1 - end, end]] for b, end in ends if grid.branches.in_service[b]]
    pairs = np.array(seen, np.int64).reshape(-1, 2)
    pairs = pairs[~np.isin(grid.buses.number[pairs[:, 0]], [pmu.bus for pmu in existing])]
    internal = _internal_links(grid)
    ties = grid.branches.ends[grid.branches.is_tie & grid.branches.in_service]
    for links in (np.r_[_one_each(np.r_[pairs, internal]), ties], np.r_[internal, ties], internal):
        bundles = components(grid.bus_count, links)
        if bundles.max() + 1 >= area_count:
            return bundles
    cause = f"{area_count} areas are more than the case's {bundles.max() + 1} buses"
    raise InputError(case, cause, "Ask for fewer with --areas.")
