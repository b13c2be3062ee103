"""One area as a state machine: samples, messages and the time go in; messages and reports come out.

A frame has two steps. When it *begins*, the estimator takes the area's own measurements, and one message
goes to each neighbour. It *concludes* when the neighbours' messages for it are in. A lossless agent waits
for them however long it takes. A live agent waits for most of the frame's deadline, and not at all for a
neighbour that has fallen silent or already moved on.

Frames conclude in order. Live, and with a method that overlaps, a frame begins on arrival even while
earlier ones wait. So a link may be slower than the frame period, and waiting for one neighbour never
holds back the messages to another. Otherwise a frame begins when every earlier one is done.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator

from area_agent.errors import EstimatorError
from area_agent.islands import IslandWatch
from area_agent.limits.alarms import LimitWatch
from area_agent.neighbour import Neighbour
from area_agent.plan import options_for
from area_agent.reload import Relayout, is_same
from area_agent.report import Report
from area_agent.scada_inlet import ScadaInlet
from area_agent.slow_loop import Submit, run_at_once
from area_agent.stepper import Memory, Stepper
from area_agent.terms import border_terms
from area_agent.timeline import LONGEST_GAP_S, Slot, Timeline
from coordinator_free_net.messages import BoundaryMessage
from pmu_stream.sample import Sample
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Event, Options, Scan
from topology.system import Area, System

_WAITING_SHARE = 0.7  # of the deadline; the rest is for concluding and publishing


class Agent:
    def __init__(
        self,
        system: System,
        area: Area,
        method: Method,
        options: Options,
        *,
        live: bool,
        submit: Submit = run_at_once,
    ) -> None:
        """`submit` is how the driver runs a slow loop's jobs."""
        self.name = area.name
        self.deadline_s = (system.spec.deadline_ms or 1e3 / system.rate) / 1e3 if live else None
        self.dropped: Counter[str] = Counter()  # frames and messages, by reason
        self._queue_limit = LONGEST_GAP_S * system.rate
        self.neighbours = {
            border.neighbour: Neighbour(
                border.neighbour,
                border_terms(system, area, border, method.name),
                self._queue_limit,
                self.dropped,
            )
            for border in area.borders
        }
        self._lag_frames = math.ceil((self.deadline_s or 0) * system.rate) + 2
        self._timeline = Timeline(system.rate, self.deadline_s, self.dropped)
        self.options = options_for(system, method, options)
        self._stepper = Stepper(system, area, method, self.options, live, submit)
        self.model = self._stepper.model
        self.limits = LimitWatch(system, area)
        self._islands = IslandWatch(system, area)
        self._basis = (area.grid, area.pmus, self.model, self.options)
        self.last_sample: Sample | None = None  # behind the latest report, if that frame came in
        self._overlaps = live and method.overlaps
        self._open: deque[Slot] = deque()  # begun and not concluded
        self._concluded: int | None = None
        self._saved: Memory | None = None
        self.is_draining = False  # no frame begins, so that the open ones end and the model can change

    @property
    def wants_samples(self) -> bool:
        """False while the backlog is full, when the driver should leave its sources unread."""
        return len(self._timeline.slots) < self._queue_limit

    def take_sample(self, sample: Sample, now: float) -> None:
        self._timeline.take_sample(sample, now)

    def take_scan(self, scan: Scan) -> None:
        """SCADA values, for the next frame that begins."""
        self._stepper.scans.append(scan)

    def read_scada(self, inlet: ScadaInlet | None) -> None:
        """Each frame, as it begins, takes the values that are due from here. Call again after `remodel`."""
        self._stepper.scada = inlet

    def take_message(self, message: BoundaryMessage, now: float) -> None:
        neighbour = self.neighbours.get(message.sender)
        if neighbour is None or message.receiver != self.name:
            self.dropped["stranger"] += 1
        elif neighbour.take(message, self._concluded, now):
            self._timeline.take_lead(message.frame, now)

    def advance(self, now: float, *, hurry: bool = False) -> Iterator[BoundaryMessage | Report]:
        """Do all that can be done by `now`; with `hurry`, without waiting for any neighbour."""
        self._timeline.follow(now)
        for neighbour in self.neighbours.values():
            neighbour.review(now)
        while True:
            if self._open and (hurry or now >= self._wait_until(self._open[0])):
                yield self._conclude(self._open.popleft())
            elif self._can_begin():
                self._open.append(self._timeline.slots.popleft())
                yield from self._begin(self._open[-1])
            else:
                return

    def next_wakeup(self) -> float | None:
        """When `advance` will have something to do even if nothing arrives."""
        if self._can_begin():
            return -math.inf  # the driver broke off `advance` after a report
        times = (self._timeline.follow_at(), self._wait_until(self._open[0]) if self._open else None)
        return min((time for time in times if time is not None and time < math.inf), default=None)

    def memory(self) -> Memory | None:
        """The estimator's state, if it has one, and is between frames or overlaps them."""
        if self._concluded is None or (self._open and (not self._overlaps or self._stepper.has_failed)):
            return None
        return self._stepper.memory(self._open[-1].frame if self._open else self._concluded)

    def resume(self, memory: Memory) -> None:
        """Start from this state, if the first frame comes soon enough after it."""
        self._saved = memory

    def note(self, event: Event) -> None:
        """Something that the driver found, for the next report."""
        self._stepper.events.append(event)

    @property
    def calibrates(self) -> bool:
        return self._stepper.slow_loop.exists

    def calibration(self) -> Calibration | None:
        """The same object until there is a newer one."""
        return self._stepper.slow_loop.calibration()

    def recall(self, calibration: Calibration) -> None:
        """Before the first frame. Raises `ModelError` if the calibration is unsound."""
        self._stepper.slow_loop.recall(calibration)

    @property
    def is_between_frames(self) -> bool:
        return not self._open

    def remodel(self, successor: "Agent", convert: Relayout) -> None:
        """Between frames, take up the model of a new agent with the same neighbours and rate."""
        self.deadline_s, self._lag_frames = successor.deadline_s, successor._lag_frames
        self._timeline.remodel(self.deadline_s, convert)
        for name, neighbour in self.neighbours.items():
            neighbour.hold_to(successor.neighbours[name].terms)
        # A change in another area is no reason for this one's estimator to forget anything.
        if not is_same(self._basis, successor._basis):
            successor._stepper.take_over(self._stepper)
            self._stepper, self.model, self.options = successor._stepper, successor.model, successor.options
            self._basis, self._saved = successor._basis, None
            successor.limits.take_over(self.limits)
            successor._islands.take_over(self._islands)
            self.limits, self._islands = successor.limits, successor._islands
        self.is_draining = False

    def _can_begin(self) -> bool:
        if self.is_draining:
            return False
        slots = self._timeline.slots
        if not (slots and self._open):
            return bool(slots)
        # After a jump in time or a failure comes a new estimator, which knows nothing of the open frames.
        starts_afresh = slots[0].jump_frames or self._stepper.has_failed
        has_room = len(self._open) < 2 * self._lag_frames  # for those in flight, and a burst besides
        return self._overlaps and has_room and not starts_afresh

    def _begin(self, slot: Slot) -> list[BoundaryMessage]:
        if self._concluded is None or slot.jump_frames:
            self._concluded = slot.frame - 1
            for neighbour in self.neighbours.values():
                neighbour.start_at(slot.frame)
        if self._saved:
            self._stepper.resume(self._saved, slot.frame)
            self._saved = None
        boundaries = self._stepper.begin(slot)
        if boundaries.keys() != self.neighbours.keys() and not self._stepper.has_failed:
            raise EstimatorError(f"in area {self.name}, `update` must give one boundary for each neighbour")
        return [
            BoundaryMessage(
                self.name,
                name,
                slot.frame,
                self.neighbours[name].terms,
                b.vectors,
                b.matrices,
                b.notes,
                b.ties,
            )
            for name, b in boundaries.items()
        ]

    def _wait_until(self, slot: Slot) -> float:
        neighbours = self.neighbours.values()
        if self._stepper.has_failed:
            return -math.inf
        if self.deadline_s is None:
            return -math.inf if all(n.has(slot.frame) for n in neighbours) else math.inf
        if slot.arrival is None or not any(n.is_due(slot.frame, self._lag_frames) for n in neighbours):
            return -math.inf
        return slot.arrival + _WAITING_SHARE * self.deadline_s

    def _conclude(self, slot: Slot) -> Report:
        heard = {name: b for name, n in self.neighbours.items() if (b := n.collect(slot.frame)) is not None}
        estimate = self._stepper.estimate(slot, heard)
        for name, neighbour in self.neighbours.items():
            if event := neighbour.settle(name in heard, name in estimate.set_aside):
                self._stepper.events.append(event)
        self._concluded, self.last_sample = slot.frame, slot.sample
        used = [name for name in heard if name not in estimate.set_aside]
        report = self._stepper.report(slot, estimate, used)
        events = report.events + self._islands.check(report, slot.sample.hertz if slot.sample else None, used)
        return report.amended(
            events=events,
            alarm_events=self.limits.check(report),
            island_hertz=self._islands.hertz,
            island=self._islands.island,
        )
