"""What stands amiss in one area: its limit alarms, and the faults that its events have told of."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

from area_agent.limits.alarms import ALARM_KINDS, MOST_LISTED, severity
from coordinator_free_net.messages import AlarmNote, EventNote
from gridhorizon.dashboard.documents import Document
from state_estimators.protocol import EventKind
from topology.system import Area

# For each list of the state: the event that adds to it, and the one that takes away.
_LISTS = {
    "bad_channels": (EventKind.BAD_CHANNEL, EventKind.CHANNEL_RECOVERED),
    "silent_pmus": (EventKind.PMU_SILENT, EventKind.PMU_BACK),
    "wrong_clocks": (EventKind.CLOCK_ERROR, EventKind.CLOCK_RECOVERED),
}
FAULT_EVENTS = {EventKind.ESTIMATOR_RESTARTED, *(kind for kinds in _LISTS.values() for kind in kinds)}


class Faults:
    """An area is believed about its own equipment, and no other."""

    def __init__(self, area: Area) -> None:
        self._channels = {channel.name for channel in area.channels}
        self._pmus = {str(pmu.bus) for pmu in area.pmus}
        self._buses = set(map(str, area.buses.tolist()))
        self._branches = {name for name, _ in area.grid.end_names}
        self._standing: dict[str, set[str]] = {name: set() for name in _LISTS}

    def take(self, note: EventNote) -> None:
        for name, (begins, ends) in _LISTS.items():
            known = self._channels if name == "bad_channels" else self._pmus
            if note.kind == begins and note.subject in known:
                self._standing[name].add(note.subject)
            elif note.kind == ends:
                self._standing[name].discard(note.subject)
        if note.kind == EventKind.ESTIMATOR_RESTARTED:
            self._standing |= {"bad_channels": set(), "wrong_clocks": set()}

    def clear(self) -> None:
        self._standing = {name: set() for name in _LISTS}

    def describe(self, is_known: bool) -> Document:
        return {
            name: sorted(subjects if name == "bad_channels" else map(int, subjects)) if is_known else []
            for name, subjects in self._standing.items()
        }

    def own_alarms(self, alarms: Iterable[AlarmNote]) -> list[AlarmNote]:
        return [
            alarm
            for alarm in alarms
            if alarm.kind in ALARM_KINDS
            and alarm.subject in (self._branches if alarm.kind == EventKind.OVERLOAD else self._buses)
        ]


def describe_alarms(of_areas: Mapping[str, list[AlarmNote]], live: set[str]) -> Document:
    """Worst first, a tie line once. Those of an area that is not live stay, marked as stale."""
    found: dict[tuple[str, str], tuple[str, AlarmNote]] = {}
    for name in sorted(of_areas, key=lambda name: name not in live):
        for alarm in of_areas[name]:
            found.setdefault((alarm.kind, alarm.subject), (name, alarm))
    worst = sorted(found.values(), key=lambda pair: -severity(pair[1]))[:MOST_LISTED]
    alarms = [asdict(alarm) | {"area": name, "stale": name not in live} for name, alarm in worst]
    return {"alarms": alarms, "alarm_count": len(found)}
