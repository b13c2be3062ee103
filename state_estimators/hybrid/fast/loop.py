"""One robust solve a frame, from the area's own rows, on the model that the slow loop has corrected.

The last state is turned with the grid and one step is solved from there. The factor is kept until the
weights or the rows change, or the state has moved far. Hard rows are screened on a step that they alone
have pulled, so neither the case nor a stale SCADA value can ever make a phasor look bad.
"""

from dataclasses import dataclass

import numpy as np

from state_estimators.common.switching import SwitchWatch
from state_estimators.hybrid.fast import screening
from state_estimators.hybrid.fast.linear_model import Lineariser, LinearModel
from state_estimators.hybrid.fast.rotation import Rotation
from state_estimators.hybrid.fast.screening import parts
from state_estimators.hybrid.fast.spikes import Spikes, SpikeWatch
from state_estimators.hybrid.fast.white_noise import WhiteNoise
from state_estimators.hybrid.model.coverage import Coverage
from state_estimators.hybrid.model.equations import Circuit
from state_estimators.hybrid.model.rows import Rows, State
from state_estimators.hybrid.model.soft_rows import SoftRows, robust_share
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt
from state_estimators.protocol import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Fit:
    """A frame's solution from the area's own rows: `state` moved by `step`."""

    frame: int
    model: LinearModel
    predicted: State
    state: State
    step: Floats
    residual: Complexes  # (chosen rows,) at `state`
    jumps: Complexes  # (hard rows,) at `predicted`
    readings: Complexes  # (channels,) over their gains, in their buses' frames; the fitted value if missing
    gains: Complexes
    held: Floats  # (taps,) what each is believed to be
    soft_target: Complexes
    present: Bools  # (hard rows,) with something to say in this frame
    spikes: Spikes  # readings that were taken as missing
    bridged_frames: int  # the longest gap among the missing readings that were predicted
    misfit_scale: float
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
        self._missing_frames = np.full(rows.channels.stop, np.inf)
        self._spikes = SpikeWatch(rows)
        self._conducting = switches.conducting
        self.recalibrate(Learnt.nothing(rows))
        # Factoring costs more the larger the area, so it is renewed less often.
        self._least_gap = 1 + int(P.refactor_s_per_bus * rows.own * rows.model.rate)
        self._renewal = max(round(rows.model.rate), 30 * self._least_gap)

    def recalibrate(self, learnt: Learnt) -> None:
        self.learnt, self._gains, self.is_stale = learnt, learnt.gains(self._rows), True
        self._circuit = Circuit.of(self._rows, learnt.errors, self._conducting)

    def fit(self, frame: int, phasors: Complexes) -> Fit:
        rows = self._rows
        if self._switches.conducting is not self._conducting:
            self._conducting = self._switches.conducting
            self.rotation.divide(self._conducting)
            self.soft.switched_at = frame
            self.recalibrate(self.learnt)
        present = np.ones(rows.hard, bool)
        present[rows.channels] = np.isfinite(phasors) & ~self._switches.muted
        spikes = self._spikes.find(
            phasors, self._noise, self.rotation.usual, present[rows.channels] & ~self.aside[rows.channels]
        )
        present[spikes.channels] = False
        present[rows.balances] = ~self._switches.dead[rows.balanced]
        readings, bridged = np.where(present[rows.channels], phasors, 0) / self._gains, self._bridged(present)
        self.is_stale |= (
            self._noise.sigma is not self._sigma or abs(frame - self._linearised_at) >= self._renewal
        )
        voltage = self.rotation.turned(self.state.voltage, readings, (present & ~self.aside)[rows.channels])
        state = predicted = State(voltage, self.state.extras)
        jumps, scale, has_converged = None, 1.0, False

        for _ in range(P.most_passes):
            model = self._current_model(frame, state, (present | bridged) & ~self.aside)
            residual, aligned = self._residuals(model, state, readings, present)
            jumps = self._jumps(residual, aligned) if jumps is None else jumps
            step, left = self._hard_step(model, residual, bridged)
            if (size := np.abs(step).max()) > P.linear_step_pu:
                if bridged.any() and size > P.linear_range_pu:
                    bridged = np.zeros_like(bridged)
                else:
                    state = moved(state, step)
                    self.is_stale |= self._has_drifted(model, state)
                continue
            suspects, scale = self._suspects(model, left, jumps, aligned)
            if not len(suspects):
                has_converged = True
                break
            if self._linearised_at != frame:
                self.is_stale = True  # the weights may only be out of date
            elif bridged[suspects].any():
                bridged = np.zeros_like(bridged)
            else:
                self.aside[suspects] = True
                if np.abs(state.voltage / predicted.voltage - 1).max() > P.unobservable_pu:
                    state = predicted
        else:
            model = self._current_model(frame, state, (present | bridged) & ~self.aside)
            residual, aligned = self._residuals(model, state, readings, present)
            step = self._hard_step(model, residual, bridged)[0]

        assert jumps is not None
        self.state = moved(state, step)
        if len(residual) > rows.hard:
            step = step + self._soft_step(frame, model, residual, step)
        self.is_stale |= self._has_drifted(model, state)
        gap = int(self._missing_frames[bridged[rows.channels]].max(initial=0))
        return Fit(
            frame, model, predicted, state, step, residual, jumps, aligned, self._gains, self.held,
            self.soft.target, present, spikes, gap, scale, has_converged,
        )  # fmt: skip

    def without(self, fit: Fit, row: int, error: complex) -> Floats | None:
        """The fit's step if this row had not had this error; None if its factor has been replaced."""
        if fit.model is not self._model:
            return None
        residual = np.zeros(len(fit.residual), complex)
        residual[row] = error
        return fit.step - _solved(fit.model, parts(residual))[0]

    def hold_taps(self, taps: Ints, values: Floats) -> None:
        self.held = self.held.copy()
        self.held[taps], self.moved_taps[taps] = values, True
        self.aside[self._rows.taps][taps], self.is_stale = False, True

    def soft_variance(self, fit: Fit) -> Floats:
        """(rows, 2) for an operating point. There the case also helps to calibrate."""
        rows, model = self._rows, self._rows.model
        unmetered = fit.model.circuit.conducting.copy()
        unmetered[model.channel_branch[(model.channel_branch >= 0) & fit.model.used[rows.channels]]] = False
        wanted = self._wanted.copy()
        wanted[rows.loads] |= np.isin(np.arange(rows.own), model.branch_ends[unmetered])
        wanted[rows.loads] &= ~self._switches.dead[: rows.own]
        # A schedule that the voltage does not bear out is of another day.
        off_schedule = np.abs(np.abs(fit.state.voltage[: rows.own]) - rows.nameplate.set_point)
        wanted[rows.set_points] |= off_schedule < P.set_point_std_pu
        wanted[rows.level] = wanted[rows.loads].any()
        return np.where(wanted[:, None], self.soft.variance(np.arange(rows.count), fit.frame), np.inf)

    def _bridged(self, present: Bools) -> Bools:
        """The missing readings that stay in, as predicted: briefly, and only while most others are there."""
        rows, bridged = self._rows, np.zeros_like(present)
        missing = ~present[rows.channels]
        self._missing_frames = np.where(missing, self._missing_frames + 1, 0)
        if self._model and missing.sum() > 0:
            recent = missing & (self._missing_frames <= P.bridged_s * rows.model.rate) & ~self._switches.muted
            if recent.sum() <= P.bridged_share * len(missing):
                bridged[rows.channels] = recent & self._model.used[rows.channels]
        return bridged

    def _jumps(self, residual: Complexes, readings: Complexes) -> Complexes:
        """How far each hard row has moved, had the grid turned as usual. A clock moves with its voltage."""
        rows, jumps = self._rows, residual[: self._rows.hard].copy()
        jumps[rows.channels] += 1j * readings * self.rotation.surprise[rows.channel_column]
        is_voltage = rows.model.is_voltage
        jumps[rows.clocks][rows.model.channel_pmu[is_voltage]] = -jumps[rows.channels][is_voltage].imag
        return jumps

    def _has_drifted(self, model: LinearModel, state: State) -> bool:
        held = self._rows.tap_extras.start
        moves = np.abs(state.extras[held:] - model.state.extras[held:]).max(initial=0)
        drift = self.rotation.distance(state.voltage, model.state.voltage)
        return bool(drift > P.linear_range_pu or moves > P.linear_step_pu)

    def _current_model(self, frame: int, state: State, used: Bools) -> LinearModel:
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
            soft.hold_loads(chosen, values, wanted & ~self._wanted)
        white_variance = (self._noise.sigma / np.abs(self._gains)) ** 2
        variance = np.r_[
            rows.hard_variance(white_variance),
            np.where(wanted[chosen, None], soft.variance(chosen, frame), np.inf),
        ]
        # Right after a switching it is the state that is far off, and not the soft rows.
        misfit = (soft.target[chosen] - values) * (frame != soft.switched_at)
        self._model = self._lineariser.linearise(state, self._circuit, self.learnt, used, variance, misfit)
        self._wanted, self._linearised_at, self._sigma, self.is_stale = (
            wanted,
            frame,
            self._noise.sigma,
            False,
        )
        return self._model

    def _residuals(
        self, model: LinearModel, state: State, readings: Complexes, present: Bools
    ) -> tuple[Complexes, Complexes]:
        """Of every chosen row, zero where a reading is missing; and the readings in their buses' frames."""
        rows = self._rows
        residual = self.soft.target[model.equations.chosen] - model.equations.values(state, model.circuit)
        residual[rows.taps] += self.held
        residual[: rows.hard] -= self.learnt.offset
        turn_back = state.voltage.conj() / np.abs(state.voltage)
        aligned = np.where(
            present[rows.channels], readings * turn_back[rows.channel_column], -residual[rows.channels]
        )
        residual[rows.channels] += aligned
        return residual, aligned

    def _hard_step(self, model: LinearModel, residual: Complexes, bridged: Bools) -> tuple[Floats, Floats]:
        """The step that the hard rows ask for, and the (hard rows, 2) residuals that it leaves."""
        hard, pulling = self._rows.hard, parts(residual).copy()
        pulling[hard:] = 0
        step, fitted = _solved(model, pulling)
        if bridged.any():
            # A predicted reading should not hold the state back, so it follows the first solution.
            pulling[:hard][bridged] = fitted[:hard][bridged]
            step, fitted = _solved(model, pulling)
        return step, (pulling - fitted)[:hard]

    def _soft_step(self, frame: int, model: LinearModel, residual: Complexes, hard_step: Floats) -> Floats:
        hard, pulling = self._rows.hard, parts(residual).copy()
        sigmas = pulling[hard:] * np.sqrt(model.weights[hard:] / model.share)
        change = robust_share(sigmas * (frame != self.soft.switched_at)) / model.share
        pulling[:hard] = 0
        pulling[hard:] *= np.minimum(change, 1)
        step, fitted = _solved(model, pulling)
        if frame - self._linearised_at >= self._least_gap and not 0.5 < change.min() <= change.max() < 2:
            self.is_stale = True
        if frame == self._linearised_at and self.infers:
            left = (pulling - fitted - (model.jacobian @ hard_step).reshape(-1, 2))[hard:]
            weights = model.weights[hard:]
            redundancy = (weights > 0) * (1 - weights * model.fitted_variance[hard:])
            self.soft.rescale(model.equations.chosen[hard:], left**2 * weights, redundancy)
        return step

    def _suspects(
        self, model: LinearModel, left: Floats, jumps: Complexes, readings: Complexes
    ) -> tuple[Ints, float]:
        """The rows to set aside, and how poor the fit is as a whole."""
        scores = (left**2 / model.residual_variance).sum(axis=1)
        if not scores.max(initial=0) > P.gate:
            return np.empty(0, np.int64), 1.0
        scale = screening.misfit_scale(scores)
        if not self._noise.is_known:
            return np.empty(0, np.int64), scale
        scale = min(scale, P.most_misfit)
        rows, clues = self._rows, screening.Clues(jumps, readings, self._switches.reads_zero)
        material = screening.material_error(rows, screening.declared_error(rows, readings))
        return screening.contradicted(rows, model, left, P.gate * scale, material, clues), scale


def moved(state: State, step: Floats) -> State:
    """Linear in each voltage, as the phasor rows are, so that one step fits them however far it goes."""
    count = 2 * len(state.voltage)
    return State(within_range(state.voltage * (1 + step[:count].view(complex))), state.extras + step[count:])


def stepped(state: State, step: Floats) -> State:
    """In the logarithm of each voltage, in which a turn of any size is exact."""
    count = 2 * len(state.voltage)
    change = np.exp(np.minimum(step[:count], 2 * np.pi).view(complex))
    return State(within_range(state.voltage * change), state.extras + step[count:])


def within_range(voltage: Complexes) -> Complexes:
    size = np.abs(voltage)
    if P.lowest_voltage_pu <= size.min() and size.max() <= P.highest_voltage_pu:
        return voltage
    return np.clip(size, P.lowest_voltage_pu, P.highest_voltage_pu) * np.exp(1j * np.angle(voltage))


def _solved(model: LinearModel, residual: Floats) -> tuple[Floats, Floats]:
    step = model.factor.solve(model.transposed @ (residual * model.weights).ravel())
    return step, (model.jacobian @ step).reshape(-1, 2)
