"""One robust solve a frame, from the area's own rows, on the model that the slow loop has corrected.

The last state is turned with the grid and one step is solved from there. The factor is kept until the
weights or the rows change, or the state has moved far. Hard rows are screened on a step that they alone
have pulled, so neither the case nor a stale SCADA value can ever make a phasor look bad.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from grid_math.arrays import any_of
from state_estimators.common.switching import SwitchWatch
from state_estimators.hybrid.fast import screening
from state_estimators.hybrid.fast.gaps import NO_ROWS, Gaps
from state_estimators.hybrid.fast.linear_model import Lineariser, LinearModel
from state_estimators.hybrid.fast.rotation import Rotation
from state_estimators.hybrid.fast.solving import (
    left_by,
    parts,
    residuals,
    solved,
    step_size,
    take_readings,
    top_score,
)
from state_estimators.hybrid.fast.spikes import Spikes, SpikeWatch
from state_estimators.hybrid.fast.white_noise import WhiteNoise
from state_estimators.hybrid.model.coverage import Coverage
from state_estimators.hybrid.model.equations import Circuit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.soft_rows import SoftRows, robust_share
from state_estimators.hybrid.model.state import State, largest_move, moved
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt
from state_estimators.protocol import Bools, Complexes, Floats, Ints


class Fit(NamedTuple):
    """A frame's solution from the area's own rows: `state` moved by `step`."""

    frame: int
    model: LinearModel
    predicted: State
    state: State
    step: Floats
    residual: Complexes  # (chosen rows,) at `state`
    jumps: Callable[[], Complexes]  # (hard rows,) at `predicted`; seldom needed
    readings: Complexes  # (channels,) over their gains, in their buses' frames; the fitted value if missing
    gains: Complexes
    held: Floats  # (taps,) what each is believed to be
    soft_target: Complexes
    present: Bools  # (hard rows,) with something to say in this frame
    spikes: Spikes  # readings that were taken as missing
    bridged_frames: int  # the longest gap among the missing readings that were predicted
    variance_factor: float
    has_converged: bool


class FastLoop:
    def __init__(self, rows: Rows, noise: WhiteNoise, switches: SwitchWatch, border_variables: Ints) -> None:
        self._rows, self._noise, self._switches = rows, noise, switches
        self.soft, self.coverage = SoftRows(rows), Coverage(rows)
        self._lineariser = Lineariser(rows, border_variables)
        self.state = rows.start()
        self.rotation = Rotation(rows)
        self.aside = np.zeros(rows.hard, bool)  # rows that the others contradict
        self.held, self.moved_taps = np.zeros(len(rows.tapped)), np.zeros(len(rows.tapped), bool)
        self.given = np.zeros(rows.columns, bool)  # voltages that the neighbours see
        self.infers = False  # whether some own bus is unseen by design
        self.is_stale = True
        self._model: LinearModel | None = None
        self._linearised_at, self._sigma = 0, noise.sigma
        self._wanted = np.zeros(rows.count, bool)
        self._target: tuple[Complexes, Floats, LinearModel, Complexes] | None = None
        self._spikes, self._gaps = SpikeWatch(rows), Gaps(rows)
        self._conducting = switches.conducting
        self.recalibrate(Learnt.nothing(rows))
        # Factoring costs more the larger the area, so it is renewed less often.
        self._least_gap = 1 + int(P.refactor_s_per_bus * rows.own * rows.model.rate)
        self._renew_at, self._restart_at, self._restart_gap = 0, 0, 1
        self._gate = P.gate * math.log(max(rows.hard, P.gate_rows), P.gate_rows)

    def recalibrate(self, learnt: Learnt) -> None:
        self.learnt, self._gains, self.is_stale = learnt, learnt.gains(self._rows), True
        self._circuit = Circuit.of(self._rows, learnt.errors, self._conducting)

    def fit(self, frame: int, phasors: Complexes) -> Fit:
        rows = self._rows
        if self._switches.conducting is not self._conducting:
            self._switch(frame)
        if any_aside := any_of(self.aside):
            self._restart_if_lost(frame)
        readings, present, trusted = take_readings(
            rows, phasors, self._gains, self._switches.muted, self._switches.dead, self.aside
        )
        spikes = self._spikes.find(phasors, self._noise, self.rotation.usual, trusted)
        if spikes.bad_data:
            readings[spikes.channels] = present[spikes.channels] = trusted[spikes.channels] = False
        if spikes.clock_jumps is not None:
            self._reset_clocks(spikes.clock_jumps, trusted)
        used = self._model.used if self._model else trusted
        bridged = self._gaps.bridged(present, self._switches.muted, used, self.aside)
        if self._noise.sigma is not self._sigma or not self._linearised_at <= frame < self._renew_at:
            self.is_stale = True
        on_time = self._on_time(trusted) if any_aside or spikes.clock_jumps is not None else trusted
        turned = self.rotation.turned(self.state.voltage, readings, on_time)
        state = predicted = State(turned, self.state.extras)
        jumps, scale, has_converged, sizes = None, 1.0, False, [np.inf, np.inf]

        for passes_left in range(P.most_passes, -1, -1):
            model = self._current_model(frame, state, trusted, bridged)
            values = model.equations.values(state, model.circuit)
            residual, aligned = residuals(
                rows, self._targets(model), values, state.voltage, readings, present
            )
            jumps = jumps or partial(_jumps, rows, residual, aligned, self.rotation.excess_turn)
            step, left = _hard_step(model, residual[: rows.hard], bridged)
            if not passes_left:
                break
            sizes.append(size := step_size(step, model.leeway))
            has_converged = size <= P.linear_step_pu
            # Weights follow the state, so a gross error can keep the iteration going round.
            suspects = NO_ROWS
            if has_converged or size > sizes[-3] / 2:
                suspects, scale = self._suspects(model, left, jumps, aligned)
            if not len(suspects):
                if has_converged:
                    break
                if len(bridged) and size > P.linear_range_pu:
                    bridged = NO_ROWS
                else:
                    state = moved(state, step)
                    self.is_stale |= self._has_drifted(model, state)
                continue
            has_converged, sizes = False, [np.inf, np.inf]
            if self._linearised_at != frame:
                self.is_stale = True  # the weights may only be out of date
            elif len(bridged):
                bridged = NO_ROWS  # a prediction may be what they contradict
            else:
                self.aside[suspects], trusted[suspects] = True, False
                if np.abs(state.voltage / predicted.voltage - 1).max() > P.unobservable_pu:
                    state = predicted

        assert jumps is not None
        self.state = moved(state, step)
        if model.has_soft_rows:
            step = step + self._soft_step(frame, model, residual, step)
        self.is_stale |= self._has_drifted(model, state)
        return Fit(
            frame, model, predicted, state, step, residual, jumps, aligned, self._gains, self.held,
            self.soft.target, present, spikes, self._gaps.longest(bridged), scale, has_converged,
        )  # fmt: skip

    def without(self, fit: Fit, row: int, error: complex) -> Floats | None:
        """The fit's step if this row had not had this error; None if its factor has been replaced."""
        if fit.model is not self._model:
            return None
        residual = np.zeros(row + 1, complex)
        residual[row] = error
        return fit.step - solved(fit.model, residual)

    def hold_taps(self, taps: Ints, values: Floats) -> None:
        self.held = self.held.copy()
        self.held[taps], self.moved_taps[taps] = values, True
        self.aside[self._rows.taps][taps], self.is_stale = False, True

    def soft_variance(self, fit: Fit, unheard: Bools) -> Floats:
        """(rows, 2) for an operating point. There the case also helps to calibrate."""
        rows, model = self._rows, self._rows.model
        unmetered = fit.model.circuit.conducting.copy()
        unmetered[model.channel_branch[(model.channel_branch >= 0) & fit.model.used[rows.channels]]] = False
        wanted = self._wanted.copy()
        wanted[rows.loads] |= np.isin(np.arange(rows.own), model.branch_ends[unmetered])
        wanted[rows.loads] &= ~(self._switches.dead | unheard)[: rows.own]
        # A schedule that the voltage does not bear out is of another day.
        off_schedule = np.abs(np.abs(fit.state.voltage[: rows.own]) - rows.nameplate.set_point)
        wanted[rows.set_points] |= off_schedule < P.set_point_std_pu
        wanted[rows.level] = wanted[rows.loads].any()
        return np.where(wanted[:, None], self.soft.variance(np.arange(rows.count), fit.frame), np.inf)

    def _switch(self, frame: int) -> None:
        self._conducting, self.soft.switched_at = self._switches.conducting, frame
        self.rotation.divide(self._conducting)
        self.recalibrate(self.learnt)
        # Steps are relative, so a voltage that has been dead could hardly grow again.
        voltage, start = self.state.voltage, self._rows.start().voltage
        turn = np.exp(1j * np.angle(np.vdot(start, voltage)))
        self.state = State(np.where(np.abs(voltage) < 0.5, start * turn, voltage), self.state.extras)

    def _restart_if_lost(self, frame: int) -> None:
        """When most readings contradict the state, try them all again from the case's, ever more seldom."""
        rows = self._rows
        if 2 * np.count_nonzero(self.aside[rows.channels]) <= rows.channels.stop or frame < self._restart_at:
            return
        is_again = frame - self._restart_at < P.relearn_s * rows.model.rate
        self._restart_gap = 2 * self._restart_gap if is_again else 1
        self._restart_at = frame + self._restart_gap
        self.state, self.aside[:], self.is_stale = rows.start(), False, True

    def _reset_clocks(self, jumps: Floats, trusted: Bools) -> None:
        rows, extras = self._rows, self.state.extras.copy()
        extras[rows.clock_extras] = np.angle(np.exp(1j * (extras[rows.clock_extras] + jumps)))
        self.aside[rows.clocks] |= jumps != 0
        trusted[rows.clocks] &= jumps == 0
        self.state, self.is_stale = State(self.state.voltage, extras), True

    def _on_time(self, trusted: Bools) -> Bools:
        """Less the readings of a PMU whose clock is wrong, which say nothing of how the grid has turned."""
        on_time = trusted.copy()
        on_time[self._rows.channels] &= ~self.aside[self._rows.clocks][self._rows.model.channel_pmu]
        return on_time

    def _has_drifted(self, model: LinearModel, state: State) -> bool:
        if self.rotation.distance(state.voltage, model.state.voltage, model.leeway) > P.linear_range_pu:
            return True
        rows = self._rows
        return (
            largest_move(state, model.state, rows.tap_extras.start, rows.clock_extras.stop) > P.linear_step_pu
        )

    def _current_model(self, frame: int, state: State, trusted: Bools, bridged: Ints) -> LinearModel:
        used = trusted
        if len(bridged):
            used = trusted.copy()
            used[bridged] = True
        if self._model and not self.is_stale and used.tobytes() == self._model.used.tobytes():
            return self._model
        rows, soft = self._rows, self.soft
        seen = self.coverage.seen(used, self._conducting, self.given)
        wanted = soft.wanted(seen, self._conducting, ~self._switches.dead, all_loads=self.infers)
        self._lineariser.choose(wanted)
        equations = self._lineariser.equations
        chosen = equations.chosen[rows.hard :]
        values = equations.values(state, self._circuit)[rows.hard :] if len(chosen) else np.empty(0, complex)
        if self._model and self._model.circuit.conducting is self._conducting and not self.infers:
            soft.hold_loads(chosen, values, wanted, ~self._wanted)
        white_variance = (self._noise.sigma / np.abs(self._gains)) ** 2
        variance = np.r_[
            rows.hard_variance(white_variance),
            np.where(wanted[chosen, None], soft.variance(chosen, frame), np.inf),
        ]
        # Right after a switching it is the state that is far off, and not the soft rows.
        mismatch = (soft.target[chosen] - values) * (frame != soft.switched_at)
        self._model = self._lineariser.linearise(
            state, self._circuit, self.learnt, used.copy(), seen, variance, mismatch
        )
        self._wanted, self._sigma, self.is_stale = wanted, self._noise.sigma, False
        renewal_s = P.soft_renewal_s if wanted.any() else P.renewal_s
        self._linearised_at = frame
        self._renew_at = frame + max(round(renewal_s * rows.model.rate), 30 * self._least_gap)
        return self._model

    def _targets(self, model: LinearModel) -> Complexes:
        """What each chosen row should come to, but for the readings."""
        kept, rows = self._target, self._rows
        if not (kept and kept[0] is self.soft.target and kept[1] is self.held and kept[2] is model):
            target = self.soft.target[model.equations.chosen]
            target[rows.taps] += self.held
            target[: rows.hard] -= self.learnt.offset
            kept = self._target = self.soft.target, self.held, model, target
        return kept[3]

    def _soft_step(self, frame: int, model: LinearModel, residual: Complexes, hard_step: Floats) -> Floats:
        hard, pulling = self._rows.hard, residual.copy()
        soft = parts(pulling)[hard:]
        sigmas = soft * np.sqrt(model.weights[hard:] / model.share)
        change = robust_share(sigmas * (frame != self.soft.switched_at)) / model.share
        pulling[:hard] = 0
        soft *= np.minimum(change, 1)
        step = solved(model, pulling)
        if frame - self._linearised_at >= self._least_gap and not 0.5 < change.min() <= change.max() < 2:
            self.is_stale = True
        if frame == self._linearised_at and self.infers:
            left, weights = parts(left_by(model, pulling, step + hard_step))[hard:], model.weights[hard:]
            redundancy = (weights > 0) * (1 - weights * model.fitted_variance[hard:])
            self.soft.rescale(model.equations.chosen[hard:], left**2 * weights, redundancy)
        return step

    def _suspects(
        self, model: LinearModel, left: Complexes, jumps: Callable[[], Complexes], readings: Complexes
    ) -> tuple[Ints, float]:
        """The rows to set aside, and how poor the fit is as a whole."""
        if not top_score(left, model.residual_variance) > self._gate:
            return NO_ROWS, 1.0
        scale = screening.variance_factor((parts(left) ** 2 / model.residual_variance).sum(axis=1))
        if not self._noise.is_known:
            return NO_ROWS, scale
        scale = min(scale, P.most_variance_factor)
        rows, clues = self._rows, screening.Clues(jumps, readings, self._switches.reads_zero)
        material = screening.material_error(rows, screening.declared_error(rows, readings))
        return screening.contradicted(rows, model, left, self._gate * scale, material, clues), scale


def _hard_step(model: LinearModel, residual: Complexes, bridged: Ints) -> tuple[Floats, Complexes]:
    """The step that the hard rows ask for, and the residuals that it leaves."""
    step = solved(model, residual)
    if len(bridged):
        # A predicted reading should not hold the state back, so it follows the first solution.
        residual = residual.copy()
        residual[bridged] -= left_by(model, residual, step)[bridged]
        step = solved(model, residual)
    return step, left_by(model, residual, step)


def _jumps(rows: Rows, residual: Complexes, readings: Complexes, excess_turn: Floats) -> Complexes:
    """How far each hard row has moved, had the grid turned as usual. A clock moves with its voltage."""
    jumps, is_voltage = residual[: rows.hard].copy(), rows.model.is_voltage
    jumps[rows.channels] += 1j * readings * excess_turn[rows.channel_column]
    jumps[rows.clocks][rows.model.channel_pmu[is_voltage]] = -jumps[rows.channels][is_voltage].imag
    return jumps
