"""One pass over a stored run, which fills in the flows that no file gave and finds the limit alarms."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from area_agent.limits.alarms import LimitWatch
from area_agent.limits.flows import FLOW_STD, LOADING, P_FROM
from area_agent.report import Report
from coordinator_free_net.messages import AlarmNote, EventNote
from gridhorizon.dashboard.documents import MAGNITUDE, MAGNITUDE_STD, QUALITY
from gridhorizon.dashboard.review.store import FrameStore, Stored
from state_estimators.protocol import EventKind, Quality
from topology.grid import Bools
from topology.system import System

_SWITCHING = (EventKind.LINE_OPEN, EventKind.LINE_RECLOSED)


class PastLimits:
    def __init__(self, system: System, store: FrameStore, events: Sequence[EventNote]) -> None:
        """`events` are in the order of time."""
        self._grid = grid = system.grid
        self.events: list[EventNote] = []
        self.flows_from_case = False
        self._changes: list[tuple[int, tuple[AlarmNote, ...]]] = [(np.iinfo(np.int64).min, ())]
        watch, opened = LimitWatch(system, system.whole), ~grid.branches.in_service
        switching = [e for e in reversed(events) if e.kind in _SWITCHING and e.subject in grid.branch_end]
        for frame in store.frames().tolist():
            time = frame / system.rate
            while switching and switching[-1].time < time + 0.5 / system.rate:
                event = switching.pop()
                opened[grid.branch_end[event.subject][0]] = event.kind == EventKind.LINE_OPEN
            with store.changing(frame) as stored:
                report = self._report(frame, time, stored, opened)
                flows = watch.meter.flows(report)
                untold = np.isnan(stored.flows[P_FROM])
                self.flows_from_case |= bool(np.isfinite(flows[P_FROM, untold]).any())
                stored.flows[:, untold], stored.flows[FLOW_STD] = flows[:, untold], flows[FLOW_STD]
            if raised := watch.check(report, stored.flows):
                self.events += [EventNote(time, e.kind.value, e.subject, e.detail) for e in raised]
                self._changes.append((frame, watch.standing.worst))

    def standing(self, frame: int, stored: Stored) -> list[AlarmNote]:
        """With this frame's values, where it has them."""
        alarms = []
        for alarm in self._changes[bisect_right(self._changes, frame, key=lambda change: change[0]) - 1][1]:
            if alarm.kind == EventKind.OVERLOAD:
                branch = self._grid.branch_end[alarm.subject][0]
                value, std = stored.flows[[LOADING, FLOW_STD], branch]
                std *= 100 / (self._grid.base_mva * self._grid.branches.rating[branch])
            else:
                value, std = stored.values[
                    [MAGNITUDE, MAGNITUDE_STD], self._grid.position[int(alarm.subject)]
                ]
            alarms.append(
                replace(alarm, value=float(value), std=float(std)) if np.isfinite(value + std) else alarm
            )
        return alarms

    def _report(self, frame: int, time: float, stored: Stored, opened: Bools) -> Report:
        """Also settles which branches are open: by the flows' status, or else by the events and the case."""
        vm_pu, va_deg, vm_std, va_std_deg = np.nan_to_num(stored.values[:QUALITY])
        quality = np.nan_to_num(stored.values[QUALITY], nan=Quality.UNOBSERVABLE).astype(np.uint8)
        np.copyto(stored.opened, opened, where=np.isnan(stored.opened))
        closed = (stored.opened == 0) & (quality[self._grid.branches.ends] != Quality.DEAD).all(axis=1)
        voltage = vm_pu * np.exp(1j * np.radians(va_deg))
        return Report("all", frame, time, voltage, vm_std, va_std_deg, quality, closed, (), (), (), 0, None)
