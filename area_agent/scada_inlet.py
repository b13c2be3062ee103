"""From a source's SCADA values to what an area's frame takes: a scan, and the switches that moved."""

import numpy as np

from scada_stream.meters import meter_name
from scada_stream.values import NO_VALUES, ScanSource, ValueKind, Values, is_state, newest
from state_estimators.protocol import Scan
from topology.system import Area, System


class ScadaInlet:
    def __init__(self, system: System, area: Area, source: ScanSource) -> None:
        self._grid, self._area, self._source = system.grid, area, source
        self._closed: dict[str, bool] = {}  # by branch end, as last reported
        self._open: dict[str, bool] = {}
        self._taps = NO_VALUES
        self._owes_taps = False

    def repeat_taps(self) -> None:
        """For a new estimator. Readings come again by themselves, but a tap may be reported only once."""
        self._owes_taps = True

    def take(self, time: float) -> tuple[Scan | None, dict[str, bool]]:
        """For the frame at this time. A switch is told while it is open, and once when it closes.

        So an open end outweighs the other end's report, and a repeated "closed" undoes nothing.
        """
        values = self._source.until(time)
        if not (len(values) or self._owes_taps):
            return None, self._open
        states = values[is_state(values) & np.isfinite(values["value"])]
        moved = self._moved(states[states["kind"] == ValueKind.SWITCH])
        taps = states[states["kind"] == ValueKind.TAP]
        if len(taps):
            self._taps = newest(np.concatenate([self._taps, taps]))
            self._taps["time"] = -np.inf  # the next report replaces it, even if time jumps back
        values = np.concatenate([values[~is_state(values)], self._taps if self._owes_taps else taps])
        self._owes_taps = False
        return self._scan(values) if len(values) else None, self._open | moved

    def _moved(self, switches: Values) -> dict[str, bool]:
        reported = {
            meter_name(self._grid, bus, branch): bool(value)
            for bus, branch, value in switches[["bus", "branch", "value"]].tolist()
        }
        moved = {end: closed for end, closed in reported.items() if self._closed.get(end) != closed}
        if moved:
            self._closed |= moved
            self._open = {end: False for end, closed in self._closed.items() if not closed}
        return moved

    def _scan(self, values: Values) -> Scan:
        area = self._area
        column = np.searchsorted(area.bus_rows, values["bus"])
        branch = np.where(values["branch"] < 0, -1, np.searchsorted(area.branch_rows, values["branch"]))
        is_tap = values["kind"] == ValueKind.TAP  # on a tie line, it may be at the neighbour's end
        column[is_tap] = area.grid.branches.ends[branch[is_tap]].min(axis=1)
        return Scan(
            values["kind"].astype(np.int64), column, branch, values["value"].copy(), values["sigma"].copy()
        )
