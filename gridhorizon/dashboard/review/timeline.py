"""A finished run, which answers for any time what the live picture answers for now."""

from collections.abc import Mapping, Sequence

import numpy as np

from area_agent.limits.alarms import ALARM_KINDS
from coordinator_free_net.messages import CalibrationNote, EventNote
from gridhorizon.dashboard.calibration import describe_calibration
from gridhorizon.dashboard.documents import API_FORMAT, MAGNITUDE, Document, branch_minute, bus_minute
from gridhorizon.dashboard.event_log import EventLog, plain
from gridhorizon.dashboard.faults import FAULT_EVENTS, Faults, describe_alarms
from gridhorizon.dashboard.live.history import MOST_FRAMES_PER_S, SPAN_S
from gridhorizon.dashboard.review.limits import PastLimits
from gridhorizon.dashboard.review.store import FrameStore
from gridhorizon.dashboard.snapshot import TURN_S, Snapshot, describe_snapshot, offset_hz
from pmu_stream.sample import frame_number
from topology.grid import Floats, Ints
from topology.system import System

MOST_EVENTS = 1000
_FEWEST_POINTS = 60  # of a chart, which spans more than a minute if the frames are that far apart
# What only a running area can tell.
_VITALS = ("refusal", "age_s", "method", "source_connected", "frames_per_s", "latency_ms", "deadline_misses")


class Review:
    def __init__(
        self,
        system: System,
        store: FrameStore,
        events: Sequence[tuple[str, EventNote]],
        calibrations: Mapping[str, CalibrationNote],
    ) -> None:
        """`events`, each with its area, are in the order of time."""
        self._system, self._store, self._frames = system, store, store.frames()
        self.start, self.end = (self._frames[[0, -1]] / system.rate).tolist()
        self._step = int(np.median(np.diff(self._frames))) if len(self._frames) > 1 else 1
        self._calibration = describe_calibration(calibrations)
        self._limits = PastLimits(system, store, [note for _, note in events])
        if not any(note.kind in ALARM_KINDS for _, note in events):
            found = [(self._owner(note.subject), note) for note in self._limits.events]
            events = sorted([*events, *found], key=lambda event: event[1].time)
        log = EventLog(MOST_EVENTS)
        for area, note in events:
            log.add(plain(area), note, note.time)
        self._events = log.newest_first()
        self._fault_events = [note for _, note in events if note.kind in FAULT_EVENTS]
        self._faults = {area.name: Faults(area) for area in system.areas}

    def describe(self) -> Document:
        step_s, from_case = self._step / self._system.rate, self._limits.flows_from_case
        return {"start": self.start, "end": self.end, "step_s": step_s, "flows_from_case": from_case}

    def state(self, now: float) -> Document:
        system, asked = self._system, frame_number(now, self._system.rate)
        frame = self._frame_at(asked)
        stored, time = self._store.read(frame), round((asked if frame is None else frame) / system.rate, 6)
        joins = np.where(np.isnan(stored.opened), system.grid.branches.in_service, stored.opened == 0)
        snapshot = Snapshot(
            stored.values, self._offset_hz(frame, stored.values), stored.flows, stored.opened == 1, joins
        )

        live = {a.name for a in system.areas if np.isfinite(stored.values[MAGNITUDE, a.bus_rows]).any()}
        standing = self._limits.standing(asked, stored)
        alarms = {name: faults.own_alarms(standing) for name, faults in self._faults.items()}
        self._replay_faults(time)
        areas: list[Document] = [
            {"name": name, "state": "live" if name in live else "no_frames", **dict.fromkeys(_VITALS)}
            | {"neighbours": {}, "troubles": [], **faults.describe(name in live)}
            | {"time": time if name in live else None, "alarms": len(alarms[name])}
            for name, faults in self._faults.items()
        ]
        return {
            "format": API_FORMAT,
            "time": time,
            **describe_snapshot(system, snapshot, areas),
            **describe_alarms(alarms, live),
            "events": self._events,
        }

    def last_minute(self, bus: int, reference: int, now: float) -> Document:
        frames, position = self._minute_around(now), self._system.grid.position
        values, against = (self._store.of_bus(frames, position[number]) for number in (bus, reference))
        return bus_minute(bus, reference, frames / self._system.rate, values, against)

    def branch_minute(self, branch: int, now: float) -> Document:
        frames = self._minute_around(now)
        flows = self._store.of_branch(frames, branch)
        return branch_minute(self._system.grid, branch, frames / self._system.rate, flows)

    def calibration(self) -> Document:
        return self._calibration

    def _offset_hz(self, frame: int | None, values: Floats) -> Floats:
        """Against an earlier frame, or where the files begin, a later one."""
        span = max(self._step, round(TURN_S * self._system.rate))
        others = [] if frame is None else [self._frame_at(frame + sign * span) for sign in (-1, 1)]
        other = next((each for each in others if each is not None), None)
        seconds = 0 if frame is None or other is None else (frame - other) / self._system.rate
        return offset_hz(self._store.read(other).values, values, seconds)

    def _frame_at(self, asked: int) -> int | None:
        """The last one up to this, unless there is a gap."""
        at = int(np.searchsorted(self._frames, asked, "right")) - 1
        return int(self._frames[at]) if at >= 0 and asked - self._frames[at] < self._step else None

    def _minute_around(self, now: float) -> Ints:
        """With a frame that is not there wherever there is a gap."""
        rate, (first, last) = self._system.rate, self._frames[[0, -1]]
        span = max(SPAN_S * rate, _FEWEST_POINTS * self._step)
        start = max(first, min(frame_number(now, rate) - span // 2, last - span))
        frames = self._frames[slice(*np.searchsorted(self._frames, [start, start + span + 1]))]
        stride = max(1, len(frames) // (SPAN_S * MOST_FRAMES_PER_S))
        return np.union1d(frames[::stride], frames[:-1][np.diff(frames) > 1.5 * self._step] + 1)

    def _replay_faults(self, time: float) -> None:
        latest: dict[tuple[str, str], EventNote] = {}
        for note in self._fault_events:
            if note.time > time + 0.5 / self._system.rate:
                break
            latest.pop((note.kind, note.subject), None)
            latest[note.kind, note.subject] = note
        for name, faults in self._faults.items():
            faults.clear()
            for note in latest.values():
                if note.subject == name or note.subject not in self._faults:  # not another area's restart
                    faults.take(note)

    def _owner(self, subject: str) -> str:
        """The area of a bus, or of a branch's from bus."""
        system = self._system
        return system.area_names[system.area_of_bus[system.grid.position[int(subject.partition("-")[0])]]]
