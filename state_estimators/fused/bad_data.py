"""Readings that stay wrong: bad channels, open lines and false zero injections.

A row under suspicion is excluded: the filter goes on without it and forgets what only it had shown.
From then on the row is compared with an estimate that owes it nothing, the neighbours' word included.
If that estimate agrees, or cannot tell, the row is back at once, so a real change is never locked out.
If it keeps disagreeing, the fault is announced, and the row stays out until it agrees again.
A row that was announced, or did what no grid does, is known to be bad: it must be confirmed to return.
"""

import numpy as np

from state_estimators.fused.history import Findings
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Rows
from state_estimators.protocol import AreaModel, BadDatum, Bools, Complexes, Event, EventKind, Floats, Ints


class BadData:
    """Readings and residuals are in measured deviations."""

    def __init__(self, model: AreaModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self.excluded = np.zeros(rows.count, bool)
        self.announced = np.zeros(rows.count, bool)
        self.frozen = np.zeros(rows.count, bool)
        self.collapsed = np.zeros(rows.count, bool)
        self.bad_clock = np.zeros(rows.count, bool)
        self.leapt = np.zeros(rows.count, bool)
        self.open = np.zeros(len(model.branch_names), bool)
        self.streak = np.zeros(rows.count, np.int64)
        self.retests = np.zeros(rows.count, np.int64)
        self.frames = 0
        self.last_jump = np.full(rows.count, -TUNING.jump_frames)
        self.taken_on_trust = np.full(rows.count, -TUNING.streak_frames)  # the last such frame
        self.mean_residual = np.zeros(rows.count, complex)
        self.last_errors = np.zeros(rows.count, complex)
        self.declared = np.zeros(rows.count, complex)  # the last readings, in declared deviations
        self.sizes = np.zeros(rows.count)

    def inspect(self, declared: Complexes, sizes: Floats, possible: Bools, closed: Bools) -> None:
        """Before the filter sees a frame: exclude the readings that collapse to zero."""
        rows = self._rows
        for row in (self.sizes - sizes > TUNING.collapse_sigmas).nonzero()[0].tolist():
            # The flow into a spur stops whenever its load or generator trips. That of a loop does not.
            if possible[row] and sizes[row] < TUNING.zero_sigmas:
                self.collapsed[row] = rows.branch[row] < 0 or rows.is_meshed(rows.branch[row], closed)
                self.excluded[row] |= self.collapsed[row]
        if np.count_nonzero(self.frozen):
            self.frozen &= declared == self.declared
        self.declared, self.sizes = declared, sizes

    def tolerance(self, scale: float) -> Floats:
        """(rows,) the deviation of a healthy channel's lasting error, in measured deviations.

        Quiet data does not make an instrument more accurate than it was declared to be.
        """
        return np.maximum(TUNING.instrument_share * self.sizes, max(1 / scale, 1))

    def take_on_trust(self, rows: Bools) -> None:
        """No prediction could check these readings. If the next ones leap away, this one was the outlier."""
        self.taken_on_trust[rows] = self.frames

    def review(self, gross_errors: Complexes, scale: float) -> list[BadDatum]:
        """After the filter: list what it rejected, and exclude the rows that it rejects again and again."""
        before, self.last_errors = self.last_errors, gross_errors
        streak, self.streak = self.streak, np.zeros(len(gross_errors), np.int64)
        self.frames += 1
        rejected = []
        for row in (np.abs(gross_errors) > TUNING.outlier_sigmas).nonzero()[0].tolist():
            error = complex(gross_errors[row])
            alike = streak[row] and (error * before[row].conjugate()).real > 0
            self.streak[row] = length = streak[row] + 1 if alike else 1
            if length > 1:
                self.last_jump[row] = self.frames
            if (
                length >= TUNING.streak_frames
                and abs(error) > TUNING.outlier_sigmas * self.tolerance(scale)[row]
            ):
                self.excluded[row] = True
                leapt = abs(error) * self._rows.sigma[row] * scale > TUNING.leap_pu
                established = self.frames - length - self.taken_on_trust[row] >= TUNING.streak_frames
                self.leapt[row] = leapt and established and self._rows.is_voltage[row]
            if row < self._rows.channel_count:
                part = "both" if error.real and error.imag else "real" if error.real else "imag"
                rejected.append(BadDatum(row, "downweighted", abs(error), part))
        return rejected

    def fallible(self) -> Bools:
        """The rows to doubt first in a conflict: those that read zero, and those lately rejected twice."""
        return (self.sizes < TUNING.zero_sigmas) | (self.frames - self.last_jump < TUNING.jump_frames)

    def exclude_found(self, findings: Findings) -> None:
        self.frozen |= findings.frozen
        self.excluded |= findings.frozen
        if findings.biased is not None:
            # It is excluded with its record, as one frame would not show so small an error.
            row, self.mean_residual[row] = findings.biased
            self.excluded[row], self.retests[row] = True, TUNING.confirm_frames

    def retest(
        self,
        rows: Ints,
        readings: Complexes,
        residuals: Complexes,
        variances: Floats,
        possible: Bools,
        scale: float,
    ) -> list[Event]:
        """Compare excluded rows with the estimate. `variances` are those of the estimate of each."""
        self.collapsed[rows] &= self.sizes[rows] < TUNING.flowing_sigmas
        known_bad = self.announced[rows] | self.collapsed[rows] | self.leapt[rows]
        # A current may come back at any value, so one that nothing can check is known to be bad only at zero.
        known_bad &= self._rows.is_voltage[rows] | (self.sizes[rows] < TUNING.flowing_sigmas)
        # An angle that nothing measures drifts away from its guess. A magnitude does not.
        adrift = (
            self._rows.is_voltage[rows] & (variances > TUNING.unchecked_sigmas**2) & ~self.bad_clock[rows]
        )
        adrift &= self.retests[rows] > TUNING.adrift_s * self._model.rate
        residuals = np.where(adrift, np.abs(readings) - np.abs(readings - residuals), residuals)
        variances = np.where(known_bad, np.minimum(variances, TUNING.unchecked_sigmas**2), variances)
        sigmas = residuals / np.sqrt(self.tolerance(scale)[rows] ** 2 + variances)
        most = TUNING.clipped_sigmas
        sigmas = np.where(possible[rows], sigmas / np.maximum(np.abs(sigmas) / most, 1), most)
        self.retests[rows] += 1
        retests = self.retests[rows]
        self.mean_residual[rows] += (sigmas - self.mean_residual[rows]) / np.minimum(
            retests, TUNING.confirm_frames
        )
        limit = np.maximum(TUNING.first_agrees_sigmas / retests, TUNING.agrees_sigmas)
        cleared = (np.abs(self.mean_residual[rows]) < limit) & ~self.frozen[rows]
        wrong = (np.abs(self.mean_residual[rows]) > TUNING.bias_sigmas) | self.frozen[rows]
        if len(rows) > 1:
            cleared &= ~self._share_a_bad_clock(rows, readings, residuals, wrong)
        events = [event for row in rows[cleared].tolist() for event in self._clear(row)]
        due = wrong & ~cleared & (retests >= TUNING.confirm_frames) & ~self.announced[rows]
        for row, residual in zip(rows[due].tolist(), residuals[due], strict=True):
            events += self._announce(row, abs(residual) * scale * self._rows.sigma[row], possible)
        return events

    def found_open(self) -> tuple[int, ...]:
        """The open branches, less those whose current is back though they are not yet cleared."""
        if not np.count_nonzero(self.open):
            return ()
        branches = self._rows.branch[self._rows.is_current & (self.sizes < TUNING.flowing_sigmas)]
        return tuple(np.unique(branches[self.open[branches]]).tolist())

    def _share_a_bad_clock(
        self, rows: Ints, readings: Complexes, residuals: Complexes, wrong: Bools
    ) -> Bools:
        """Exclude all of a PMU whose voltage and a current are turned alike: some have no other check."""
        pmus = self._rows.pmu
        turns = readings / (readings - residuals + 1e-9)
        tainted = np.zeros(len(rows), bool)
        for voltage in (wrong & self._rows.is_voltage[rows]).nonzero()[0]:
            turn, siblings = turns[voltage], pmus[rows] == pmus[rows[voltage]]
            close = TUNING.clock_likeness * abs(turn - 1)
            alike = siblings & (np.abs(turns - turn) < close)
            if abs(abs(turn) - 1) < close and np.count_nonzero(alike & wrong) > 1:
                self.bad_clock[pmus == pmus[rows[voltage]]] = True
            if self.bad_clock[rows[voltage]]:
                tainted |= siblings
        self.excluded |= self.bad_clock
        return tainted

    def _clear(self, row: int) -> list[Event]:
        announced, branch = self.announced[row], self._rows.branch[row]
        self.excluded[row] = self.announced[row] = self.collapsed[row] = False
        self.bad_clock[row], self.leapt[row], self.retests[row] = False, False, 0
        if not announced:
            return []
        if branch < 0 or not self.open[branch]:
            return [Event(EventKind.CHANNEL_RECOVERED, self._rows.names[row])]
        ends = self._rows.branch == branch
        self.open[branch] = self.excluded[ends] = self.announced[ends] = self.collapsed[ends] = False
        self.bad_clock[ends], self.retests[ends] = False, 0
        return [Event(EventKind.LINE_RECLOSED, self._model.branch_names[branch])]

    def _announce(self, row: int, error_pu: float, possible: Bools) -> list[Event]:
        rows, branch = self._rows, self._rows.branch[row]
        if self.announced[row]:
            return []
        self.announced[row] = True
        if branch >= 0:
            ends = (rows.branch == branch) & possible
            if self.open[branch]:
                return []
            if (self.sizes[ends] < TUNING.zero_sigmas).any() and self.excluded[ends].all():
                self.open[branch] = self.announced[ends] = True
                detail = "its current reads zero, but the voltages at its ends differ"
                return [Event(EventKind.LINE_OPEN, self._model.branch_names[branch], detail)]
        if not rows.is_channel[row]:
            detail = f"listed as a zero injection, but {error_pu:.3f} pu of current flows there"
        elif not possible[row]:
            detail = "it reads an impossible value"
        elif self.bad_clock[row]:
            detail = "the phasors of its PMU are all turned alike, as by a wrong clock"
        elif self.frozen[row]:
            detail = "it repeats one value"
        else:
            detail = f"it is {error_pu:.3f} pu from what the other measurements imply"
        return [Event(EventKind.BAD_CHANNEL, rows.names[row], detail)]
