"""Makes an operating point from a few frames, each turned into its buses' own frames before the mean."""

from dataclasses import dataclass, replace

import numpy as np

from state_estimators.hybrid.fast.loop import Fit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import State, largest_move
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt, Point
from state_estimators.protocol import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False)
class NewPoint:
    point: Point
    last_frame: int
    relearnt: Bools  # (channels,) whose earlier readings no longer count
    gains: Complexes  # (channels,) where a gross error's fit should start; NaN for the others

    def added_to(self, rows: Rows, learnt: Learnt) -> Learnt:
        points = [point for point in learnt.points if point.frame != self.point.frame]
        if self.relearnt.any():
            for k, point in enumerate(points):
                points[k] = replace(point, variance=point.variance.copy())
                points[k].variance[rows.channels][self.relearnt] = np.inf
        errors, starts = learnt.errors.copy(), np.isfinite(self.gains)
        errors[: 2 * rows.channels.stop].view(complex)[starts] = self.gains[starts] - 1
        return replace(learnt, errors=errors, points=(*points, self.point))


class Window:
    def __init__(self, rows: Rows, first: Fit, state: State) -> None:
        self._rows, self._first, self.start = rows, first, state.voltage
        self.frames, self._latest, self._turned = 0, state.voltage, np.zeros(rows.columns, complex)
        self._log_voltage, self._extras = np.zeros(rows.columns, complex), np.zeros_like(state.extras)
        self._cleaned, self._left_out = np.zeros(rows.channels.stop, complex), np.zeros(rows.hard, complex)
        self._squares = np.zeros(rows.channels.stop)
        self._present, self._used = np.zeros((2, rows.hard), np.int64)

    def add(self, fit: Fit, state: State, residual: Complexes) -> None:
        """`residual` is the hard rows', at `state`. A reading that is not used counts as fitted."""
        rows, channels = self._rows, self._rows.channels
        same_model = fit.model.circuit.conducting is self._first.model.circuit.conducting
        taps, clocks = (
            largest_move(state, self._first.state, part.start, part.stop)
            for part in (rows.tap_extras, rows.clock_extras)
        )
        is_steady = taps < P.linear_step_pu and clocks < P.quiet_pu
        if not (same_model and is_steady and np.array_equal(fit.held, self._first.held)):
            return
        self.frames += 1
        self._turned += np.log(state.voltage / self._latest)  # step by step, as it may pass half a turn
        self._log_voltage, self._latest = self._log_voltage + self._turned, state.voltage
        self._extras += state.extras
        turn_back = np.exp(-1j * np.angle(state.voltage / fit.state.voltage))[rows.channel_column]
        used = fit.present & fit.model.used
        cleaned = (fit.readings - residual[channels] * ~used[channels]) * turn_back * fit.gains
        self._cleaned += cleaned
        self._squares += np.abs(cleaned) ** 2
        self._left_out += residual * (fit.present & ~used)
        self._present += fit.present
        self._used += used

    def point(
        self,
        last: Fit,
        noise: Floats,
        relearn: Bools,
        faulty: Bools,
        moved_taps: Bools,
        soft_variance: Floats,
    ) -> NewPoint:
        """Of the hard rows that were mostly left out, those to `relearn` go in at full weight, the
        `faulty` stay out, and the rest go in widened."""
        rows, channels, model = self._rows, self._rows.channels, last.model
        voltage, cleaned = self.start * np.exp(self._log_voltage / self.frames), self._cleaned / self.frames
        used = 2 * self._used >= self.frames
        doubted = ~used & (2 * self._present >= self.frames)
        error = doubted * self._left_out / np.maximum(self._present - self._used, 1)
        read = cleaned + error[channels] * last.gains
        ratio = read / np.where(cleaned == 0, P.finest_pu, cleaned)
        relearnt = doubted & relearn
        relearnt[channels] &= (np.abs(last.gains * ratio) < P.widest_gain) & (
            P.widest_gain * np.abs(ratio) > 1
        )
        relearnt[channels.stop :] &= ~faulty[channels.stop :]  # no gain could explain them
        doubted &= ~relearn & ~faulty
        is_gross = relearnt[channels] & (np.abs(ratio - 1) > P.gross_share)

        target, variance = last.soft_target.copy(), soft_variance.copy()
        target[rows.taps] = last.held
        target[channels] = read * np.exp(1j * np.angle(voltage))[rows.channel_column]
        counts = np.maximum(np.where(used, self._used, self._present)[channels], 1)
        movement = np.maximum(self._squares / self.frames - np.abs(cleaned) ** 2, 0)
        drift = P.drift_sigmas * rows.nameplate.transformer_share * np.abs(read)
        white = noise**2 * (1 / counts + P.correlated_share)
        hard = rows.hard_variance(white + drift**2 + P.unquiet_share**2 * movement)
        hard[rows.taps][moved_taps, 0] = P.moved_tap_std**2
        taken = used | doubted | relearnt
        variance[: rows.hard][taken] = np.maximum(hard, model.finest[: rows.hard])[taken]

        residual = np.outer(doubted * np.abs(error), (1, 1))
        extras, conducting = self._extras / self.frames, model.circuit.conducting
        point = Point(last.frame - self.frames // 2, voltage, extras, conducting, target, variance, residual)
        return NewPoint(point, last.frame, relearnt[channels], np.where(is_gross, last.gains * ratio, np.nan))
