"""Alarms for the case's voltage limits and ratings.

One is raised when its value has been beyond the limit by more than two deviations for a second, and cleared
when it has been within the limit for two seconds. The gap between the two keeps it from flickering.
While a value is unknown, its alarm stays as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from area_agent.limits.flows import FLOW_STD, LOADING, FlowMeter
from area_agent.report import Report
from coordinator_free_net.messages import AlarmNote
from state_estimators.protocol import Event, EventKind, Quality
from topology.grid import Floats, Ints
from topology.system import Area, System

ALARM_KINDS = (EventKind.VOLTAGE_LOW, EventKind.VOLTAGE_HIGH, EventKind.OVERLOAD)
MOST_LISTED = 200
_CHECKS_PER_S = 5
_RAISE_AFTER_S, _CLEAR_AFTER_S = 1.0, 2.0
_SIGMAS = 2.0
# For each kind, in pu or per cent. Cases often hold a generator's bus exactly at its limit.
_LEAST_EXCESS = np.array([0.001, 0.001, 0.5])
_EQUALLY_GRAVE = dict(zip(ALARM_KINDS, (-0.01, 0.01, 5.0), strict=True))


@dataclass(frozen=True)
class Alarms:
    """The limit alarms that stand."""

    worst: tuple[AlarmNote, ...] = ()  # worst first
    counts: Mapping[str, int] = field(default_factory=dict)  # of all, by kind


def severity(alarm: AlarmNote) -> float:
    """For ordering: 0.01 pu beyond a voltage limit counts as much as 5 % of overload."""
    return (alarm.value - alarm.limit) / _EQUALLY_GRAVE[EventKind(alarm.kind)]


class LimitWatch:
    """Its arrays run over the own buses' low limits, their high limits, and then the branches' ratings."""

    def __init__(self, system: System, area: Area) -> None:
        grid, own = area.grid, area.own_count
        self.meter, self.standing = FlowMeter(system, area), Alarms()
        self._stride, self._checked = max(1, system.rate // _CHECKS_PER_S), -1
        self._rating_mva = grid.base_mva * grid.branches.rating
        self._has_ratings = bool(np.isfinite(self._rating_mva).any())
        self._kind = np.repeat(np.arange(len(ALARM_KINDS)), [own, own, len(self._rating_mva)])
        self._subjects = [*map(str, area.buses.tolist())] * 2 + [name for name, _ in grid.end_names]
        self._limit = np.r_[grid.buses.voltage_limits[:own].T.ravel(), 100 + 0 * self._rating_mva]
        self._scale = np.array(list(_EQUALLY_GRAVE.values()))[self._kind]
        self._sign, self._least = np.sign(self._scale), _LEAST_EXCESS[self._kind]
        self._raised = np.zeros(len(self._kind), bool)
        self._since = np.zeros(len(self._kind))
        self._changing_since = np.full(len(self._kind), np.inf)
        self._known = np.zeros((2, len(self._kind)))  # the last value and deviation

    def check(self, report: Report, flows: Floats | None = None) -> tuple[Event, ...]:
        """Call it for every frame; it looks at five a second. `flows` are the report's, if at hand."""
        if report.frame // self._stride == self._checked:
            return ()
        self._checked = report.frame // self._stride
        value, deviation = self._values(report, flows)
        excess = self._sign * (value - self._limit)
        is_dead = report.quality == Quality.DEAD
        excess[: len(is_dead)][is_dead] = -np.inf
        changing = np.where(self._raised, excess <= 0, excess > np.maximum(_SIGMAS * deviation, self._least))
        self._changing_since = np.where(changing, np.minimum(self._changing_since, report.time), np.inf)
        if not (changing.any() or self.standing.worst):
            return ()
        np.copyto(self._known, (value, deviation), where=np.isfinite(excess + deviation))
        lasted_s = report.time - self._changing_since + 1e-3  # time stamps are rounded
        changed = np.flatnonzero(lasted_s >= np.where(self._raised, _CLEAR_AFTER_S, _RAISE_AFTER_S))
        self._raised[changed] ^= True
        self._since[changed], self._changing_since[changed] = self._changing_since[changed], np.inf
        self._list_standing()
        return tuple(self._event(row, value[row]) for row in self._worst_first(changed).tolist())

    def take_over(self, old: "LimitWatch") -> None:
        """From one for an earlier model: the alarms that stand, where there still is a limit."""
        rows = {key: row for row, key in enumerate(zip(self._kind.tolist(), self._subjects, strict=True))}
        for was in np.flatnonzero(old._raised).tolist():
            row = rows.get((int(old._kind[was]), old._subjects[was]))
            if row is not None and np.isfinite(self._limit[row]):
                self._raised[row], self._since[row] = True, old._since[was]
                self._known[:, row] = old._known[:, was]
        self._list_standing()

    def _values(self, report: Report, flows: Floats | None) -> tuple[Floats, Floats]:
        magnitude = np.where(report.quality == Quality.UNOBSERVABLE, np.nan, np.abs(report.voltage))
        loading = loading_std = self._rating_mva
        if self._has_ratings:
            flows = self.meter.flows(report) if flows is None else flows
            loading, loading_std = flows[LOADING], 100 * flows[FLOW_STD] / self._rating_mva
        return (
            np.concatenate([magnitude, magnitude, loading]),
            np.concatenate([report.vm_std, report.vm_std, loading_std]),
        )

    def _worst_first(self, rows: Ints) -> Ints:
        return rows[np.argsort((self._limit[rows] - self._known[0, rows]) / self._scale[rows], kind="stable")]

    def _list_standing(self) -> None:
        rows = np.flatnonzero(self._raised)
        counts = np.bincount(self._kind[rows], minlength=len(ALARM_KINDS)).tolist()
        rows = self._worst_first(rows)[:MOST_LISTED]
        figures = np.array([self._since[rows], self._limit[rows], *self._known[:, rows]]).T.tolist()
        worst = (
            AlarmNote(ALARM_KINDS[self._kind[row]].value, self._subjects[row], *numbers)
            for row, numbers in zip(rows.tolist(), figures, strict=True)
        )
        self.standing = Alarms(tuple(worst), dict(zip(map(str, ALARM_KINDS), counts, strict=True)))

    def _event(self, row: int, value: float) -> Event:
        kind, subject, deviation = ALARM_KINDS[self._kind[row]], self._subjects[row], self._known[1, row]
        if kind == EventKind.OVERLOAD:
            rating = f"% of its rating of {self._rating_mva[row - len(self._kind)]:g} MVA"
            if self._raised[row]:
                return Event(kind, subject, f"{value:.0f} ± {deviation:.1f} {rating}")
            return Event(EventKind.OVERLOAD_CLEARED, subject, f"{value:.0f} {rating}")
        if self._raised[row]:
            return Event(
                kind, subject, f"{value:.4f} ± {deviation:.4f} pu; the limit is {self._limit[row]:g}"
            )
        return Event(EventKind.VOLTAGE_CLEARED, subject, f"{value:.4f} pu" if value else "the bus is dead")
