"""Readings that stay wrong: bad channels and false zero injections.

A row under suspicion is excluded: the filter goes on without it and forgets what only it had shown.
From then on the row is compared with an estimate that owes it nothing, the neighbours' word included.
If that estimate agrees, or cannot tell, the row is back at once, so a real change is never locked out.
If it keeps disagreeing, the fault is announced, and the row stays out until it agrees again.
A row that was announced, or did what no grid does, is known to be bad: it must be confirmed to return.
"""

import numpy as np

from state_estimators.common.switching import connected_parts
from state_estimators.fused.history import Findings
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Readings, Rows
from state_estimators.protocol import AreaModel, BadDatum, Bools, Complexes, Event, EventKind, Floats, Ints


class BadData:
    """Readings and residuals are in measured deviations."""

    def __init__(self, model: AreaModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self.excluded = np.zeros(rows.count, bool)
        self.announced = np.zeros(rows.count, bool)
        self.withheld = np.zeros(rows.count, bool)  # wrong, but perhaps because their branch is open
        self.frozen = np.zeros(rows.count, bool)
        self.collapsed = np.zeros(rows.count, bool)
        self.bad_clock = np.zeros(rows.count, bool)
        self.leapt = np.zeros(rows.count, bool)
        self.streak = np.zeros(rows.count, np.int64)
        self.retests = np.zeros(rows.count, np.int64)
        self.frames = 0
        self.last_jump = np.full(rows.count, -TUNING.jump_frames)
        self.taken_on_trust = np.full(rows.count, -TUNING.streak_frames)  # the last such frame
        self.mean_residual = np.zeros(rows.count, complex)
        self.last_errors = np.zeros(rows.count, complex)
        self.declared = np.zeros(rows.count, complex)  # the last readings, in declared deviations
        self.sizes = np.zeros(rows.count)

    def inspect(self, frame: Readings, closed: Bools, switched: bool) -> None:
        """Before the filter sees a frame: exclude the readings that are impossible, or collapse to zero.

        A breaker that has just `switched` explains any current that falls.
        """
        rows, declared, sizes, possible = self._rows, frame.declared, frame.sizes, frame.possible
        if possible is not frame.arrived:
            self.excluded |= frame.arrived & ~possible
        for row in (self.sizes - sizes > TUNING.collapse_sigmas).nonzero()[0].tolist():
            # The flow into a spur stops whenever its load or generator trips. That of a loop does not.
            if possible[row] and sizes[row] < TUNING.zero_sigmas and not (switched and rows.is_current[row]):
                self.collapsed[row] = rows.branch[row] < 0 or rows.is_meshed(rows.branch[row], closed)
                self.excluded[row] |= self.collapsed[row]
        if np.count_nonzero(self.frozen):
            self.frozen &= declared == self.declared
        self.declared, self.sizes = declared, sizes

    def tolerance(self, frame: Readings) -> Floats:
        """(rows,) the deviation of a healthy channel's lasting error, in measured deviations.

        Quiet data does not make an instrument more accurate than it was declared to be.
        """
        return np.maximum(TUNING.instrument_share * frame.sizes, max(1 / frame.scale, 1))

    def take_on_trust(self, rows: Bools) -> None:
        """No prediction could check these readings. If the next ones leap away, this one was the outlier."""
        self.taken_on_trust[rows] = self.frames

    def review(self, frame: Readings, gross_errors: Complexes) -> list[BadDatum]:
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
            lasts = length >= TUNING.streak_frames
            if lasts and abs(error) > TUNING.outlier_sigmas * self.tolerance(frame)[row]:
                self.excluded[row] = True
                leapt = abs(error) * self._rows.sigma[row] * frame.scale > TUNING.leap_pu
                established = self.frames - length - self.taken_on_trust[row] >= TUNING.streak_frames
                self.leapt[row] = leapt and established and self._rows.is_voltage[row]
            if row < self._rows.channel_count:
                part = "both" if error.real and error.imag else "real" if error.real else "imag"
                rejected.append(BadDatum(row, "downweighted", abs(error), part))
        return rejected

    def fallible(self, frame: Readings) -> Bools:
        """The rows to doubt first in a conflict: those that read zero, and those lately rejected twice."""
        age = frame.number - self.last_jump  # negative for a jump in a later frame, which has begun too
        jumped = (age >= 0) & (age < TUNING.jump_frames)
        return ((frame.sizes < TUNING.zero_sigmas) | jumped) & frame.possible

    def exclude_found(self, findings: Findings) -> None:
        self.frozen |= findings.frozen
        self.excluded |= findings.frozen
        if findings.biased is not None:
            # It is excluded with its record, as one frame would not show so small an error.
            row, self.mean_residual[row] = findings.biased
            self.excluded[row], self.retests[row] = True, TUNING.confirm_frames

    def exclude_zeros(self, frame: Readings, ties: Bools) -> None:
        """Of ties that read zero at both ends, between two areas that contradict each other.

        Each takes the far end for its own voltage, so neither's zero alone would explain the conflict.
        """
        zeros = (
            np.append(ties, False)[self._rows.branch] & frame.possible & (frame.sizes < TUNING.zero_sigmas)
        )
        self.excluded |= zeros
        self.collapsed |= zeros

    def retest(
        self, frame: Readings, rows: Ints, residuals: Complexes, variances: Floats, zero_ties: Bools
    ) -> list[Event]:
        """Compare excluded rows with the estimate. `variances` are those of the estimate of each."""
        readings, scale = frame.values[rows], frame.scale
        sigmas = self._normalised(rows, readings, residuals, variances, self.tolerance(frame)[rows])
        most = TUNING.clipped_sigmas
        sigmas = np.where(frame.possible[rows], sigmas / np.maximum(np.abs(sigmas) / most, 1), most)
        self.retests[rows] += 1
        retests, mean = self.retests[rows], self.mean_residual[rows]
        self.mean_residual[rows] = mean = mean + (sigmas - mean) / np.minimum(retests, TUNING.confirm_frames)
        limit = np.maximum(TUNING.first_agrees_sigmas / retests, TUNING.agrees_sigmas)
        cleared = (np.abs(mean) < limit) & ~self.frozen[rows]
        cleared &= ~self.collapsed[rows] | (retests > TUNING.collapse_s * self._model.rate)
        wrong = (np.abs(mean) > TUNING.bias_sigmas) | self.frozen[rows]
        turns = readings / (readings - residuals + 1e-9)
        for place in (wrong & self._rows.is_voltage[rows] & _is_turn(turns)).nonzero()[0]:
            slipped = abs(np.angle(turns[place])) > TUNING.slipped_rad
            cleared[place] |= self._blame_zeros_around(rows[place], frame, zero_ties & slipped)
        if len(rows) > 1:
            cleared &= ~self._share_a_bad_clock(rows, turns, wrong & ~cleared)
        events = self._clear(rows[cleared])
        due = wrong & ~cleared & (retests >= TUNING.confirm_frames) & ~self.announced[rows]
        for row, residual in zip(rows[due].tolist(), residuals[due], strict=True):
            if not self._awaits_switches(row, frame):
                events.append(self._announce(row, abs(residual) * scale * self._rows.sigma[row], frame))
        return events

    def release(self, idle: Bools) -> list[Event]:
        """The rows of an open branch or a dead bus are not bad, and start afresh when they return."""
        return self._clear((idle & self.excluded).nonzero()[0])

    def _normalised(
        self, rows: Ints, readings: Complexes, residuals: Complexes, variances: Floats, tolerance: Floats
    ) -> Complexes:
        is_voltage, at_zero = self._rows.is_voltage[rows], np.abs(readings) < TUNING.flowing_sigmas
        self.collapsed[rows] &= at_zero
        known_bad = self.announced[rows] | self.collapsed[rows] | self.leapt[rows]
        # A current may come back at any value, so one that nothing can check is known to be bad only at zero.
        known_bad &= is_voltage | at_zero
        # An angle that nothing measures drifts away from its guess. A magnitude does not.
        adrift = is_voltage & (variances > TUNING.unchecked_sigmas**2) & ~self.bad_clock[rows]
        adrift &= self.retests[rows] > TUNING.adrift_s * self._model.rate
        residuals = np.where(adrift, np.abs(readings) - np.abs(readings - residuals), residuals)
        variances = np.where(known_bad, np.minimum(variances, TUNING.unchecked_sigmas**2), variances)
        return residuals / np.sqrt(tolerance**2 + variances)

    def _awaits_switches(self, row: int, frame: Readings) -> bool:
        """A wrong zero may be an open branch or a dead bus. It is a bad channel if it proves neither."""
        rows = self._rows
        if rows.is_current[row]:
            ends = (rows.branch == rows.branch[row]) & frame.possible
            may_be = (frame.sizes[ends] < TUNING.zero_sigmas).any() and self.excluded[ends].all()
            self.withheld[ends] |= may_be
        else:
            of_its_pmu = frame.sizes[rows.pmu == rows.pmu[row]]
            may_be = rows.is_voltage[row] and (of_its_pmu < TUNING.flowing_sigmas).all()
        return bool(
            may_be and frame.possible[row] and self.retests[row] < TUNING.witness_s * self._model.rate
        )

    def _blame_zeros_around(self, voltage: int, frame: Readings, zero_ties: Bools) -> bool:
        """A voltage that turns away from the rest, with only currents of zero between, is on an island.

        Those currents outvote it, since the two ends of an open line agree. They are excluded in its place.
        One that a neighbour measures is that neighbour's to exclude, once the voltage is back to refute it.
        """
        rows, model = self._rows, self._model
        in_use, zero = frame.possible & ~self.excluded, frame.sizes < TUNING.zero_sigmas
        loaded = np.isin(np.arange(len(model.branch_ends)), rows.branch[frame.possible & ~zero])
        label = connected_parts(model, loaded)
        own, anchored = label[rows.column[voltage]], label[rows.column[in_use & rows.is_voltage]]
        ends = label[model.branch_ends]
        touches = (ends == own).any(axis=1)
        zeros = in_use & np.append(touches & np.isin(ends, anchored).any(axis=1), False)[rows.branch]
        if own in anchored or not (zeros.any() or (touches & zero_ties).any()):
            return False
        self.excluded |= zeros
        self.collapsed |= zeros
        return True

    def _share_a_bad_clock(self, rows: Ints, turns: Complexes, wrong: Bools) -> Bools:
        """Exclude all of a PMU whose voltage and a current are turned alike: some have no other check."""
        pmus = self._rows.pmu
        tainted = np.zeros(len(rows), bool)
        for voltage in (wrong & self._rows.is_voltage[rows]).nonzero()[0]:
            turn, siblings = turns[voltage], pmus[rows] == pmus[rows[voltage]]
            close = TUNING.clock_likeness * abs(turn - 1)
            alike = siblings & (np.abs(turns - turn) < close)
            if _is_turn(turn) and np.count_nonzero(alike & wrong) > 1:
                self.bad_clock[pmus == pmus[rows[voltage]]] = True
            if self.bad_clock[rows[voltage]]:
                tainted |= siblings
        self.excluded |= self.bad_clock
        return tainted

    def _clear(self, rows: Ints) -> list[Event]:
        recovered = rows[self.announced[rows]].tolist()
        for flags in (
            self.excluded,
            self.announced,
            self.withheld,
            self.collapsed,
            self.bad_clock,
            self.leapt,
        ):
            flags[rows] = False
        self.retests[rows] = 0
        return [Event(EventKind.CHANNEL_RECOVERED, self._rows.names[row]) for row in recovered]

    def _announce(self, row: int, error_pu: float, frame: Readings) -> Event:
        rows, self.announced[row] = self._rows, True
        if not rows.is_channel[row]:
            detail = f"listed as a zero injection, but {error_pu:.3f} pu of current flows there"
        elif not frame.possible[row]:
            detail = "it reads an impossible value"
        elif self.bad_clock[row]:
            detail = "the phasors of its PMU are all turned alike, as by a wrong clock"
        elif self.frozen[row]:
            detail = "it repeats one value"
        else:
            detail = f"it is {error_pu:.3f} pu from what the other measurements imply"
        return Event(EventKind.BAD_CHANNEL, rows.names[row], detail)


def _is_turn(ratio: Complexes) -> Bools:
    """Whether a reading differs from its estimate in angle rather than in size."""
    return np.abs(np.abs(ratio) - 1) < TUNING.clock_likeness * np.abs(ratio - 1)
