"""Readings that stay wrong: bad channels, open lines and false zero injections.

A row under suspicion is *benched*: the filter goes on without it and forgets what only it had shown.
From then on the row is compared with an estimate that owes it nothing, the neighbours' word included.
If that estimate agrees, or cannot tell, the row is back at once, so a real change is never locked out.
If it keeps disagreeing, the fault is announced, and the row stays out until it agrees again.
A row that was announced, or did what no grid does, is *condemned*: not being refuted is not enough.
"""

import numpy as np

from state_estimators.fused.history import BIAS_SIGMAS, Findings
from state_estimators.fused.rows import ZERO_SIGMAS, Rows
from state_estimators.protocol import AreaModel, BadDatum, Bools, Complexes, Event, EventKind, Floats, Ints

REJECTED_SIGMAS = 2.5
STREAK = 3  # frames of like rejections that bench a row
COLLAPSE_SIGMAS = 15.0  # a current that falls from this to zero is benched at once
CONFIRM_FRAMES = 4  # on the bench before an announcement
AGREES_SIGMAS, FIRST_AGREES_SIGMAS = 1.3, 3.0  # of the smoothed residual; of the first one
LEAP_PU = 0.1  # no voltage moves so far while the currents beside it stand still
ADRIFT_S = 2.0
USUAL_VOLTAGE = (0.7, 1.3)  # pu
JUMP_FRAMES = 10  # for which a row that jumped on its own stays suspect
INSTRUMENT_SHARE = 0.005  # of a reading: half the total vector error that IEEE C37.118.1 allows a PMU
UNCHECKED_SIGMAS = 10.0  # a condemned row must come this close, however vague the estimate is


