"""The grid as its areas last described it. Messages and the time go in, JSON documents come out.

Off nominal frequency all angles turn together, so they can be compared only within one frame. The
state is therefore that of the latest frame that the most areas have finished, not each area's newest.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from coordinator_free_net.messages import EstimateMessage, EventNote, StatusMessage
from gridhorizon.dashboard.area_view import QUANTITIES, AreaView
from gridhorizon.dashboard.diagram import API_FORMAT
from gridhorizon.dashboard.event_log import MOST_EVENTS, EventLog
from gridhorizon.dashboard.history import History, frame_stride
from pmu_stream.sample import frame_number
from state_estimators.protocol import QUALITY_NAMES, Quality
from topology.grid import Complexes, Floats, Ints
from topology.system import System

_QUALITY_NAMES = np.array([*QUALITY_NAMES, "stale"])
_LARGEST_VALUE = 1e6


class Picture:
    """Use it from one thread. `now` is a monotonic clock's."""

    def __init__(self, system: System, now: float) -> None:
        self._system = system
        self._stride = frame_stride(system.rate, system.grid.bus_count)
        self._areas = {area.name: AreaView(area, system.rate, self._stride, now) for area in system.areas}
        self._events = EventLog()
        self._truth: History | None = None
        self._centralized = False
        self._mourned: set[str] = set()
        self._last_frame: int | None = None

    def take(self, message: EstimateMessage | StatusMessage, now: float) -> None:
        if message.sender != self._system.area_names[0]:
            self._centralized = False
        if isinstance(message, EstimateMessage):
            self._take_estimate(message, now)
            return
        for view in self._spoken_for(message.sender):
            view.take_status(message, now)
        for note in message.recent_events[-MOST_EVENTS:]:
            if not self._events.knows(message.sender, note):
                self._take_event(message.sender, note, now - max(0, (message.frame_time or 0) - note.time))

    def take_truth(self, frame: int, voltage: Complexes) -> None:
        self._truth = self._truth or History((2, len(voltage)), self._system.rate, self._stride)
        self._truth.put(frame, np.array([np.abs(voltage), np.angle(voltage, deg=True)]))

    def look_around(self, refusals: Mapping[str, str], now: float) -> None:
        """Note which areas cannot be heard, and which have died or come back."""
        for name, view in self._areas.items():
            view.refusal = refusals.get(name)
            condition = view.condition(now)
            if view.newest is None:
                continue
            if condition == "dead" and name not in self._mourned:
                self._mourned.add(name)
                self._events.add(name, EventNote(view.newest / self._system.rate, "area_dead", name, ""), now)
            elif condition == "live" and name in self._mourned:
                self._mourned.remove(name)
                self._events.add(name, EventNote(view.newest / self._system.rate, "area_back", name, ""), now)

    def state(self, now: float) -> dict[str, Any]:
        system, common = self._system, self._common_frame(now)
        values = np.full((len(QUANTITIES), system.grid.bus_count), np.nan)
        areas, opened = [], set()
        for view in self._areas.values():
            frame = None
            if view.condition(now) == "live" and view.newest is not None:
                frame = common if common is not None and common in view.recent else view.newest
                values[:, view.bus_rows] = view.recent[frame]
                opened |= view.open_branches
            areas.append(view.describe(now) | {"time": self._time_of(frame)})
        return {
            "format": API_FORMAT,
            "time": self._time_of(common),
            "areas": areas,
            "buses": {"number": system.buses.tolist(), **_columns(values)},
            "open_branches": [system.grid.end_names[branch][0] for branch in sorted(opened)],
            "events": self._events.newest_first(),
        }

    def last_minute(self, bus: int, reference: int, now: float) -> dict[str, Any]:
        """One bus's values, with angles against those of `reference` in the same frames."""
        (view, own), (reference_view, theirs) = self._find(bus), self._find(reference)
        end = view.newest if view.condition(now) == "live" else self._common_frame(now) or self._last_frame
        frames = view.history.minute_to(end or 0)[: None if end is not None else 0]
        values, against = view.history.read(frames, own), reference_view.history.read(frames, theirs)
        values[1] = _wrapped(values[1] - against[1])
        values[3] = np.hypot(values[3], against[3]) * (bus != reference)
        answer = {"format": API_FORMAT, "bus": bus, "reference": reference}
        columns = {"time": _listed(frames / self._system.rate), **_columns(values)}
        if self._truth:
            position = self._system.grid.position
            true, true_against = (self._truth.read(frames, position[number]) for number in (bus, reference))
            columns["true_vm_pu"] = _listed(true[0])
            columns["true_va_deg"] = _listed(_wrapped(true[1] - true_against[1]))
        return {**answer, **columns}

    def _spoken_for(self, sender: str) -> list[AreaView]:
        return list(self._areas.values()) if self._centralized else [self._areas[sender]]

    def _take_estimate(self, message: EstimateMessage, now: float) -> None:
        """An area is believed about its own buses and branches, and no others."""
        system = self._system
        if message.sender == system.area_names[0]:
            # A centralized method stands at the first area's address, and has no neighbours.
            status = self._areas[message.sender].status
            has_all = len(message.buses) == len(system.buses)
            self._centralized = bool(has_all and status and not status.neighbours)
        values = np.array([getattr(message, name) for name in QUANTITIES]).clip(
            -_LARGEST_VALUE, _LARGEST_VALUE
        )
        ends = system.grid.branch_end
        opened = {ends[name][0] for name in message.open_branches if name in ends}
        self._last_frame = frame_number(message.time, system.rate)
        for view in self._spoken_for(message.sender):
            own = _picked(values, message.buses, system.buses[view.bus_rows])
            view.take_frame(self._last_frame, own, opened, now)
        for note in message.events[-MOST_EVENTS:]:
            self._take_event(message.sender, note, now)

    def _take_event(self, sender: str, note: EventNote, happened_at: float) -> None:
        self._events.add(sender, note, happened_at)
        for view in self._spoken_for(sender):
            view.take_event(note)

    def _common_frame(self, now: float) -> int | None:
        live = (view for view in self._areas.values() if view.condition(now) == "live")
        holders = Counter(frame for view in live for frame in view.recent)
        return max(holders, key=lambda frame: (holders[frame], frame), default=None)

    def _find(self, bus: int) -> tuple[AreaView, int]:
        row = self._system.grid.position[bus]
        view = self._areas[self._system.area_names[self._system.area_of_bus[row]]]
        return view, int(np.searchsorted(view.bus_rows, row))

    def _time_of(self, frame: int | None) -> float | None:
        return None if frame is None else round(frame / self._system.rate, 6)


def _picked(values: Floats, buses: Ints, wanted: Ints) -> Floats:
    """The columns of `values` for the wanted buses; NaN for those that it lacks."""
    if np.array_equal(buses, wanted):
        return values
    picked = np.full((len(values), len(wanted)), np.nan)
    _, here, there = np.intersect1d(wanted, buses, return_indices=True)
    picked[:, here] = values[:, there]
    return picked


def _wrapped(angle_deg: Floats) -> Floats:
    return (angle_deg + 180) % 360 - 180


def _listed(values: Floats) -> list[float | None]:
    return np.where(np.isnan(values), np.array(None), values.round(6)).tolist()


def _columns(values: Floats) -> dict[str, list[Any]]:
    quality = _QUALITY_NAMES[np.nan_to_num(values[-1], nan=len(Quality)).astype(int)]
    return {**dict(zip(QUANTITIES[:-1], map(_listed, values[:-1]), strict=True)), "quality": quality.tolist()}
