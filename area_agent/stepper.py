"""One frame through the estimator: breakers applied, buses graded, silent PMUs noticed."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from area_agent.errors import EstimatorError
from area_agent.model import area_model, model_channel_rows
from area_agent.neighbour import lasting_frames
from area_agent.nodes import NodeMap
from area_agent.report import Report, polar_deviations
from area_agent.scada_inlet import ScadaInlet
from area_agent.slow_loop import SlowLoop, Submit, run_at_once
from area_agent.timeline import LONGEST_GAP_S, Slot
from state_estimators.common.quality import Grader
from state_estimators.methods import Method
from state_estimators.protocol import (
    Boundary,
    Estimate,
    Event,
    EventKind,
    Frame,
    ModelError,
    Options,
    Quality,
    Resumable,
    Scan,
)
from topology.nodes import node_rows
from topology.system import Area, System
from user_files.errors import InputError

LARGEST_PHASOR_PU = 1e4  # on 100 MVA: beyond any fault current, so a broken value, taken as missing


@dataclass(frozen=True)
class Memory:
    """An estimator's state after a frame."""

    frame: int
    arrays: Mapping[str, NDArray[Any]]


@dataclass
class _OpenFrame:
    """What a frame's report needs from when it began. Later frames may have begun since."""

    closed: NDArray[np.bool_]
    present: NDArray[np.bool_]
    events: list[Event]
    seconds: float = 0.0  # spent in the estimator
    is_lost: bool = False  # the estimator that took it has been replaced