class Watch:
    """Readings and residuals are in real deviations."""

    def __init__(self, model: AreaModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self.benched = np.zeros(rows.count, bool)
        self.announced = np.zeros(rows.count, bool)
        self.frozen = np.zeros(rows.count, bool)
        self.collapsed = np.zeros(rows.count, bool)
        self.bad_clock = np.zeros(rows.count, bool)
        self.leapt = np.zeros(rows.count, bool)
        self.open = np.zeros(len(model.branch_names), bool)
        self.streak = np.zeros(rows.count, np.int64)
        self.hearings = np.zeros(rows.count, np.int64)
        self.frames = 0
        self.last_jump = np.full(rows.count, -JUMP_FRAMES)
        self.taken_on_trust = np.full(rows.count, -STREAK)  # the last frame in which that happened
        self.misfit = np.zeros(rows.count, complex)
        self.last_offsets = np.zeros(rows.count, complex)
        self.declared = np.zeros(rows.count, complex)  # the last readings, in declared deviations
        self.sizes = np.zeros(rows.count)
        self.earlier_sizes = np.zeros(rows.count)

    def inspect(self, declared: Complexes, sizes: Floats, possible: Bools, closed: Bools) -> None:
        """Before the filter sees a frame: bench the readings that collapse to zero."""
        rows = self._rows
        for row in (self.sizes - sizes > COLLAPSE_SIGMAS).nonzero()[0].tolist():
            was = self.sizes[row]
            sudden = was > 4 * abs(was - self.earlier_sizes[row])
            # The flow into a spur stops whenever its load or generator trips. That of a loop does not.
            if sudden and possible[row] and sizes[row] < ZERO_SIGMAS:
                self.collapsed[row] = rows.branch[row] < 0 or rows.is_meshed(rows.branch[row], closed)
                self.benched[row] |= self.collapsed[row]
        if np.count_nonzero(self.frozen):
            self.frozen &= declared == self.declared
        self.declared, self.sizes, self.earlier_sizes = declared, sizes, self.sizes

    def tolerance(self, scale: float) -> Floats:
        """(rows,) the deviation of a healthy channel's lasting error, in real deviations.

        Quiet data does not make an instrument more accurate than it was declared to be.
        """
        return np.maximum(INSTRUMENT_SHARE * self.sizes, max(1 / scale, 1))

    def take_on_trust(self, rows: Bools) -> None:
        """No prediction could check these readings. If the next ones leap away, this one was the outlier."""
        self.taken_on_trust[rows] = self.frames

    def review(self, offsets: Complexes, scale: float) -> list[BadDatum]:
        """After the filter: list what it rejected, and bench the rows that it rejects again and again."""
        before, self.last_offsets = self.last_offsets, offsets
        streak, self.streak = self.streak, np.zeros(len(offsets), np.int64)
        self.frames += 1
        rejected = []
        for row in (np.abs(offsets) > REJECTED_SIGMAS).nonzero()[0].tolist():
            offset = complex(offsets[row])
            alike = streak[row] and (offset * before[row].conjugate()).real > 0
            self.streak[row] = length = streak[row] + 1 if alike else 1
            if length > 1:
                self.last_jump[row] = self.frames
            if length >= STREAK and abs(offset) > REJECTED_SIGMAS * self.tolerance(scale)[row]:
                self.benched[row] = True
                leapt = abs(offset) * self._rows.sigma[row] * scale > LEAP_PU
                established = self.frames - length - self.taken_on_trust[row] >= STREAK
                self.leapt[row] = leapt and established and self._rows.is_voltage[row]
            if row < self._rows.channel_count:
                part = "both" if offset.real and offset.imag else "real" if offset.real else "imag"
                rejected.append(BadDatum(row, "downweighted", abs(offset), part))
        return rejected

    def fallible(self, scale: float) -> Bools:
        """The rows to doubt first in a conflict: zeros, unusual voltages, and those lately rejected twice."""
        rows = self._rows
        volts = self.sizes * rows.sigma * scale
        unusual = (volts < USUAL_VOLTAGE[0]) | (volts > USUAL_VOLTAGE[1])
        jumped = self.frames - self.last_jump < JUMP_FRAMES
        return np.where(rows.is_voltage, unusual, self.sizes < ZERO_SIGMAS) | jumped

    def heed(self, findings: Findings) -> None:
        self.frozen |= findings.frozen
        self.benched |= findings.frozen
        if findings.biased is not None:
            # It comes to the bench with its record, as one frame would not show so small an error.
            row, self.misfit[row] = findings.biased
            self.benched[row], self.hearings[row] = True, CONFIRM_FRAMES

    def judge(
        self,
        rows: Ints,
        readings: Complexes,
        residuals: Complexes,
        variances: Floats,
        possible: Bools,
        scale: float,
    ) -> list[Event]:
        """Hear benched rows. `variances` are those of the estimate of each."""
        self.collapsed[rows] &= self.sizes[rows] < 3 * ZERO_SIGMAS
        condemned = self.announced[rows] | self.collapsed[rows] | self.leapt[rows]
        # A current may come back at any value, so one that nothing can check is condemned only at zero.
        condemned &= self._rows.is_voltage[rows] | (self.sizes[rows] < 3 * ZERO_SIGMAS)
        # An angle that nothing measures drifts away from its guess. A magnitude does not.
        adrift = self._rows.is_voltage[rows] & (variances > UNCHECKED_SIGMAS**2) & ~self.bad_clock[rows]
        adrift &= self.hearings[rows] > ADRIFT_S * self._model.rate
        residuals = np.where(adrift, np.abs(readings) - np.abs(readings - residuals), residuals)
        variances = np.where(condemned, np.minimum(variances, UNCHECKED_SIGMAS**2), variances)
        misfit = residuals / np.sqrt(self.tolerance(scale)[rows] ** 2 + variances)
        misfit = np.where(possible[rows], misfit / np.maximum(np.abs(misfit) / 5, 1), 5)
        self.hearings[rows] += 1
        hearings = self.hearings[rows]
        self.misfit[rows] += (misfit - self.misfit[rows]) / np.minimum(hearings, 4)
        limit = np.maximum(FIRST_AGREES_SIGMAS / hearings, AGREES_SIGMAS)
        cleared = (np.abs(self.misfit[rows]) < limit) & ~self.frozen[rows]
        wrong = (np.abs(self.misfit[rows]) > BIAS_SIGMAS) | self.frozen[rows]
        if len(rows) > 1:
            cleared &= ~self._share_a_bad_clock(rows, readings, residuals, wrong)
        events = [event for row in rows[cleared].tolist() for event in self._clear(row)]
        due = wrong & ~cleared & (hearings >= CONFIRM_FRAMES) & ~self.announced[rows]
        for row, residual in zip(rows[due].tolist(), residuals[due], strict=True):
            events += self._announce(row, abs(residual) * scale * self._rows.sigma[row], possible)
        return events

    def found_open(self) -> tuple[int, ...]:
        """The open branches, less those whose current is back though they are not yet cleared."""
        if not np.count_nonzero(self.open):
            return ()
        branches = self._rows.branch[self._rows.is_current & (self.sizes < 3 * ZERO_SIGMAS)]
        return tuple(np.unique(branches[self.open[branches]]).tolist())

    def _share_a_bad_clock(
        self, rows: Ints, readings: Complexes, residuals: Complexes, wrong: Bools
    ) -> Bools:
        """Bench all of a PMU whose voltage and a current are turned alike: some have no other check."""
        pmus = self._rows.pmu
        turns = readings / (readings - residuals + 1e-9)
        tainted = np.zeros(len(rows), bool)
        for voltage in (wrong & self._rows.is_voltage[rows]).nonzero()[0]:
            turn, siblings = turns[voltage], pmus[rows] == pmus[rows[voltage]]
            alike = siblings & (np.abs(turns - turn) < 0.5 * abs(turn - 1))
            if abs(abs(turn) - 1) < 0.5 * abs(turn - 1) and np.count_nonzero(alike & wrong) > 1:
                self.bad_clock[pmus == pmus[rows[voltage]]] = True
            if self.bad_clock[rows[voltage]]:
                tainted |= siblings
        self.benched |= self.bad_clock
        return tainted

    def _clear(self, row: int) -> list[Event]:
        announced, branch = self.announced[row], self._rows.branch[row]
        self.benched[row] = self.announced[row] = self.collapsed[row] = False
        self.bad_clock[row], self.leapt[row], self.hearings[row] = False, False, 0
        if not announced:
            return []
        if branch < 0 or not self.open[branch]:
            return [Event(EventKind.CHANNEL_RECOVERED, self._rows.names[row])]
        ends = self._rows.branch == branch
        self.open[branch] = self.benched[ends] = self.announced[ends] = self.collapsed[ends] = False
        self.bad_clock[ends], self.hearings[ends] = False, 0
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
            if (self.sizes[ends] < ZERO_SIGMAS).any() and self.benched[ends].all():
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
