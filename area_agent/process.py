"""The driver that runs one area on real sockets and the real clock."""

import math
import operator
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import zmq
from structlog.typing import FilteringBoundLogger
from threadpoolctl import threadpool_limits

from area_agent.agent import Agent
from area_agent.calibration.shared import SharedCalibration
from area_agent.errors import EstimatorError
from area_agent.operations.background import Background
from area_agent.operations.checkpoint import CheckpointFile
from area_agent.operations.vitals import Vitals
from area_agent.operations.worker import Worker
from area_agent.plan import working_area
from area_agent.reload import is_same, relayout, require_reloadable
from area_agent.report import LoggedEvent, Report
from area_agent.scada_inlet import ScadaInlet
from area_agent.slow_loop import run_at_once
from coordinator_free_net.keys import area_keys
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import EstimateMessage, EventNote
from pmu_stream.live.feed import AreaFeed
from pmu_stream.live.sockets import warn_if_loopback
from pmu_stream.sample import Sample
from scada_stream.values import ScanSource
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Event, EventKind, Options
from topology.system import Area, System
from user_files.errors import InputError

_STATUS_PERIOD_S = 0.25
_CHECKPOINT_PERIOD_S = 1.0
_COMPLAINT_PERIOD_S = 10.0
_MEETING_PATIENCE_S = 0.3  # for neighbours that are already running to subscribe, before the first frame
_LONGEST_POLL_S = 0.1
_LONGEST_TURN_S = 0.05  # a backlog is worked off in turns, so that the sockets are served meanwhile
_READ, _READ_OR_WRITE = int(zmq.POLLIN), int(zmq.POLLIN | zmq.POLLOUT)
_UNUSABLE_MESSAGES = ("non_finite", "indefinite", "magnitude", "shape", "oversized", "malformed")


