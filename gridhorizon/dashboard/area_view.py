"""What has been heard of one area, and how long ago."""

import math
from typing import Any, Literal

from coordinator_free_net.messages import EventNote, StatusMessage
from gridhorizon.dashboard.event_log import plain
from gridhorizon.dashboard.history import History
from state_estimators.protocol import EventKind
from topology.grid import Floats
from topology.system import Area

QUANTITIES = ("vm_pu", "va_deg", "vm_std", "va_std_deg", "quality")
DEAD_AFTER_S = 1.25  # five status messages

Condition = Literal["waiting", "live", "no_frames", "dead", "refused"]


class AreaView:
    def __init__(self, area: Area, rate: int, stride: int, now: float) -> None:
        self.name, self.bus_rows = area.name, area.bus_rows
        self.history = History((len(QUANTITIES), area.own_count), rate, stride)
        self.recent: dict[int, Floats] = {}  # the last second, frame by frame: (quantities, buses)
        self.newest: int | None = None
        self.status: StatusMessage | None = None
        self.refusal: str | None = None
        self.open_branches: set[int] = set()
        self._branch_rows = set(area.branch_rows.tolist())
        self._neighbours = [border.neighbour for border in area.borders]
        self._channels = {channel.name for channel in area.channels}
        self._pmus = {str(pmu.bus) for pmu in area.pmus}
        self._bad_channels: set[str] = set()
        self._silent_pmus: set[str] = set()
        self._rate, self._started_at = rate, now
        self._heard_at = self._frame_at = -math.inf

    def take_frame(self, frame: int, values: Floats, open_branches: set[int], now: float) -> None:
        self._heard_at = now
        if frame == self.newest:
            return  # a repeat is no news
        if self.newest is not None and not 0 < frame - self.newest <= self._rate:
            self.recent.clear()
        self.newest, self._frame_at = frame, now
        self.recent[frame] = values
        while (oldest := next(iter(self.recent))) < frame - self._rate:
            del self.recent[oldest]
        self.history.put(frame, values)
        self.open_branches = open_branches & self._branch_rows

    def take_status(self, status: StatusMessage, now: float) -> None:
        if self.status and (status.frames < self.status.frames or self.condition(now) == "dead"):
            self._bad_channels.clear()
            self._silent_pmus.clear()
        self.status, self._heard_at = status, now

    def take_event(self, note: EventNote) -> None:
        match note.kind:
            case EventKind.BAD_CHANNEL if note.subject in self._channels:
                self._bad_channels.add(note.subject)
            case EventKind.CHANNEL_RECOVERED:
                self._bad_channels.discard(note.subject)
            case EventKind.PMU_SILENT if note.subject in self._pmus:
                self._silent_pmus.add(note.subject)
            case EventKind.PMU_BACK:
                self._silent_pmus.discard(note.subject)
            case EventKind.ESTIMATOR_RESTARTED:
                self._bad_channels.clear()

    def condition(self, now: float) -> Condition:
        if now - self._heard_at <= DEAD_AFTER_S:
            return "live" if now - self._frame_at <= max(DEAD_AFTER_S, 2.5 / self._rate) else "no_frames"
        if self.refusal:
            return "refused"
        return "waiting" if now - self._started_at <= DEAD_AFTER_S else "dead"

    def describe(self, now: float) -> dict[str, Any]:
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
            "bad_channels": sorted(self._bad_channels) if working else [],
            "silent_pmus": sorted(map(int, self._silent_pmus)) if working else [],
        }
