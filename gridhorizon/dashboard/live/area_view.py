"""What has been heard of one area, and how long ago."""

import math
from typing import Literal, NamedTuple

import numpy as np

from area_agent.limits.flows import FLOW_QUANTITIES, branch_digest
from coordinator_free_net.messages import AlarmNote, StatusMessage
from gridhorizon.dashboard.documents import QUANTITIES, Document
from gridhorizon.dashboard.event_log import plain
from gridhorizon.dashboard.faults import Faults
from gridhorizon.dashboard.live.history import History
from gridhorizon.dashboard.snapshot import TURN_S, offset_hz
from topology.grid import Floats
from topology.system import Area

DEAD_AFTER_S = 1.25  # five status messages
_MOST_TROUBLES = 10

Condition = Literal["waiting", "live", "no_frames", "dead", "refused"]


class AreaFrame(NamedTuple):
    values: Floats  # (quantities, own buses)
    flows: Floats | None  # (flow quantities, the area's branches)
    opened: list[int]  # among the system's branches
    islands: Floats | None  # (2, own buses): which of the area's islands, and its offset in Hz


class AreaView:
    def __init__(self, area: Area, rate: int, bus_stride: int, flow_stride: int, now: float) -> None:
        self.name, self.buses, self.bus_rows = area.name, area.buses, area.bus_rows
        self.branch_rows, self.branch_digest = area.branch_rows, branch_digest(area)
        self.meters = area.grid.branches.ends[:, 0] < area.own_count  # it has the branch's from bus
        self.history = History((len(QUANTITIES), area.own_count), rate, bus_stride)
        self.flow_history = History((len(FLOW_QUANTITIES), len(area.branch_rows)), rate, flow_stride)
        self.recent: dict[int, AreaFrame] = {}  # the last second
        self.newest: int | None = None
        self.status: StatusMessage | None = None
        self.refusal: str | None = None
        self.faults = Faults(area)
        self._branch_rows = set(area.branch_rows.tolist())
        self._neighbours = [border.neighbour for border in area.borders]
        self._rate, self._started_at = rate, now
        self._heard_at = self._frame_at = -math.inf

    def take_frame(self, frame: int, told: AreaFrame, now: float) -> None:
        self._heard_at = now
        if frame == self.newest:
            return  # a repeat is no news
        if self.newest is not None and not 0 < frame - self.newest <= self._rate:
            self.recent.clear()
        self.newest, self._frame_at = frame, now
        opened = [branch for branch in told.opened if branch in self._branch_rows]
        self.recent[frame] = told._replace(opened=opened)
        while (oldest := next(iter(self.recent))) < frame - self._rate:
            del self.recent[oldest]
        self.history.put(frame, told.values)
        if told.flows is not None:
            self.flow_history.put(frame, told.flows)

    def take_status(self, status: StatusMessage, now: float) -> None:
        if self.status and (status.frames < self.status.frames or self.condition(now) == "dead"):
            self.faults.clear()
        self.status, self._heard_at = status, now

    def condition(self, now: float) -> Condition:
        if now - self._heard_at <= DEAD_AFTER_S:
            return "live" if now - self._frame_at <= max(DEAD_AFTER_S, 2.5 / self._rate) else "no_frames"
        if self.refusal:
            return "refused"
        return "waiting" if now - self._started_at <= DEAD_AFTER_S else "dead"

    def offset_hz(self, frame: int) -> Floats:
        """Of each own bus, in one of the recent frames: as the area gave it, or else by its angles."""
        if (islands := self.recent[frame].islands) is not None and np.isfinite(islands[1]).any():
            return np.asarray(islands[1])
        wanted = frame - max(1, round(TURN_S * self._rate))
        earlier = next(other for other in self.recent if other >= wanted)
        if 2 * (frame - earlier) < frame - wanted:
            return np.full(len(self.bus_rows), np.nan)
        seconds = (frame - earlier) / self._rate
        return offset_hz(self.recent[earlier].values, self.recent[frame].values, seconds)

    def alarms(self) -> list[AlarmNote]:
        return self.faults.own_alarms(self.status.alarms) if self.status else []

    def describe(self, now: float) -> Document:
        """Figures that an area gave before it fell silent are left out."""
        condition = self.condition(now)
        status = self.status if condition in ("live", "no_frames") else None
        working = status if condition == "live" else None
        standings = working.neighbours if working else {}
        return {
            "name": self.name,
            "state": condition,
            "refusal": plain(self.refusal or "") if condition == "refused" else None,
            "age_s": round(now - self._frame_at, 2) if math.isfinite(self._frame_at) else None,
            "method": status and plain(status.method),
            "source_connected": status and status.source_connected,
            "frames_per_s": working and round(working.frames_per_s, 1),
            "latency_ms": working and round(working.latency_ms, 1),
            "deadline_misses": status and status.deadline_misses,
            "neighbours": {name: standings[name] for name in self._neighbours if name in standings},
            "troubles": list(map(plain, status.troubles[:_MOST_TROUBLES])) if status else [],
            **self.faults.describe(working is not None),
        }
