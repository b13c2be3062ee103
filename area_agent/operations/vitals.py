"""How a running area is doing: the figures behind its status messages, metrics and health checks."""

import bisect
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from area_agent.agent import Agent
from area_agent.operations.worker import Worker
from area_agent.report import Report
from area_agent.timeline import LONGEST_GAP_S
from coordinator_free_net.messages import EventNote, StatusMessage
from scada_stream.live.feed import ScadaFeed
from state_estimators.protocol import EventKind, Quality
from user_files.errors import listing

LATENCY_BOUNDS_S = (0.001, 0.002, 0.004, 0.008, 0.012, 0.016, 0.025, 0.033, 0.05, 0.1, 0.25, 1.0)
_FRESH_S = 2.0
_STUCK_S = float(LONGEST_GAP_S)


class Vitals:
    """The area's loop writes; the HTTP thread only reads."""

    def __init__(self, agent: Agent, method: str, dropped: Callable[[], Mapping[str, int]]) -> None:
        self.agent, self.method, self.dropped = agent, method, dropped
        self.frames = self.deadline_misses = 0
        self.latency_counts = [0] * (len(LATENCY_BOUNDS_S) + 1)
        self.latency_sum_s = self.worst_latency_s = 0.0
        self.event_counts: Counter[str] = Counter()
        self.rejected_total = 0
        self.last: Report | None = None
        self.source_connected = False
        self.silent_pmus: list[str] = []  # their buses
        self.worker: Worker | None = None
        self.scada: ScadaFeed | None = None
        self.calibrated_at: float | None = None
        self.checks: list[Callable[[], list[str]]] = []  # each gives what is wrong with its part, in words
        self.started_at = self.ticked_at = time.monotonic()
        self._published_at = -np.inf
        self._recent: deque[tuple[float, float]] = deque(maxlen=512)  # when published, and how late
        self._events: deque[EventNote] = deque(maxlen=20)

    def record(self, report: Report, notes: tuple[EventNote, ...], now: float) -> None:
        self.frames += 1
        self.last, self._published_at = report, now
        self.rejected_total += len(report.bad_data)
        if report.calibration:
            self.calibrated_at = now
        if notes:
            if any(note.kind == EventKind.DISTURBANCE for note in notes):  # only the latest is kept
                rest = [note for note in self._events if note.kind != EventKind.DISTURBANCE]
                self._events = deque(rest, self._events.maxlen)
            self._events.extend(notes)
            self.event_counts.update(note.kind for note in notes)
        for event in report.events:
            if event.kind == EventKind.PMU_SILENT:
                self.silent_pmus.append(event.subject)
            elif event.kind == EventKind.PMU_BACK and event.subject in self.silent_pmus:
                self.silent_pmus.remove(event.subject)
        if report.arrival is not None:
            latency_s = now - report.arrival
            self._recent.append((now, latency_s))
            self.latency_counts[bisect.bisect_left(LATENCY_BOUNDS_S, latency_s)] += 1
            self.latency_sum_s += latency_s
            self.worst_latency_s = max(self.worst_latency_s, latency_s)
            if self.agent.deadline_s is not None and latency_s > self.agent.deadline_s:
                self.deadline_misses += 1

    def keep_pmus(self, buses: list[str]) -> None:
        """One that has left the model is not silent."""
        self.silent_pmus = [bus for bus in self.silent_pmus if bus in buses]

    def not_alive(self) -> str | None:
        return "the loop is stuck" if time.monotonic() - self.ticked_at > _STUCK_S else None

    def not_ready(self) -> str | None:
        if time.monotonic() - self._published_at > _FRESH_S:
            return f"no estimate in the last {_FRESH_S:g} s"
        return None

    def status(self, sender: str, now: float) -> StatusMessage:
        while self._recent and self._recent[0][0] < now - _FRESH_S:
            self._recent.popleft()
        span_s = self._recent[-1][0] - self._recent[0][0] if self._recent else 0.0
        return StatusMessage(
            sender=sender,
            method=self.method,
            frame_time=self.last.time if self.last else None,
            frames=self.frames,
            frames_per_s=(len(self._recent) - 1) / span_s if span_s else 0.0,
            latency_ms=1e3 * sum(late for _, late in self._recent) / max(1, len(self._recent)),
            deadline_misses=self.deadline_misses,
            source_connected=self.source_connected,
            neighbours={name: n.standing.value for name, n in self.agent.neighbours.items()},
            degraded_buses=self.buses(Quality.DEGRADED) + self.buses(Quality.UNOBSERVABLE),
            recent_events=tuple(self._events),
            troubles=tuple(self._troubles()),
            alarms=self.agent.limits.standing.worst,
            scada=self.scada.state() if self.scada else None,
        )

    def buses(self, quality: Quality) -> int:
        """How many had this quality in the last frame."""
        return int(np.count_nonzero(self.last.quality == quality)) if self.last else 0

    def _troubles(self) -> Iterator[str]:
        if self._recent:  # otherwise the last frame is old, and that there are none says it all
            if silent := self.silent_pmus:
                yield f"{len(silent)} of {len(self.agent.model.pmu_column)} PMUs silent ({listing(silent)})"
            if count := self.buses(Quality.UNOBSERVABLE):
                yield f"{count} of {self.agent.model.own_count} buses unobservable"
        if self.worker and (failure := self.worker.failure):
            yield f"the slow loop fails ({failure})"
        if self.scada:
            yield from self.scada.troubles()
        for check in self.checks:
            yield from check()
