"""The driver that runs live agents on a seeded, simulated network and clock, to try them under faults.

Faults last from frame `start` up to frame `end`, counted from the first sample. Every message goes
through the real encoder and validator.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from area_agent.agent import Agent
from area_agent.plan import working_areas
from area_agent.report import Report
from area_agent.stepper import Memory
from coordinator_free_net.errors import MessageError
from coordinator_free_net.messages import BoundaryMessage, decode, encode
from pmu_stream.sample import Sample
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Options
from topology.system import System

_JITTER_S = 0.002


@dataclass(frozen=True)
class Fault:
    start: int
    end: int


@dataclass(frozen=True)
class BadLinks(Fault):
    """Each message has its own delay, up to `delay_s`, so they also overtake each other."""

    loss: float = 0.0
    duplication: float = 0.0
    delay_s: float = 0.0


@dataclass(frozen=True)
class Distance(Fault):
    """Every message takes this long."""

    delay_s: float


@dataclass(frozen=True)
class Partition(Fault):
    """These areas are cut off from the rest."""

    areas: frozenset[str]


@dataclass(frozen=True)
class Crash(Fault):
    """The area dies, and starts again from nothing or from its last state and calibration."""

    area: str
    checkpoint: bool = False


@dataclass(frozen=True)
class SourceOutage(Fault):
    area: str


@dataclass(frozen=True)
class Tampering(Fault):
    """What the area sends is changed on the way."""

    area: str
    change: Callable[[BoundaryMessage], BoundaryMessage]


@dataclass(frozen=True)
class Publication:
    report: Report
    at: float
    life: int  # how many times the area had crashed before


class SimulatedNetwork:
    def __init__(self, system: System, method: Method, faults: Sequence[Fault], seed: int) -> None:
        self._system, self._method, self._faults = system, method, faults
        self._random = np.random.default_rng(seed)
        self._areas = {area.name: area for area in working_areas(system, method)}
        self.agents = {name: self._new_agent(name) for name in self._areas}
        self.published: dict[str, list[Publication]] = {name: [] for name in self._areas}
        self.invalid_messages = 0
        self._lives = dict.fromkeys(self._areas, 0)
        self._kept: dict[str, tuple[Memory | None, Calibration | None]] = {}
        self._agenda: list[tuple[float, int, str, Callable[[Agent], None]]] = []
        self._last_due: defaultdict[tuple[str, str], float] = defaultdict(float)
        self._order = count()
        self._now = 0.0

    def run(self, samples: Iterable[Sample]) -> None:
        """One sample a frame period, whatever their time stamps say."""
        for frame, sample in enumerate(samples):
            self._run_until(frame / self._system.rate)
            self._crash_and_restart()
            silent = {fault.area for fault in self._active() if isinstance(fault, SourceOutage)}
            for name, area in self._areas.items():
                if name not in silent:
                    self._schedule(self._jitter(), name, partial(self._hand_sample, sample.for_area(area)))
        self._run_until(self._now + 10)

    def _new_agent(self, name: str) -> Agent:
        return Agent(self._system, self._areas[name], self._method, Options(), live=True)

    def _active(self) -> list[Fault]:
        frame = self._now * self._system.rate + 1e-6
        return [fault for fault in self._faults if fault.start <= frame < fault.end]

    def _crash_and_restart(self) -> None:
        down = {fault.area: fault for fault in self._active() if isinstance(fault, Crash)}
        for name in self._areas:
            if name in down and name in self.agents:
                agent = self.agents.pop(name)
                self._kept[name] = (
                    (agent.memory(), agent.calibration()) if down[name].checkpoint else (None, None)
                )
                self._lives[name] += 1
            elif name not in down and name not in self.agents:
                self.agents[name] = self._new_agent(name)
                memory, calibration = self._kept[name]
                if memory:
                    self.agents[name].resume(memory)
                if calibration:
                    self.agents[name].recall(calibration)

    def _run_until(self, end: float) -> None:
        while True:
            wakeups = [(agent.next_wakeup(), name) for name, agent in self.agents.items()]
            when, name = min(((when, name) for when, name in wakeups if when is not None), default=(end, ""))
            deliver = None
            if self._agenda and self._agenda[0][0] <= min(when, end):
                when, _, name, deliver = heapq.heappop(self._agenda)
            elif when >= end:
                self._now = end
                return
            self._now = max(self._now, when)
            if agent := self.agents.get(name):
                if deliver:
                    deliver(agent)
                self._advance(agent)

    def _advance(self, agent: Agent) -> None:
        for output in agent.advance(self._now):
            if isinstance(output, Report):
                self.published[agent.name].append(Publication(output, self._now, self._lives[agent.name]))
            else:
                self._send(output)

    def _send(self, message: BoundaryMessage) -> None:
        sender, receiver = message.sender, message.receiver
        copies, least_delay_s, delay_s = 1, 0.0, 0.0
        for fault in self._active():
            if isinstance(fault, Partition) and (sender in fault.areas) != (receiver in fault.areas):
                return
            if isinstance(fault, Tampering) and fault.area == sender:
                message = fault.change(message)
            if isinstance(fault, Distance):
                least_delay_s += fault.delay_s
            if isinstance(fault, BadLinks):
                if self._random.random() < fault.loss:
                    return
                copies += self._random.random() < fault.duplication
                delay_s += fault.delay_s
        for _ in range(copies):
            # A sound link keeps the order, as TCP does.
            due = max(self._now + least_delay_s + self._jitter(), self._last_due[sender, receiver] + 1e-9)
            self._last_due[sender, receiver] = due
            delay = due - self._now + self._random.uniform(0, delay_s)
            self._schedule(delay, receiver, partial(self._hand_message, encode(message)))

    def _hand_sample(self, sample: Sample, agent: Agent) -> None:
        agent.take_sample(sample, self._now)

    def _hand_message(self, raw: bytes, agent: Agent) -> None:
        try:
            message = decode(raw)
        except MessageError:
            self.invalid_messages += 1
            return
        assert isinstance(message, BoundaryMessage)
        agent.take_message(message, self._now)

    def _jitter(self) -> float:
        return self._random.uniform(0, _JITTER_S)

    def _schedule(self, delay_s: float, name: str, deliver: Callable[[Agent], None]) -> None:
        heapq.heappush(self._agenda, (self._now + delay_s, next(self._order), name, deliver))