class Stepper:
    """`begin` opens a frame. `estimate` and then `report` conclude the oldest that is open."""

    def __init__(
        self,
        system: System,
        area: Area,
        method: Method,
        options: Options,
        live: bool,
        submit: Submit = run_at_once,
    ) -> None:
        self._system, self._area = system, area
        self._has_feeders = method.infers
        self._channel_rows = model_channel_rows(area, feeders=self._has_feeders)
        self._build_model(NodeMap(system, area))
        self.events: list[Event] = []  # for the next report
        self.scans: list[Scan] = []  # for the next frame
        self.scada: ScadaInlet | None = None
        self.slow_loop = SlowLoop(submit)
        self._method, self._options, self._live = method, options, live
        try:
            self._restart()
        except ModelError as error:
            raise InputError(f"{system.path}: method {method.name}", error.cause, error.cure) from None
        self._closed = area.grid.branches.in_service
        self._breakers: dict[str, bool] = {}  # as the last frame reported them
        self._largest = (
            LARGEST_PHASOR_PU
            * np.array([1 if channel.is_voltage else 100 / area.grid.base_mva for channel in area.channels])[
                self._channel_rows
            ]
        )
        self._lasting_frames = lasting_frames(system.rate)
        self._silent_frames = np.zeros(len(area.pmus), np.int64)
        self._all_well = True
        self._present = np.zeros(len(self._channel_rows), bool)
        self._failure: Exception | None = None
        self._open: deque[_OpenFrame] = deque()

    @property
    def has_failed(self) -> bool:
        """Whether the frames that have begun are already lost."""
        return self._failure is not None or bool(self._open and self._open[0].is_lost)

    def begin(self, slot: Slot) -> Mapping[str, Boundary]:
        if slot.jump_frames:
            detail = f"time stamps moved by {slot.jump_frames / self.model.rate:+.3f} s; starting afresh"
            self.events.append(Event(EventKind.TIME_JUMP, self.model.name, detail))
            self._restart()
        frame = self._frame(slot)
        opened, self.events = _OpenFrame(self._closed, self._present, self.events), []
        self._open.append(opened)
        began = perf_counter()
        try:
            self.slow_loop.turn()
            began = perf_counter()  # a job that ran at once is not this frame's work
            return self._estimator.update(frame)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self._failure = error
            return {}
        finally:
            opened.seconds = perf_counter() - began

    def estimate(self, slot: Slot, heard: Mapping[str, Boundary]) -> Estimate:
        if self._open[0].is_lost:
            return self._held()
        began = perf_counter()
        try:
            if self._failure:
                raise self._failure
            estimate = self._estimator.estimate(heard)
            self._open[0].seconds += perf_counter() - began
            self._check(estimate)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return self._recover(slot, error)
        self._voltage = estimate.voltage
        return estimate

    def report(self, slot: Slot, estimate: Estimate, used: list[str]) -> Report:
        own, opened = self.model.own_count, self._open.popleft()
        quality = estimate.quality
        if quality is None:
            quality = self._grader.grade(opened.present, used, opened.closed[self._nodes.branches])
        events, self.events = (*opened.events, *self.events, *estimate.events), []
        report = Report(
            self.model.name,
            slot.frame,
            slot.time,
            estimate.voltage.astype(complex),  # copies, since an estimator may reuse its arrays
            *polar_deviations(estimate.voltage[:own], estimate.covariance[:own], estimate.is_aligned),
            quality=quality.astype(np.uint8),
            closed=opened.closed,
            found_open=estimate.found_open,
            events=events,
            bad_data=tuple(replace(d, channel=int(self._channel_rows[d.channel])) for d in estimate.bad_data),
            step_seconds=opened.seconds,
            arrival=slot.arrival,
            branch_admittance=estimate.branch_admittance,
            calibration=self.slow_loop.news(),
            far_std=np.sqrt(np.abs(estimate.covariance[own:, 0, 0] + estimate.covariance[own:, 1, 1])),
        )
        return self._nodes.report_on_buses(report, opened.closed)

    def memory(self, frame: int) -> Memory | None:
        if not isinstance(self._estimator, Resumable):
            return None
        return Memory(frame, {name: np.array(array) for name, array in self._estimator.snapshot().items()})

    def resume(self, memory: Memory, frame: int) -> None:
        """Bring a saved state up to just before `frame`, or set it aside."""
        gap = frame - memory.frame
        try:
            if not 0 < gap <= LONGEST_GAP_S * self.model.rate:
                raise ModelError(f"stale: the first frame is {gap / self.model.rate:+.1f} s from it", "")
            if isinstance(self._estimator, Resumable):
                self._estimator.restore(memory.arrays)
                for number in range(memory.frame + 1, frame):
                    self._estimator.update(replace(self._nothing, number=number))
                    self._estimator.estimate({})
        except (ValueError, LookupError, ArithmeticError) as error:
            cause = error.cause if isinstance(error, ModelError) else repr(error)
            self.events.append(Event(EventKind.CHECKPOINT_SET_ASIDE, self.model.name, cause))
            self._restart()

    def take_over(self, old: "Stepper") -> None:
        """From one for an earlier model: the calibration, and how the breakers and the PMUs stand."""
        was = old._area.grid
        moved = np.flatnonzero(old._closed != was.branches.in_service)
        states = {was.end_names[branch][0]: bool(old._closed[branch]) for branch in moved}
        self._switch({end: closed for end, closed in states.items() if end in self._area.grid.branch_end})
        self.events = old.events  # and not those of the switching, which is no news
        silent = dict(zip((pmu.bus for pmu in old._area.pmus), old._silent_frames, strict=True))
        self._silent_frames = np.array([silent.get(pmu.bus, 0) for pmu in self._area.pmus], np.int64)
        self._all_well = False
        self.slow_loop.take_over(old.slow_loop)

    def _build_model(self, nodes: NodeMap) -> None:
        self._nodes, self.model = nodes, area_model(nodes.system, nodes.area, feeders=self._has_feeders)
        self._grader = Grader(self.model)
        self._current_rows = np.flatnonzero(self.model.channel_branch >= 0)
        self._voltage = np.ones(len(self.model.buses), complex)
        phasors, hertz = (
            np.full(len(self.model.sigma), np.nan, complex),
            np.full(len(nodes.area.pmus), np.nan),
        )
        self._nothing = Frame(phasors, hertz, self.model.branch_in_service)

    def _split_node(self, branch: str) -> None:
        """A breaker that the system file does not list has moved within a node. It is a branch from now."""
        known = self._voltage[node_rows(self._nodes.area.grid, self._area.grid.buses.number)]
        self._build_model(NodeMap(self._system, self._area, self._nodes.apart | {branch}))
        self._voltage = known[node_rows(self._area.grid, self.model.buses)]
        self._restart()
        for opened in self._open:
            opened.is_lost = True

    def _restart(self) -> None:
        self._estimator = self._method.build(self.model, self._options)
        self.slow_loop.serve(self._estimator)
        if self.scada:
            self.scada.repeat_taps()

    def _frame(self, slot: Slot) -> Frame:
        sample = slot.sample
        phasors = sample.phasors[self._channel_rows] if sample else self._nothing.phasors
        hertz = (sample or self._nothing).hertz
        scan, switches = self.scada.take(slot.time) if self.scada else (None, {})
        self.scans += [scan] if scan else []
        breakers = {**switches, **(sample.breakers if sample else {})}  # a PMU's report is the newer
        if breakers != self._breakers:
            self._switch(breakers)
            self._breakers = breakers
        present = np.abs(phasors) < self._largest
        complete = np.count_nonzero(present) == len(present)
        if not (complete and self._all_well):
            self._watch_pmus(present)
        self._all_well = complete
        closed = self._closed[self._nodes.branches]
        if np.count_nonzero(closed) < len(closed):
            present[self._current_rows] &= closed[self.model.channel_branch[self._current_rows]]
            complete = False
        self._present = present
        scans, self.scans = tuple(map(self._nodes.scan_on_nodes, self.scans)), []
        phasors = phasors if complete else np.where(present, phasors, np.nan)
        return Frame(phasors, hertz, closed, slot.frame, scans)

    def _switch(self, breakers: Mapping[str, bool]) -> None:
        """A branch is open when either end is. One that nothing reports on stays as it was."""
        reported: dict[int, bool] = {}
        for end, closed in breakers.items():
            branch = self._area.grid.branch_end[end][0]
            reported[branch] = reported.get(branch, True) and closed
        for branch, closed in reported.items():
            if closed != self._closed[branch]:
                self._closed = self._closed.copy()  # earlier reports hold the old one
                self._closed[branch] = closed
                kind = EventKind.LINE_RECLOSED if closed else EventKind.LINE_OPEN
                name = self._area.grid.end_names[branch][0]
                self.events.append(Event(kind, name, "reported by its breaker"))
                if branch not in self._nodes.branches:
                    self._split_node(name)

    def _watch_pmus(self, present: NDArray[np.bool_]) -> None:
        speaking = np.bincount(self.model.channel_pmu[present], minlength=len(self._silent_frames)) > 0
        # A PMU with nothing but feeders may have no channel in the model.
        speaking |= np.bincount(self.model.channel_pmu, minlength=len(speaking)) == 0
        back = speaking & (self._silent_frames >= self._lasting_frames)
        self._silent_frames = np.where(speaking, 0, self._silent_frames + 1)
        gone = self._silent_frames == self._lasting_frames
        for pmu in np.flatnonzero(back | gone):
            kind = EventKind.PMU_BACK if back[pmu] else EventKind.PMU_SILENT
            self.events.append(Event(kind, str(self._area.pmus[pmu].bus)))

    def _check(self, estimate: Estimate) -> None:
        columns = len(self.model.buses)
        if estimate.voltage.shape != (columns,) or estimate.covariance.shape != (columns, 2, 2):
            raise EstimatorError(
                f"method {self._method.name} must give voltages of shape ({columns},) and covariances of "
                f"shape ({columns}, 2, 2), not {estimate.voltage.shape} and {estimate.covariance.shape}"
            )
        voltage, covariance = estimate.voltage, estimate.covariance
        if not math.isfinite(np.vdot(voltage, voltage).real + np.vdot(covariance, covariance)):
            raise FloatingPointError("its estimate is not finite")

    def _recover(self, slot: Slot, error: Exception) -> Estimate:
        """A live area must go on: it holds its last values, says that they are worthless, and starts over."""
        cause = f"method {self._method.name} failed in area {self.model.name} at {slot.time:.6f}: {error}"
        if not self._live:
            raise EstimatorError(cause) from error
        self._failure = None
        self._restart()
        for opened in self._open:
            opened.is_lost = True
        self.events.append(Event(EventKind.ESTIMATOR_RESTARTED, self.model.name, cause))
        return self._held()

    def _held(self) -> Estimate:
        return Estimate(
            self._voltage,
            np.tile(np.eye(2), (len(self._voltage), 1, 1)),
            np.full(self.model.own_count, Quality.UNOBSERVABLE, np.uint8),
        )
