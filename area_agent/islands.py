"""The islands that an area sees, and their frequencies, from any method's estimates.

An area knows only its own buses and the far ends of its tie lines, so an opening seldom proves a split:
its two sides may still be joined through the neighbours. What proves one is a part with no closed way out
of the area, or voltages that turn at different speeds. The second also shows a cut that nothing measures.

Two islands may both be held at the nominal frequency. So they have rejoined only when they keep in step
after a line has closed, or else for much longer.
"""

import math
from collections import Counter
from collections.abc import Collection

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from area_agent.report import Report
from state_estimators.common.frequency import reported_offset_hz
from state_estimators.protocol import Event, EventKind, Quality
from topology.grid import Bools, Floats, Ints, components
from topology.system import Area, System
from user_files.errors import listing

_LOOKS_PER_S = 10
_APART_HZ = 0.02  # 7° a second, more than a swing keeps up between two buses of an area
_IN_STEP_HZ = 0.004
_CUT_OFF_S = 0.5  # how long each finding must last
_SLIPPING_S = 2.0  # longer than the second over which a step of angle shows as a frequency
_IN_STEP_S = 30.0
_LIVE_PU, _KNOWN_PU = 0.3, 0.05  # a voltage that has an angle: its least size, and its largest deviation


class IslandWatch:
    """Its arrays run over the area's own buses, then the far ends of its tie lines."""

    def __init__(self, system: System, area: Area) -> None:
        self._area, self._nominal_hz = area, system.frequency
        grid = area.grid
        self._stride, self._looked = max(1, system.rate // _LOOKS_PER_S), -1
        looks = max(1, round(system.rate / self._stride))
        self._hertz_per_rad = system.rate / self._stride / looks / math.tau
        self._turns = np.full((looks, grid.bus_count), np.nan)  # between looks, over the last second
        self._voltage = np.full(grid.bus_count, np.nan, complex)
        self._pmu_bus = np.array([grid.position[pmu.bus] for pmu in area.pmus], np.int64)
        self._conducting = self._stayed_closed = grid.branches.in_service
        self._label = self._part = self._parts(self._conducting)
        self._pending: tuple[object, float] | None = None  # a kind of change, and since when it has shown
        self._set(self._label)
        self.hertz = (math.nan,) * len(self._own_islands)  # of each island with an own bus, largest first

    def check(self, report: Report, hertz: Floats | None, heard: Collection[str]) -> tuple[Event, ...]:
        """Call it for every frame; it looks at ten a second. `hertz` are the PMUs' readings."""
        if (look := report.frame // self._stride) == self._looked:
            return ()
        known = self._known(report, heard)
        voltage = np.where(known, report.local_voltage, np.nan)
        self._turns[look % len(self._turns)] = np.angle(voltage * self._voltage.conj())
        if look != self._looked + 1:
            self._turns[:] = np.nan
        self._voltage, self._looked = voltage, look
        offsets = self._turns.sum(axis=0) * self._hertz_per_rad
        if (conducting := report.conducting).tobytes() != self._conducting.tobytes():
            self._conducting, self._part = conducting, self._parts(conducting)
            self._stayed_closed = self._stayed_closed & conducting

        change = 0
        is_whole = not (self._label.any() or self._part[known].any())
        if is_whole and not np.fmax.reduce(offsets) - np.fmin.reduce(offsets) > _APART_HZ:
            self._pending = None
        else:
            change = self._review(report.time, known, offsets)
        self.hertz = tuple([self._hertz_of(buses & known, hertz, offsets) for buses in self._own_islands])
        if not change:
            return ()
        kind = EventKind.ISLAND_SPLIT if change > 0 else EventKind.ISLAND_REJOINED
        return (Event(kind, self._area.name, self._in_words(known, hertz, offsets)),)

    def take_over(self, old: "IslandWatch") -> None:
        """From one for an earlier model: a split stands, if the buses are the same."""
        if np.array_equal(old._area.grid.buses.number, self._area.grid.buses.number):
            self._set(old._label)
            self._looked, self._turns, self._voltage = old._looked, old._turns, old._voltage
            self.hertz = (math.nan,) * len(self._own_islands)

    def _known(self, report: Report, heard: Collection[str]) -> Bools:
        own = self._area.own_count
        known = np.abs(report.local_voltage) > _LIVE_PU
        known[:own] &= report.quality <= Quality.DEGRADED
        known[own:] &= report.far_std is not None and report.far_std < _KNOWN_PU
        for border in self._area.borders:
            if border.neighbour not in heard:
                known[border.far] = False
        return known

    def _parts(self, conducting: Bools) -> Ints:
        """What these branches join for certain, or perhaps through the neighbours. The largest part is 0."""
        grid, own = self._area.grid, self._area.own_count
        label = components(own + 1, np.minimum(grid.branches.ends[conducting], own))
        return _by_size(label[np.minimum(np.arange(grid.bus_count), own)])

    def _review(self, time: float, known: Bools, offsets: Floats) -> int:
        """Take up other islands once they have lasted. Returns by how many their number has grown."""
        cut = np.where(known, self._label * len(known) + self._part, -1)
        is_cut_off = len(np.unique(cut[known])) > len(np.unique(self._label[known]))
        groups = cut if is_cut_off else self._groups(known, offsets)
        seen = groups >= 0
        pairs = set(zip(self._label[seen].tolist(), groups[seen].tolist(), strict=True))
        before, now = len({old for old, _ in pairs}), len({new for _, new in pairs})
        if len(pairs) == before == now:
            self._pending = None
            return 0
        change = int(np.sign(now - before))
        if self._pending is None or self._pending[0] != (change, is_cut_off):
            self._pending = (change, is_cut_off), time
        lasting_s = _CUT_OFF_S if is_cut_off else _SLIPPING_S
        if change < 0 and not (self._conducting & ~self._stayed_closed).any():
            lasting_s = _IN_STEP_S
        if time - self._pending[1] + 1e-3 < lasting_s:  # time stamps are rounded
            return 0
        self._set(self._spread(groups))
        self._pending = None
        if change:
            self._stayed_closed = self._conducting
        return now - before

    def _groups(self, known: Bools, offsets: Floats) -> Ints:
        """Which buses seem to be on one island now; -1 for those that cannot tell."""
        groups, count = np.full(len(known), -1), 0
        for part in np.unique(self._part[known]):
            inside, cells = known & (self._part == part), []
            for label in np.unique(self._label[inside]):
                buses = np.flatnonzero(inside & (self._label == label))
                if len(timed := buses[np.isfinite(offsets[buses])]):
                    timed = timed[np.argsort(offsets[timed])]
                    cells += np.split(timed, np.flatnonzero(np.diff(offsets[timed]) > _APART_HZ) + 1)
                else:
                    groups[buses] = count = count + 1
            last_hz = -np.inf
            for mean_hz, place in sorted((offsets[cell].mean(), k) for k, cell in enumerate(cells)):
                count += mean_hz - last_hz > _IN_STEP_HZ
                groups[cells[place]], last_hz = count, mean_hz
        return groups

    def _spread(self, groups: Ints) -> Ints:
        """A bus that cannot tell goes with the nearest that can, or else with most of its old island."""
        seen, label = groups >= 0, groups.max() + 1 + self._label
        start, end = self._area.grid.branches.ends[self._conducting].T.astype(np.int32)
        graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(len(label),) * 2)
        sources = np.flatnonzero(seen)
        nearest = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)[2]
        for old in np.unique(self._label[seen]):
            buses = self._label == old
            most = Counter(groups[buses & seen].tolist()).most_common(1)[0][0]
            label[buses] = np.where(nearest >= 0, groups[np.maximum(nearest, 0)], most)[buses]
        return label

    def _set(self, label: Ints) -> None:
        own = self._area.own_count
        self._label = _by_size(label, own)
        count = int(self._label[:own].max()) + 1
        self._own_islands = [self._label == island for island in range(count)]
        self.island = self._label[:own] if count > 1 else None  # of each own bus

    def _hertz_of(self, buses: Bools, hertz: Floats | None, offsets: Floats) -> float:
        """By the PMUs at these buses, or else by how their voltages have turned in the last second."""
        offset = None if hertz is None else reported_offset_hz(hertz[buses[self._pmu_bus]], self._nominal_hz)
        if offset is None:
            timed = offsets[buses & np.isfinite(offsets)]
            offset = float(timed.sum()) / len(timed) if len(timed) else math.nan
        return self._nominal_hz + offset

    def _in_words(self, known: Bools, hertz: Floats | None, offsets: Floats) -> str:
        grid, own, words = self._area.grid, self._area.own_count, []
        for island in np.unique(self._label[known]):
            buses = (self._label == island) & known
            is_own = buses[:own].any()
            numbers = grid.buses.number[:own][buses[:own]] if is_own else grid.buses.number[buses]
            name = f"{'' if is_own else 'neighbouring '}{'buses' if len(numbers) > 1 else 'bus'}"
            frequency = self._hertz_of(buses, hertz, offsets)
            speed = f" at {frequency:.3f} Hz" if math.isfinite(frequency) else ""
            words.append(f"{name} {listing(numbers)}{speed}")
        return "; ".join(words)


def _by_size(label: Ints, counted: int | None = None) -> Ints:
    """Labels from 0, in the order of how many of the first `counted` have each."""
    dense = np.unique(label, return_inverse=True)[1]
    sizes = np.bincount(dense[:counted], minlength=dense.max() + 1)
    return np.argsort(np.argsort(-sizes, kind="stable"))[dense]
