"""Keeps a tie transformer's tap the same on both sides."""

import numpy as np

from state_estimators.hybrid.between.borders import Border
from state_estimators.hybrid.between.joint import Conflict
from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.verdicts.findings import Findings
from state_estimators.protocol import Floats


class TieTaps:
    """The area at a transformer's from end leads it."""

    def __init__(self, rows: Rows, fast: FastLoop, findings: Findings) -> None:
        self._fast, self._findings = fast, findings
        self._leads = rows.model.branch_ends[rows.tapped, 0] < rows.own
        self._theirs: dict[Border, Floats] = {}

    def adopt(self, border: Border, theirs: Floats) -> None:
        """Follow a change that the neighbour has made. If both made one at once, the leader's stands."""
        before, self._theirs[border] = self._theirs.get(border, np.zeros(len(theirs))), theirs
        for k in np.flatnonzero(theirs != before) if theirs is not before else ():
            tap, ours = border.taps[k], self._fast.held[border.taps[k]]
            if ours != theirs[k] and (ours == before[k] or not self._leads[tap]):
                self._findings.move_tap(tap, theirs[k], f", as area {border.neighbour} has found")

    def settle(self, fit: Fit, conflict: Conflict) -> None:
        """Make the change that explains a conflict, if it is ours to make."""
        if conflict.moved_tap and len(fit.model.learnt.points) > 1:
            tap, change = conflict.moved_tap
            if self._leads[tap] and self._fast.held is fit.held:
                self._findings.move_tap(tap, fit.held[tap] + change)
