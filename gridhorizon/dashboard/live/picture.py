"""The grid as its areas last described it. Messages and the time go in, JSON documents come out.

Off nominal frequency all angles turn together, so they can be compared only within one frame. The
state is therefore that of the latest frame that the most areas have finished, not each area's newest.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from area_agent.limits.flows import FLOW_QUANTITIES, P_FROM, branch_digest
from coordinator_free_net.messages import CalibrationNote, EstimateMessage, EventNote, StatusMessage
from gridhorizon.dashboard.calibration import describe_calibration
from gridhorizon.dashboard.documents import (
    API_FORMAT,
    LARGEST_VALUE,
    QUANTITIES,
    Document,
    branch_minute,
    bus_minute,
    listed,
    wrapped,
)
from gridhorizon.dashboard.event_log import MOST_EVENTS, EventLog
from gridhorizon.dashboard.faults import describe_alarms
from gridhorizon.dashboard.live.area_view import AreaFrame, AreaView
from gridhorizon.dashboard.live.history import History, frame_stride
from gridhorizon.dashboard.snapshot import Snapshot, describe_snapshot
from pmu_stream.sample import frame_number
from topology.grid import Complexes, Floats, Ints
from topology.system import System

_BUSES_A_BRANCH = 3  # for sharing out the histories' room


class Picture:
    """Use it from one thread. `now` is a monotonic clock's."""

    def __init__(self, system: System, now: float) -> None:
        self._system = system
        self._stride = frame_stride(system.rate, system.grid.bus_count)
        flow_stride = frame_stride(system.rate, _BUSES_A_BRANCH * max(1, len(system.grid.end_names)))
        self._areas = {a.name: AreaView(a, system.rate, self._stride, flow_stride, now) for a in system.areas}
        self._whole_digest = branch_digest(system.whole)
        self._calibrations: dict[str, CalibrationNote] = {}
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
        if message.calibration:
            self._calibrations[message.sender] = message.calibration
        for note in message.recent_events[-MOST_EVENTS:]:
            if not self._events.knows(message.sender, note):
                self._take_event(message.sender, note, now - max(0, (message.frame_time or 0) - note.time))

    def take_truth(self, frame: int, voltage: Complexes) -> None:
        self._truth = self._truth or History((2, len(voltage)), self._system.rate, self._stride)
        self._truth.put(frame, np.array([np.abs(voltage), np.angle(voltage, deg=True)]))

    def look_around(self, refusals: Mapping[str, str], now: float) -> None:
        """Note which areas cannot be heard, and which have stopped answering or come back."""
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

    def state(self, now: float) -> Document:
        common = self._common_frame(now)
        shown = {
            name: common if common is not None and common in view.recent else view.newest
            for name, view in self._areas.items()
            if view.condition(now) == "live" and view.newest is not None
        }
        alarms = {name: view.alarms() for name, view in self._areas.items()}
        areas = [
            view.describe(now) | {"time": self._time_of(shown.get(name)), "alarms": len(alarms[name])}
            for name, view in self._areas.items()
        ]
        return {
            "format": API_FORMAT,
            "time": self._time_of(common),
            **describe_snapshot(self._system, self._snapshot(shown), areas),
            **describe_alarms(alarms, set(shown)),
            "events": self._events.newest_first(),
        }

    def last_minute(self, bus: int, reference: int, now: float) -> Document:
        """One bus's values, with angles against those of `reference` in the same frames."""
        (view, own), (reference_view, theirs) = self._find(bus), self._find(reference)
        frames = self._minute(view, view.history, now)
        values, against = view.history.read(frames, own), reference_view.history.read(frames, theirs)
        answer = bus_minute(bus, reference, frames / self._system.rate, values, against)
        if self._truth:
            position = self._system.grid.position
            true, true_against = (self._truth.read(frames, position[number]) for number in (bus, reference))
            answer["true_vm_pu"] = listed(true[0])
            angle = wrapped(true[1] - true_against[1])
            answer["true_va_deg"] = listed(np.where(true[0] * true_against[0] > 0, angle, np.nan))
        return answer

    def branch_minute(self, branch: int, now: float) -> Document:
        """As its from bus's area gave it, or else the other end's."""
        system = self._system
        views = [self._find(bus)[0] for bus in system.buses[system.grid.branches.ends[branch]].tolist()]
        leader = views[views[0].condition(now) != "live"]
        frames = self._minute(leader, leader.flow_history, now)
        near, far = (v.flow_history.read(frames, int(np.searchsorted(v.branch_rows, branch))) for v in views)
        return branch_minute(
            system.grid, branch, frames / system.rate, np.where(np.isnan(near[P_FROM]), far, near)
        )

    def calibration(self) -> Document:
        return describe_calibration(self._calibrations)

    def _minute(self, view: AreaView, history: History, now: float) -> Ints:
        end = view.newest if view.condition(now) == "live" else self._common_frame(now) or self._last_frame
        return history.minute_to(end or 0)[: None if end is not None else 0]

    def _snapshot(self, shown: Mapping[str, int]) -> Snapshot:
        """A tie line is open if either area says so. Its flow is by its from bus's area, if that has it."""
        bus_count, branch_count = self._system.grid.bus_count, len(self._system.grid.end_names)
        values, offset_hz = np.full((len(QUANTITIES), bus_count), np.nan), np.full(bus_count, np.nan)
        flows = np.full((len(FLOW_QUANTITIES), branch_count), np.nan)
        opened, told = np.zeros((2, branch_count), bool)
        part = np.full(bus_count, np.nan)
        for name, number in shown.items():
            view = self._areas[name]
            frame, rows = view.recent[number], view.branch_rows
            values[:, view.bus_rows], offset_hz[view.bus_rows] = frame.values, view.offset_hz(number)
            opened[frame.opened], told[rows] = True, True
            if frame.islands is not None:
                part[view.bus_rows] = frame.islands[0]
            if frame.flows is not None:
                taken = (view.meters | np.isnan(flows[P_FROM, rows])) & np.isfinite(frame.flows[P_FROM])
                flows[:, rows[taken]] = frame.flows[:, taken]
        flows[:, opened] = np.where(np.isnan(flows[:, opened]), np.nan, 0)
        ends = self._system.grid.branches.ends.T
        parted = np.equal(*self._system.area_of_bus[ends]) & (np.abs(np.subtract(*part[ends])) > 0)
        joins = np.where(told, ~opened, self._system.grid.branches.in_service) & ~parted
        return Snapshot(values, offset_hz, flows, opened, joins)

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
        values = np.array([getattr(message, name) for name in QUANTITIES]).clip(-LARGEST_VALUE, LARGEST_VALUE)
        islands = None
        if message.island_hertz:
            island = np.zeros(len(message.buses), np.int64) if message.island is None else message.island
            islands = np.array([island, np.array(message.island_hertz)[island] - system.frequency])
        ends = system.grid.branch_end
        opened = [ends[name][0] for name in message.open_branches if name in ends]
        self._last_frame = frame_number(message.time, system.rate)
        for view in self._spoken_for(message.sender):
            own = _picked(values, message.buses, view.buses)
            on = None if islands is None else _picked(islands, message.buses, view.buses)
            view.take_frame(self._last_frame, AreaFrame(own, self._flows(message, view), opened, on), now)
        for note in message.events[-MOST_EVENTS:]:
            self._take_event(message.sender, note, now)

    def _flows(self, message: EstimateMessage, view: AreaView) -> Floats | None:
        """None unless the sender's case lists the same branches as ours."""
        if message.flows is None:
            return None
        told = message.flows_of, message.flows.shape[1]
        if told == (view.branch_digest, len(view.branch_rows)):
            return message.flows
        if told == (self._whole_digest, len(self._system.grid.end_names)):
            return message.flows[:, view.branch_rows]
        return None

    def _take_event(self, sender: str, note: EventNote, happened_at: float) -> None:
        self._events.add(sender, note, happened_at)
        for view in self._spoken_for(sender):
            view.faults.take(note)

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
