"""The whole grid in one frame, and what follows from it: islands, frequencies and interchange."""

from dataclasses import dataclass

import numpy as np

from area_agent.limits.flows import FLOW_STD, P_FROM
from gridhorizon.dashboard.documents import (
    ANGLE,
    QUALITY,
    Document,
    bus_columns,
    flow_columns,
    listed,
    power_digits,
    wrapped,
)
from state_estimators.protocol import Quality
from topology.grid import Bools, Floats, Ints, components
from topology.system import System

TURN_S = 0.2  # frequency is how far the angles have turned in this long
LONGEST_TURN_S = 0.51  # beyond it, an offset of 1 Hz could be taken for its opposite
_WITH_AN_ANGLE = (Quality.OK, Quality.DEGRADED, Quality.INFERRED)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """NaN is what nobody has told."""

    values: Floats  # (quantities, buses)
    offset_hz: Floats  # (buses,) from the nominal frequency
    flows: Floats  # (flow quantities, branches)
    opened: Bools  # said to be open
    joins: Bools  # the branches whose ends are on one island, for all that is known


def offset_hz(other: Floats, values: Floats, seconds: float) -> Floats:
    """For each bus, from its values and those of `seconds` before."""
    if not 0 < abs(seconds) <= LONGEST_TURN_S:
        return np.full(values.shape[1], np.nan)
    usable = np.isin(other[QUALITY], _WITH_AN_ANGLE) & np.isin(values[QUALITY], _WITH_AN_ANGLE)
    return np.where(usable, wrapped(values[ANGLE] - other[ANGLE]) / 360 / seconds, np.nan)


def describe_snapshot(system: System, snapshot: Snapshot, areas: list[Document]) -> Document:
    """The state's keys that are about the grid. `areas` is what else is known of each."""
    grid, island = system.grid, _islands(system, snapshot)
    hz = system.frequency + snapshot.offset_hz
    sizes = np.bincount(island[island >= 0])
    # Of the islands that the case has as one, all but the largest are cut off.
    in_case = np.zeros(len(sizes), np.int64)
    in_case[island[island >= 0]] = grid.islands()[island >= 0]
    cut_off = ~np.isin(np.arange(len(sizes)), np.unique(in_case, return_index=True)[1])
    islands = zip(sizes.tolist(), _medians(hz, island, len(sizes)), cut_off.tolist(), strict=True)
    # An area that is split has the frequency of its largest part.
    parts = np.zeros((len(areas), len(sizes) + 1), np.int64)
    np.add.at(parts, (system.area_of_bus[island >= 0], island[island >= 0]), 1)
    in_largest = island == parts.argmax(axis=1)[system.area_of_bus]
    area_hz = _medians(hz, np.where(in_largest, system.area_of_bus, -1), len(areas))
    interchange, export_mw = _interchange(system, snapshot.flows)
    return {
        "areas": [
            area | {"frequency_hz": frequency, "export_mw": export}
            for area, frequency, export in zip(areas, area_hz, export_mw, strict=True)
        ],
        "buses": {
            "number": system.buses.tolist(),
            **bus_columns(snapshot.values),
            "island": np.where(island < 0, np.array(None), island).tolist(),
        },
        "branches": flow_columns(grid, snapshot.flows),
        "open_branches": [grid.end_names[branch][0] for branch in np.flatnonzero(snapshot.opened)],
        "islands": [dict(zip(("buses", "frequency_hz", "cut_off"), row, strict=True)) for row in islands],
        "interchange": interchange,
    }


def _islands(system: System, snapshot: Snapshot) -> Ints:
    """Each bus's island, numbered from the largest down; -1 for a dead bus."""
    branches, is_dead = system.grid.branches, snapshot.values[QUALITY] == Quality.DEAD
    label = components(len(is_dead), branches.ends[snapshot.joins & ~is_dead[branches.ends].any(axis=1)])
    rank = np.argsort(np.argsort(-np.bincount(label, ~is_dead), kind="stable"))
    return np.where(is_dead, -1, rank[label])


def _medians(values: Floats, group: Ints, count: int) -> list[float | None]:
    known = np.isfinite(values) & (group >= 0)
    ordered = np.r_[values[known][np.lexsort((values[known], group[known]))], np.nan]
    sizes = np.bincount(group[known], minlength=count)
    return listed(ordered[np.where(sizes > 0, np.cumsum(sizes) - (sizes + 1) // 2, -1)], 4)


def _interchange(system: System, flows: Floats) -> tuple[list[Document], list[float | None]]:
    """Between each two areas, and each area's net export. A tie line counts as metered at its from end."""
    count, names, digits = len(system.area_names), system.area_names, power_digits(system.grid)
    start, end = system.area_of_bus[system.grid.branches.ends].T
    ties = np.flatnonzero(start != end)
    start, end, power = start[ties], end[ties], flows[P_FROM, ties]
    pairs, pair = np.unique(np.minimum(start, end) * count + np.maximum(start, end), return_inverse=True)
    mw = listed(_sums(pair, np.where(start < end, power, -power)), digits)
    std_mw = listed(np.sqrt(_sums(pair, flows[FLOW_STD, ties] ** 2)), digits)
    between = [
        {"from": names[key // count], "to": names[key % count], "mw": value, "std_mw": std}
        for key, value, std in zip(pairs.tolist(), mw, std_mw, strict=True)
    ]
    return between, listed(_sums(start, power, count) - _sums(end, power, count), digits)


def _sums(group: Ints, values: Floats, count: int = 0) -> Floats:
    return np.bincount(group, values, count).astype(float)
