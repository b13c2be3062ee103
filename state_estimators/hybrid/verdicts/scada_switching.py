"""Branches that SCADA's flows show to be open, where no PMU reads their current and no switch is reported.

One meter that reads zero may have failed, and a line may just be idle. But where real and reactive power
read zero at both ends, and the rest of the grid says that they should flow, the line is open.
"""

import numpy as np

from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.soft_rows import SoftRows
from state_estimators.protocol import Bools, Event, EventKind, Ints

_ZERO_SIGMAS, _FLOWING_SIGMAS = 4.0, 8.0


class ScadaSwitching:
    def __init__(self, rows: Rows, soft: SoftRows) -> None:
        self._rows, self._soft = rows, soft
        self._has_pmu = np.isin(np.arange(rows.branches), rows.model.channel_branch)
        self._open = np.zeros(rows.branches, bool)
        self.found_open: tuple[int, ...] = ()

    def conducting(self, closed: Bools) -> Bools:
        return closed & ~self._open if self.found_open else closed

    def review(self, contradicted: Ints) -> list[Event]:
        """After new values, with the rows among them that are far from the estimate."""
        rows, sigmas = self._rows, self._soft.flow_sigmas().reshape(-1, 4)
        should_flow = np.isin(np.arange(rows.branches), (contradicted - rows.flows.start) // 2)
        is_open = self._open & ~(sigmas > _FLOWING_SIGMAS).any(axis=1)
        is_open |= should_flow & (sigmas < _ZERO_SIGMAS).all(axis=1) & ~self._has_pmu
        events = [
            Event(EventKind.LINE_OPEN, rows.model.branch_names[branch], "SCADA reads no flow at either end")
            if is_open[branch]
            else Event(EventKind.LINE_RECLOSED, rows.model.branch_names[branch], "SCADA reads a flow again")
            for branch in np.flatnonzero(is_open != self._open)
        ]
        self._open, self.found_open = is_open, tuple(np.flatnonzero(is_open).tolist())
        return events
