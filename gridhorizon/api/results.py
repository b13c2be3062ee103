"""What estimating gives: arrays, and on request the commands' tables as DataFrames."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from area_agent.calibration.entry import Entry, next_entry
from area_agent.report import Report
from gridhorizon.results.bus_order import BusOrder
from gridhorizon.results.data_frames import data_frame, table_of_rows
from gridhorizon.results.findings import Finding, Suspect, findings, suspects
from gridhorizon.results.tables import FlowTable
from state_estimators.protocol import QUALITY_NAMES
from topology.grid import Complexes, Floats, Ints
from topology.system import Area, System
from user_files.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, np.ndarray]
_QUALITY_NAMES = np.array(QUALITY_NAMES)


class Run:
    """Turns the reports of one run into results, and keeps what each area has learnt."""

    def __init__(self, system: System, areas: Sequence[Area]) -> None:
        self.system, self._areas, self._order = system, areas, BusOrder(areas)
        self.learnt: dict[str, Entry] = {}
        self._started = time.time()

    def estimates(self, source: Iterable[list[Report]], every: int = 1) -> "Estimates":
        """Of one frame in `every`, with the findings of all."""
        frames: list[list[Report]] = []
        events: list[Finding] = []
        bad_data: list[Suspect] = []
        for reports in map(self._take, source):
            events += findings(reports)
            bad_data += suspects(reports, self._areas, self.system.rate)
            if reports[0].frame % every == 0:
                frames.append(reports)
        if not frames:
            raise InputError("every", f"none of the frames is one in {every}", "Give a smaller number.")
        states = [self._order.join(frame) for frame in frames]
        return Estimates(
            times=np.array([frame[0].time for frame in frames]),
            buses=self.system.buses,
            voltage=np.array([state.voltage for state in states]),
            vm_std=np.array([state.vm_std for state in states]),
            va_std_deg=np.array([state.va_std_deg for state in states]),
            quality=_QUALITY_NAMES[np.array([state.quality for state in states])],
            events=tuple(events),
            bad_data=tuple(bad_data),
            step_seconds=np.array([[report.step_seconds for report in frame] for frame in frames]),
            _run=self,
            _frames=frames,
        )

    def snapshot(self, source: Iterable[list[Report]]) -> "Snapshot":
        """Of the last frame, with the findings of all."""
        whole = self.estimates(source)
        last = whole.voltage[-1], whole.vm_std[-1], whole.va_std_deg[-1], whole.quality[-1]
        flows = partial(self.flow_table, whole._frames[-1:])
        return Snapshot(
            self.system, float(whole.times[-1]), whole.buses, *last, whole.events, whole.bad_data, flows
        )

    def flow_table(self, frames: Sequence[list[Report]]) -> "DataFrame":
        return data_frame(self._flows.columns(frames))

    @cached_property
    def _flows(self) -> FlowTable:
        return FlowTable(self.system, self._areas)

    def _take(self, reports: list[Report]) -> list[Report]:
        for report in reports:
            if learnt := report.calibration:
                last, seconds = self.learnt.get(report.area), learnt.frame / self.system.rate
                self.learnt[report.area] = next_entry(last, learnt, seconds, self._started)
        return [replace(report, calibration=None) if report.calibration else report for report in reports]


class _Voltages:
    """What the results of one frame and of many have in common."""

    buses: Ints
    voltage: Complexes
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.str_]
    events: tuple[Finding, ...]
    bad_data: tuple[Suspect, ...]

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def va_deg(self) -> Floats:
        return np.angle(self.voltage, deg=True)

    def event_table(self) -> "DataFrame":
        """A row for each event, as `--events` writes it."""
        return table_of_rows(Finding._fields, self.events, ["time"])

    def bad_data_table(self) -> "DataFrame":
        """A row for each measurement found bad, as `--bad-data` writes it."""
        return table_of_rows(Suspect._fields, self.bad_data, ["time", "residual_sigmas"])

    def _columns(self, system: System | None, times: Floats) -> Columns:
        columns = {"time": times.repeat(len(self.buses)), "bus": np.tile(self.buses, len(times))}
        if system:
            rows = np.tile([system.grid.position[bus] for bus in self.buses.tolist()], len(times))
            columns["area"] = np.array(system.area_names, object)[system.area_of_bus[rows]]
        for name in ("vm_pu", "va_deg", "vm_std", "va_std_deg", "quality"):
            columns[name] = getattr(self, name).ravel()
        if system and system.grid.buses.name.any():
            columns["name"] = system.grid.buses.name[rows]
        return columns

    def _summary(self) -> str:
        grades, counts = np.unique(self.quality, return_counts=True)
        shares = [f"{100 * n / self.quality.size:.3g} % {g}" for g, n in zip(grades, counts, strict=True)]
        return ", ".join([f"{len(self.buses)} buses", *shares, f"{len(self.events)} events"])


@dataclass(frozen=True, eq=False)
class Estimates(_Voltages):
    """Arrays are (frames, buses) unless noted, with buses in the case file's order.

    >>> result = gridhorizon.estimate("ieee14", gridhorizon.simulate("ieee14", frames=10), method="wls")
    >>> result
    <Estimates: 10 frames, 14 buses, 100 % ok, 0 events>
    >>> result.voltage_table().pivot(index="time", columns="bus", values="vm_pu").shape
    (10, 14)
    >>> result.flow_table().query("from_bus == 1 and to_bus == 2").p_from_mw.mean().round(-1).item()
    160.0
    """

    times: Floats  # (frames,) UNIX seconds
    buses: Ints  # (buses,)
    voltage: Complexes  # per unit
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.str_]  # "ok", "degraded", "unobservable", "inferred" or "dead"
    events: tuple[Finding, ...]
    bad_data: tuple[Suspect, ...]
    step_seconds: Floats  # (frames, areas) spent in each area's estimator
    _run: Run | None = field(default=None, kw_only=True)
    _frames: Sequence[list[Report]] = field(default=(), kw_only=True)

    vm_pu, va_deg = _Voltages.vm_pu, _Voltages.va_deg

    def voltage_table(self) -> "DataFrame":
        """A row for each frame and bus, as `gridhorizon estimate` writes it."""
        return data_frame(self._columns(self._run.system if self._run else None, self.times))

    def flow_table(self) -> "DataFrame":
        """A row for each frame and branch, as `--flows` writes it."""
        if self._run is None:
            raise InputError("Estimates", "these hold voltages alone", "Use the result of `estimate`.")
        return self._run.flow_table(self._frames)

    def __repr__(self) -> str:
        return f"<Estimates: {len(self.times)} frames, {self._summary()}>"


@dataclass(frozen=True, eq=False)
class Snapshot(_Voltages):
    """One frame, from a `StepEstimator` or a `Subscription`. Arrays are (buses,), as in `Estimates`."""

    system: System
    time: float  # UNIX seconds
    buses: Ints
    voltage: Complexes
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.str_]
    events: tuple[Finding, ...]  # since the snapshot before
    bad_data: tuple[Suspect, ...]
    _flow_table: Callable[[], "DataFrame"]

    def voltage_table(self) -> "DataFrame":
        """A row for each bus, as `gridhorizon estimate` writes it."""
        return data_frame(self._columns(self.system, np.array([self.time])))

    def flow_table(self) -> "DataFrame":
        """A row for each branch."""
        return self._flow_table()

    def __repr__(self) -> str:
        return f"<Snapshot at {self.time:.3f}: {self._summary()}>"
