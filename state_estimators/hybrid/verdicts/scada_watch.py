"""Takes SCADA scans in, and names the values that stay far from the estimate."""

import numpy as np

from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.fast.solving import left_by, parts
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.verdicts.findings import Findings
from state_estimators.hybrid.verdicts.scada_switching import ScadaSwitching
from state_estimators.protocol import Event, EventKind, Floats, ScadaKind, Scan

_LASTING_SCANS = 2  # one alone may have been read just before the grid moved
_SETTLING_S = 0.2  # for the robust fit, before a value is judged


class ScadaWatch:
    def __init__(self, rows: Rows, fast: FastLoop, findings: Findings) -> None:
        self._rows, self._fast, self._findings = rows, fast, findings
        self._tap_of = {branch: tap for tap, branch in enumerate(rows.tapped.tolist())}
        self._reported_taps: dict[int, float] = {}
        self._judged = np.zeros((rows.count, 2), np.int64)  # the arrival of the value that last was
        self._bad_scans = np.zeros((rows.count, 2), np.int64)
        self._due: int | None = None
        self.switching = ScadaSwitching(rows, fast.soft)

    def take(self, scan: Scan, frame: int) -> None:
        rows, fast = self._rows, self._fast
        fast.is_stale |= fast.soft.take(scan, frame)
        self._due = frame + round(_SETTLING_S * rows.model.rate) if self._due is None else self._due
        for k in np.flatnonzero((scan.kind == ScadaKind.TAP) & (scan.value > 0)):
            branch, ratio = int(scan.branch[k]), float(scan.value[k])
            # Only news counts: a position that is repeated must not undo what the phasors have shown.
            if branch not in self._tap_of or self._reported_taps.get(branch) == ratio:
                continue
            self._reported_taps[branch], tap = ratio, self._tap_of[branch]
            held = ratio / abs(rows.nameplate.tap[branch]) - 1
            if abs(held - fast.held[tap]) > P.material_sigmas * P.held_class_share:
                self._findings.move_tap(tap, held, ", as SCADA reports")

    def review(self, fit: Fit, step: Floats) -> list[Event]:
        if self._due is None or fit.frame < self._due:
            return []
        model, arrival = fit.model, self._fast.soft.arrival
        scada = np.flatnonzero(model.equations.chosen >= self._rows.injections.start)
        chosen = model.equations.chosen[scada]
        residual = parts(left_by(model, fit.residual, step))[scada]
        # The estimate of a power has the branches' and the transformers' fixed errors in it.
        is_power = (chosen < self._rows.magnitudes.start) | (chosen >= self._rows.flows.start)
        estimated = np.where(
            is_power, P.material_current_share * self._rows.typical_current, P.held_class_share
        )
        declared = model.variance[scada] * model.share[scada - self._rows.hard]
        sigmas = np.abs(residual) / np.sqrt(declared + estimated[:, None] ** 2)
        is_new = (arrival[chosen] != self._judged[chosen]) & (model.weights[scada] > 0)
        self._due, self._judged[chosen] = None, arrival[chosen]

        events = self.switching.review(chosen[(is_new & (sigmas**2 > P.gate)).any(axis=1)])
        before = self._bad_scans[chosen]
        was_bad = before >= _LASTING_SCANS
        after = np.where(is_new, (before + 1) * (sigmas**2 > P.gate * np.where(was_bad, 0.25, 1)), before)
        self._bad_scans[chosen] = after
        for place, part in zip(*np.nonzero((after >= _LASTING_SCANS) != was_bad), strict=True):
            name = self._name(chosen[place], part)
            bad = Event(EventKind.BAD_SCADA, name, f"{sigmas[place, part]:.0f} deviations from the estimate")
            events.append(Event(EventKind.SCADA_RECOVERED, name) if was_bad[place, part] else bad)
        return events

    def _name(self, row: int, part: int) -> str:
        """As a scan file has it: "vm 3", "p 3" or "q 3-1#2"."""
        rows, model = self._rows, self._rows.model
        if row >= rows.flows.start:
            branch, end = divmod(row - rows.flows.start, 2)
            near, far = model.buses[model.branch_ends[branch, [end, 1 - end]]]
            return f"{'pq'[part]} {near}-{far}{''.join(model.branch_names[branch].partition('#')[1:])}"
        if row >= rows.magnitudes.start:
            return f"vm {model.buses[row - rows.magnitudes.start]}"
        return f"{'pq'[part]} {model.buses[row - rows.injections.start]}"
