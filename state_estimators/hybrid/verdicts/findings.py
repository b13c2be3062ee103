"""Takes rows back once they fit again, and names the faults that last."""

import numpy as np

from state_estimators.hybrid.between.joint import Joint
from state_estimators.hybrid.fast import screening
from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.fast.solving import parts
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import TRANSFORMERS, Learnt
from state_estimators.protocol import BadDatum, Bools, Complexes, Event, EventKind, Floats, Ints

_DOUBTED_FRAMES = 3


class Findings:
    def __init__(self, rows: Rows, fast: FastLoop) -> None:
        self._rows, self._fast = rows, fast
        self._lasting = max(4, round(P.lasting_s * rows.model.rate))
        self.aside_frames, self._faulty_frames = np.zeros((2, rows.hard), np.int64)
        self._named = np.zeros(rows.hard, bool)  # left out, and announced
        self._corrected = np.zeros(rows.channels.stop, bool)  # beyond their class, but used with their gain
        self._rounds_beyond = np.zeros(rows.channels.stop, np.int64)
        self._in_mismatch: set[int] = set()  # named channels that were put down to their branch
        self._corrections: tuple[BadDatum, ...] = ()
        self._class_scale = 1.0
        branch = rows.model.channel_branch
        self._has_partner = (branch >= 0) & (
            np.bincount(branch[branch >= 0], minlength=rows.branches + 2)[branch] > 1
        )
        self.events: list[Event] = []
        self.is_busy = False

    @property
    def faulty(self) -> Bools:
        return self._faulty_frames > 0

    def doubted(self) -> Bools | None:
        """The channels that have been contradicted for longer than an outlier is, if any row is left out."""
        if not self.is_busy:
            return None
        rows, model, doubted = self._rows, self._rows.model, self.aside_frames >= _DOUBTED_FRAMES
        # A line's two currents bear each other out, so if it is open the blame falls on a voltage or a clock.
        at_pmu = doubted[rows.clocks].copy()
        at_pmu[model.channel_pmu[doubted[rows.channels] & model.is_voltage]] = True
        return np.logical_or(doubted[rows.channels], at_pmu[model.channel_pmu] & self._has_partner)

    def review(self, fit: Fit, joint: Joint, residual: Complexes, blank: Bools) -> tuple[BadDatum, ...]:
        """`residual` is the hard rows' at the joint solution: for one that is left out, its whole error."""
        rows, fast = self._rows, self._fast
        out = np.flatnonzero(fit.present & ~fit.model.used)
        declared = screening.declared_error(rows, fit.readings)
        declared, material = declared[out], screening.material_error(rows, declared)[out]
        is_tap = (out >= rows.taps.start) & (out < rows.taps.stop)
        tolerance = np.where(is_tap, P.tap_sigmas, P.faulty_sigmas) * self._class_scale * declared
        predicted = self._predicted_variance(fit, joint, out)
        # A fault is not forgiven merely because nothing is left to check it.
        predicted = np.where(
            self._named[out, None], np.minimum(predicted, tolerance[:, None] ** 2), predicted
        )
        scores = (parts(residual[out]) ** 2 / (fit.model.variance[out] + predicted)).sum(axis=1)
        size = np.abs(residual[out])
        fits = (scores < P.gate / 2 * fit.variance_factor) | (size < material / 2)
        fast.aside[out[fits]] = False
        self.aside_frames = (self.aside_frames + fit.present) * fast.aside

        is_faulty = np.zeros(rows.hard, bool)
        is_faulty[out] = ~fits & (size > tolerance)
        is_faulty[rows.channels] |= blank
        self._faulty_frames = np.where(is_faulty | ~fit.present, self._faulty_frames + is_faulty, 0)
        # Until the slow loop has had its say, a fault may only be an error that is larger than declared.
        if len(fit.model.learnt.points) < (P.fewest_points if rows.model.links else 2):
            np.minimum(self._faulty_frames, 1, out=self._faulty_frames)
        named = (self._faulty_frames >= self._lasting) | (self._named & fast.aside)
        for row in np.flatnonzero(named != self._named).tolist():
            self._announce(row, fit, residual, blank) if named[row] else self._absolve(row)
        self._faulty_frames[rows.taps][named[rows.taps]] = 0  # a tap that has been named is right again
        named[rows.taps] = False
        self._named = named
        self.is_busy = bool(named.any() or self.aside_frames.any() or self._faulty_frames.any())
        rejected = zip(out.tolist(), np.sqrt(scores).tolist(), strict=True)
        return (*(BadDatum(row, "rejected", size) for row, size in rejected if row < rows.channels.stop),)

    def move_tap(self, tap: int, held: float, source: str = "") -> None:
        """`source` says who reported it, if it is not the area's own finding."""
        branch = self._rows.tapped[tap]
        before, after = abs(self._rows.nameplate.tap[branch]) * (1 + np.array([self._fast.held[tap], held]))
        self._fast.hold_taps(np.array([tap]), np.array([held]))
        if abs(after - before) > P.material_sigmas * P.held_class_share:
            detail = f"its ratio is {after:.4f}, not {before:.4f}{source}"
            self.events.append(Event(EventKind.TAP_CHANGED, self._rows.model.branch_names[branch], detail))

    def corrections(self) -> tuple[BadDatum, ...]:
        return self._corrections

    def take_calibration(self, learnt: Learnt) -> None:
        """A gain far beyond its class is a wrong ratio or polarity, whether or not a frame ever showed it."""
        rows, gains = self._rows, learnt.gains(self._rows)
        self._class_scale = float(np.sqrt(max(1.0, learnt.scales[TRANSFORMERS])))
        declared = self._class_scale * np.maximum(rows.nameplate.transformer_share, P.least_class_share)
        std = np.sqrt(learnt.error_variance[: 2 * len(gains)].reshape(-1, 2).max(axis=1))
        sigmas = np.abs(gains - 1) / np.maximum(declared, std)
        # Between areas one fault is smeared at first, so a moderate one must last some rounds.
        is_beyond = sigmas > P.faulty_sigmas * np.where(self._corrected, 0.5, 1)
        self._rounds_beyond = (self._rounds_beyond + 1) * is_beyond
        is_plain = self._corrected | (np.abs(gains - 1) > P.gross_share) | (not rows.model.links)
        corrected = is_beyond & (is_plain | (self._rounds_beyond >= P.confirming_rounds))
        for channel in np.flatnonzero(corrected != self._corrected).tolist():
            name = rows.model.channel_names[channel]
            if corrected[channel]:
                self.events.append(
                    Event(EventKind.BAD_CHANNEL, name, f"{_reading(gains[channel])}; corrected")
                )
            elif not self._named[channel]:
                self.events.append(Event(EventKind.CHANNEL_RECOVERED, name))
        self._corrected = corrected
        self._corrections = tuple(
            BadDatum(c, "corrected", sigmas[c]) for c in np.flatnonzero(corrected).tolist()
        )

    def _predicted_variance(self, fit: Fit, joint: Joint, out: Ints) -> Floats:
        variance = fit.model.fitted_variance[out]
        if joint.fusion and len(out):
            effect = (fit.model.jacobian @ joint.fusion.gain).reshape(len(fit.residual), 2, -1)[out]
            variance = np.maximum(variance - (effect**2).sum(axis=2), 0)
        return variance

    def _announce(self, row: int, fit: Fit, residual: Complexes, blank: Bools) -> None:
        rows, model, error = self._rows, self._rows.model, residual[row]
        if row >= rows.clocks.start:
            detail = f"its phasors are turned by {-np.degrees(error.real):+.2f}°; its angles are left out"
            self.events.append(Event(EventKind.CLOCK_ERROR, self._pmu(row), detail))
        elif row >= rows.taps.start:
            tap = row - rows.taps.start
            self.move_tap(tap, fit.held[tap] - error.real - fit.model.learnt.offset[row].real)
        elif row >= rows.balances.start:
            detail = f"its currents do not add up: {abs(error):.3f} pu is unaccounted for"
            bus = model.buses[rows.balanced[row - rows.balances.start]]
            self.events.append(Event(EventKind.MODEL_MISMATCH, str(bus), detail))
        elif (other := self._agreeing_end(row, fit, residual)) is not None:
            self._in_mismatch.add(row)
            if other not in self._in_mismatch:
                detail = "the currents at its two ends agree, but not with its impedance"
                self.events.append(
                    Event(EventKind.MODEL_MISMATCH, model.branch_names[model.channel_branch[row]], detail)
                )
        else:
            fitted = fit.readings[row] - error
            is_zero = blank[row] or abs(fit.readings[row]) < 1e-3 * abs(fitted)
            detail = (
                "reads zero" if is_zero else _reading(fit.gains[row] * fit.readings[row] / (fitted or 1e-9))
            )
            self.events.append(Event(EventKind.BAD_CHANNEL, model.channel_names[row], f"{detail}; left out"))

    def _absolve(self, row: int) -> None:
        rows = self._rows
        if row >= rows.clocks.start:
            self.events.append(Event(EventKind.CLOCK_RECOVERED, self._pmu(row)))
        elif row in self._in_mismatch:
            self._in_mismatch.remove(row)
        elif row < rows.channels.stop and not self._corrected[row]:
            self.events.append(Event(EventKind.CHANNEL_RECOVERED, rows.model.channel_names[row]))

    def _agreeing_end(self, channel: int, fit: Fit, residual: Complexes) -> int | None:
        """The channel at the branch's other end, if what one has too much the other carries off."""
        rows, branch = self._rows, self._rows.model.channel_branch[channel]
        pair = np.flatnonzero(rows.model.channel_branch == branch)
        if branch < 0 or len(pair) != 2 or not self._fast.aside[pair].all():
            return None
        powers = residual[pair].conj() * np.abs(fit.state.voltage[rows.channel_column[pair]])
        return int(pair.sum() - channel) if abs(powers.sum()) < 0.3 * np.abs(powers).max() else None

    def _pmu(self, row: int) -> str:
        model = self._rows.model
        return str(model.buses[model.pmu_column[row - self._rows.clocks.start]])


def _reading(gain: complex) -> str:
    if gain.real < 0 and abs(gain.imag) < 0.2 * abs(gain):
        return f"is reversed, and reads {abs(gain):.3f} times the true size"
    return f"reads {abs(gain):.3f} times the true size, turned by {np.angle(gain, deg=True):+.2f}°"