class AreaProcess:
    """Binds when made. Add to `on_report` and `on_sample`, then `run`."""

    def __init__(
        self,
        system: System,
        area: Area,
        method: Method,
        options: Options,
        log: FilteringBoundLogger,
        *,
        live: bool = True,
        keys: Path | None = None,
        insecure: bool = False,
    ) -> None:
        self.on_report: list[Callable[[Report], None]] = []
        self.on_sample: list[Callable[[Sample], None]] = []
        self.on_reload: list[Callable[[System, Area], None]] = []
        self._system, self._area, self._live, self._log = system, area, live, log
        self.method, self._options, self._offered = method, options, system
        self._successors: deque[tuple[System, Area, Agent]] = deque()
        worker = Worker(log)
        self._submit = worker.submit if live else run_at_once
        self._agent = Agent(system, area, method, options, live=live, submit=self._submit)
        self.vitals = Vitals(self._agent, method.name, self._dropped)
        self.vitals.worker = worker
        self._noted: deque[Event] = deque()
        self._outlets: list[Background[Any]] = []
        self._checkpoint: CheckpointFile | None = None
        self._checkpoints: Background[Callable[[], None]] | None = None
        self._checkpoint_at = self._status_at = self._complaint_at = 0.0
        self._complained_of: Counter[str] = Counter()
        self._stream = None
        self._shared = SharedCalibration()

        # A centralized method reads every area's source, and stands at the first area's addresses.
        served = (area.name,) if method.distributed else system.area_names
        self._name, self._addresses = served[0], system.addresses(served[0])
        self._place = system.area_names.index(self._name)
        sources = list(dict.fromkeys(url for name in served for url in system.addresses(name).sources))
        neighbours = {name: system.addresses(name).publish for name in self._agent.neighbours}
        with ExitStack() as stack:
            stack.callback(worker.close)
            self._mesh = stack.enter_context(
                Mesh(
                    self._name,
                    self._addresses.listen,
                    neighbours,
                    keys=area_keys(keys, self._name, neighbours) if keys else None,
                    insecure=insecure,
                    lossless=not live,
                )
            )
            warn_if_loopback(self._addresses.listen, log, 'Set the area\'s `listen` to "tcp://0.0.0.0:PORT".')
            self._feed = AreaFeed(
                system, area, sources, lossless=not live, log=log, corrects_channels=method.infers
            )
            stack.callback(self._feed.close)
            if self._addresses.stream:
                from pmu_stream.live.estimate_stream import EstimateStream

                self._stream = EstimateStream(system, area, self._addresses.stream, log)
                stack.callback(self._stream.close)
            self.closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closing.close()

    def in_background(
        self, name: str, work: Callable[[Any], object], capacity: int = 1000
    ) -> Background[Any]:
        """An outlet that cannot hold up the loop. It is flushed on closing, and its losses are counted."""
        outlet = Background(name, work, capacity, self._log)
        self._outlets.append(outlet)
        self.vitals.checks.append(outlet.troubles)
        self.closing.callback(outlet.close)
        return outlet

    def note(self, event: Event) -> None:
        """For the next report. Any thread may call it."""
        self._noted.append(event)

    def recall(self, calibration: Calibration) -> None:
        self._agent.recall(calibration)

    def read_scada(self, source: ScanSource | None) -> None:
        """A source places its values on one grid, so give a new one `on_reload`."""
        self._agent.read_scada(ScadaInlet(self._system, self._area, source) if source else None)

    def keep_checkpoints(self, path: Path) -> None:
        file = self._checkpoint = CheckpointFile(
            path, self._agent.model, self.vitals.method, self._agent.options
        )
        if memory := file.load(self._log):
            self._agent.resume(memory)
        if file.set_aside:
            self.note(file.set_aside)
        self._checkpoints = self.in_background(str(path), operator.call, capacity=4)

    def reload(self, system: System) -> bool:
        """Whether the system is another, which the loop then takes up between two frames.

        This builds its estimator, so call it from another thread. Raises `InputError` if it will not do.
        """
        if is_same(system, self._offered):
            return False
        area = working_area(system, self.method, self._area.name)
        require_reloadable((self._system, self._area), (system, area), self.method)
        agent = Agent(system, area, self.method, self._options, live=self._live, submit=self._submit)
        self._offered = system
        self._successors.append((system, area, agent))
        return True

    def serve_health(self) -> None:
        from area_agent.operations.health_server import serving_health

        address = self._addresses.http
        warn_if_loopback(address, self._log, "Give 0.0.0.0 as the host in `http`.")
        try:
            self.closing.enter_context(serving_health(address, self.vitals))
        except OSError as error:
            cure = "Free that port, or set another `http` for this area in the system file."
            fault = InputError(address, f"cannot serve metrics here ({error.strerror})", cure)
            if self._system.spec.area[self._place].http:
                raise fault from None
            self._log.warning("no_metrics", cause=str(fault))  # nobody asked for them, so go on without

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set; then publish every frame that has already come in."""
        meet_until = time.monotonic() + max(_MEETING_PATIENCE_S, self._agent.deadline_s or math.inf)
        with threadpool_limits(1):
            while not stop.is_set():
                met = self._mesh.all_subscribed or time.monotonic() >= meet_until
                self._turn(reading=met and self._agent.wants_samples and not self._feed.ended)
        if self._live:
            self._agent.is_draining = False
            self._publish(time.monotonic(), hurry=True)
            self._save()

    def _turn(self, *, reading: bool) -> None:
        feed_due = _or_never(self._feed.next_wakeup() if reading else None)
        agent_due = _or_never(self._agent.next_wakeup())
        ready = self._wait(reading, min(feed_due, agent_due))
        now = self.vitals.ticked_at = time.monotonic()
        # Most turns are for a neighbour's message alone, and need not try the sources.
        if reading and (now >= feed_due or any(isinstance(key, int) for key in ready)):
            for sample, arrival in self._feed.pump(now):
                self._agent.take_sample(sample, arrival)
        # Look again before giving a neighbour up: this process may have been held up since it polled.
        for message in self._mesh.receive(ready if now < agent_due else None):
            self._agent.take_message(message, now)
        while self._noted:
            self._agent.note(self._noted.popleft())
        self._agent.is_draining = bool(self._successors)
        self._publish(now)
        if self._successors and self._agent.is_between_frames:
            self._remodel(*self._successors.popleft())
        if self._stream:
            self._stream.pump(now)
        if now >= self._status_at:
            self._status_at = now + _STATUS_PERIOD_S
            self._look_after(now)

    def _remodel(self, system: System, area: Area, successor: Agent) -> None:
        convert = relayout(self._area, area)
        self._system, self._area = system, area
        self._agent.remodel(successor, convert)
        self._feed.remodel(system, area, convert)
        self.vitals.keep_pmus([str(pmu.bus) for pmu in area.pmus])
        if self._checkpoint:
            self._checkpoint = self._checkpoint.for_model(self._agent.model, self._agent.options)
        for follow in self.on_reload:
            follow(system, area)
        detail = f"{area.own_count} buses and {len(area.pmus)} PMUs, from {system.path}"
        self._log.info(EventKind.MODEL_RELOADED.value, detail=detail)
        self.note(LoggedEvent(EventKind.MODEL_RELOADED, area.name, detail))

    def _wait(self, reading: bool, until: float) -> dict[object, int]:
        """The mesh's sockets and the file descriptors that are ready."""
        descriptors = self._feed.watched() if reading else []
        if self._stream:
            descriptors = descriptors + self._stream.watched()
        watched: list[tuple[Any, int]] = [(socket, _READ) for socket in self._mesh.sockets]
        watched += [(fd, _READ_OR_WRITE if writing else _READ) for fd, writing in descriptors]
        timeout_s = min(max(until - time.monotonic(), 0.0), _LONGEST_POLL_S)
        return dict(zmq.zmq_poll(watched, math.ceil(1e3 * timeout_s)))

    def _publish(self, now: float, *, hurry: bool = False) -> None:
        for output in self._agent.advance(now, hurry=hurry):
            if not isinstance(output, Report):
                self._mesh.send(output)
                continue
            notes = tuple(
                EventNote(output.time, e.kind.value, e.subject, e.detail) for e in output.all_events
            )
            if self._mesh.has_viewers:
                self._mesh.announce(self._estimate_message(output, notes))
            if self._stream:
                self._stream.publish(output.time, output.voltage, output.quality)
            if output.calibration and self._system.spec.share_calibration:
                self._shared.take(output.calibration, self._system.rate)
            for deliver in self.on_report:
                deliver(output)
            self.vitals.record(output, notes, time.monotonic())
            if sample := self._agent.last_sample:
                for record in self.on_sample:
                    record(sample)
            if now >= self._checkpoint_at:
                self._checkpoint_at = self._next_checkpoint(now)
                self._save()
            if not hurry and time.monotonic() - now > _LONGEST_TURN_S:
                return

    def _estimate_message(self, report: Report, notes: tuple[EventNote, ...]) -> EstimateMessage:
        names, meter = self._area.grid.end_names, self._agent.limits.meter
        return EstimateMessage(
            self._name,
            report.time,
            self._area.buses,
            np.abs(report.voltage),
            np.angle(report.voltage, deg=True),
            report.vm_std,
            report.va_std_deg,
            report.quality,
            tuple(names[branch][0] for branch in np.flatnonzero(~report.conducting)),
            notes,
            flows=meter.flows(report),
            flows_of=meter.digest,
            island_hertz=report.island_hertz,
            island=report.island,
        )

    def _next_checkpoint(self, now: float) -> float:
        """Each area has its own moment in the period, so that areas which share cores take turns."""
        phase_s = _CHECKPOINT_PERIOD_S * self._place / len(self._system.area_names)
        return now + _CHECKPOINT_PERIOD_S - (now - phase_s) % _CHECKPOINT_PERIOD_S

    def _save(self) -> None:
        if self._checkpoint and self._checkpoints and (memory := self._agent.memory()):
            self._checkpoints.submit(partial(self._checkpoint.save, memory))

    def _look_after(self, now: float) -> None:
        for name, reason in self._mesh.refusals.items():
            self._agent.neighbours[name].refuse(reason, now)
        self.vitals.source_connected = self._feed.connected
        status = self.vitals.status(self._name, now)
        if self._system.spec.share_calibration and self._mesh.has_viewers:
            status = replace(status, calibration=self._shared.due(now))
        self._mesh.announce(status)
        if not self._live and (reasons := [r for r in _UNUSABLE_MESSAGES if self._mesh.dropped[r]]):
            raise EstimatorError(f"a neighbour's message is unusable ({reasons[0]}), so its frame cannot end")
        if now >= self._complaint_at:
            troubles = self._dropped() + Counter(deadline_misses=self.vitals.deadline_misses)
            if news := troubles - self._complained_of:
                self._log.warning("dropped_or_late", **news)
                self._complained_of, self._complaint_at = troubles, now + _COMPLAINT_PERIOD_S

    def _dropped(self) -> Counter[str]:
        dropped = Counter(output=sum(outlet.lost for outlet in self._outlets))
        for counts in (self._agent.dropped, self._mesh.dropped, self._feed.counters):
            dropped.update(dict(counts))
        return dropped


def _or_never(due: float | None) -> float:
    return math.inf if due is None else due
