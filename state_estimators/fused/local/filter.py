"""One frame through the area's own filter.

The frame is screened against the prediction, which leaves a complete set of readings. Their static
solution measures the common angle and every coordinate, and the model bank does the averaging.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.local.disturbance import DisturbanceTest
from state_estimators.fused.local.model_bank import ANGLE, LEVEL_VARIANCE
from state_estimators.fused.local.screening import Prediction, Screen, Screened
from state_estimators.fused.local.state import State
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Rows
from state_estimators.protocol import Bools, Complexes, Floats, Ints

kernel = kernels_in("state_estimators.compiled.filter")


@dataclass(slots=True, eq=False)
class LocalEstimate:
    voltage: Complexes  # (columns,)
    covariance: Floats  # (2 columns, 2 columns), but for the unobservable directions
    turn: complex  # e^{jφ}
    gross_errors: Complexes  # (rows,) what was taken from each reading, in deviations
    residuals: Complexes | None = None  # (rows,) of the static fit, with φ taken out; None with no readings
    doubted: Bools | None = None  # (rows,) overruled by the prediction alone, and perhaps wrongly
    disturbance: float = 0.0  # the belief, from 0 to 1, that the grid has just changed
    onset: float = 0.0  # the part of that which is new in this frame
    moves: Complexes | None = None  # (rows,) the innovations that were believed for that reason


class LocalFilter:
    def __init__(self, state: State, rows: Rows, test: DisturbanceTest, rate: float) -> None:
        self.state, self._row_count, self._rate = state, rows.count, rate
        self._screen = Screen(rows, test)
        self.last_errors = np.zeros(2 * rows.count)
        self.repeated_jumps = np.zeros(2 * rows.count)
        self.recent_disturbance = 0.0
        self.blind_frames = 0
        self.turn = 1 + 0j  # of the last frame

    def coast(self, floor: float) -> LocalEstimate:
        """A frame with no readings."""
        state = self.state
        self.blind_frames += 1
        seconds = self.blind_frames / self._rate
        variance = state.bank.variance() + floor
        drift = TUNING.coasting_drift_pu_s * seconds / state.scale
        variance[:ANGLE] += (drift * state.coordinates.strength[:ANGLE]) ** 2
        variance[ANGLE] += (TUNING.coasting_turn_rad_s * seconds / state.angle_unit) ** 2
        self.last_errors, self.repeated_jumps = np.zeros((2, 2 * self._row_count))
        voltage, covariance, self.turn = _voltages(state, state.bank.level(), variance, None)
        return LocalEstimate(voltage, covariance, self.turn, np.zeros(self._row_count, complex))

    def update(
        self, readings: Complexes, present: Bools | None, floor: float, switched: bool
    ) -> LocalEstimate:
        """`readings` are in measured deviations. `floor` is the variance that no averaging removes.

        `switched` says that a breaker has just operated, which is a disturbance whatever the readings show.
        """
        state, coordinates, bank = self.state, self.state.coordinates, self.state.bank
        self.blind_frames = 0
        (predicted, variance), unit = bank.forecast(), state.angle_unit
        expected = _expect(coordinates, unit, predicted, variance, readings, present)
        prediction = Prediction(*expected, variance[:ANGLE])
        missing = None if present is None else (coordinates.used & ~present).repeat(2)
        screened = self._screen(
            prediction, readings, missing, self.last_errors, self.repeated_jumps, switched
        )

        response, cleaned = prediction.response, prediction.innovation - screened.gross_errors
        gross_errors = screened.gross_errors if missing is None else screened.gross_errors * ~missing
        step = response.dot(cleaned)
        residuals = (cleaned - step.dot(response)).view(complex)
        residuals += coordinates.redundancy * gross_errors.view(complex)
        measured = _static_solution(coordinates, unit, predicted, step, variance.item(ANGLE))
        if onset := self._onset(screened.disturbance):
            bank.state[LEVEL_VARIANCE] += onset * ((measured - predicted) ** 2 + 1)

        level, variance, gain = (
            bank.update(measured) if coordinates.anchored else self._update_shape(measured)
        )
        errors, doubted = self._weigh_gross_errors(screened, gross_errors, response, gain)
        if onset:
            errors = np.concatenate([errors, self._allow_for_coincidence(onset, cleaned, response)])
        if screened.rough:
            unscreened, bank.unread = TUNING.unscreened_variance * bank.unread, np.zeros(len(level))
            bank.state[LEVEL_VARIANCE] += unscreened
            variance = variance + unscreened
        voltage, covariance, self.turn = _voltages(state, level, variance + floor, errors)
        return LocalEstimate(
            voltage,
            covariance,
            self.turn,
            gross_errors.view(complex),
            residuals / self.turn if present is None else residuals * present / self.turn,
            doubted,
            screened.disturbance,
            onset,
            cleaned.view(complex) if screened.disturbance else None,
        )

    def _onset(self, disturbance: float) -> float:
        """A change restarts the averages once. If it goes on, the models must be left to learn its pace."""
        recent = self.recent_disturbance
        self.recent_disturbance = max(disturbance, recent - 1 / (TUNING.disturbance_memory_s * self._rate))
        return max(disturbance - recent, 0.0)

    def _allow_for_coincidence(self, onset: float, cleaned: Floats, response: Floats) -> Floats:
        """Outliers do sometimes coincide. Leave the neighbours, and the next frame, room to say so."""
        sigmas = onset * np.minimum(TUNING.coincidence_share * np.abs(cleaned), TUNING.coincidence_sigmas)
        room = _effect(self.state.coordinates, response, np.arange(len(sigmas))) * sigmas[:, None]
        self.state.bank.state[LEVEL_VARIANCE] += np.add.reduce(room * room)
        return room

    def _weigh_gross_errors(
        self, screened: Screened, gross_errors: Floats, response: Floats, gain: Floats
    ) -> tuple[Floats, Bools | None]:
        """What comes of readings that were filled in or overruled, perhaps wrongly.

        That is: errors of the coordinates, one to a row, and the rows in doubt.
        """
        suspects, before, coordinates = screened.suspects, self.last_errors, self.state.coordinates
        self.last_errors, self.repeated_jumps = gross_errors, np.zeros(len(gross_errors))
        effect = _effect(coordinates, response, suspects)
        errors = screened.uncertainty.dot(effect) * gain
        if screened.rough:
            self.state.bank.state[LEVEL_VARIANCE] += np.add.reduce(errors * errors)
        if (doubts := _doubts(gross_errors[suspects], before[suspects])) is None:
            return errors, None
        repeated, doubt = doubts * coordinates.criticality[suspects]
        self.repeated_jumps[suspects] = repeated
        doubted = np.zeros(self._row_count, bool)
        doubted[suspects[doubt > TUNING.outlier_sigmas] // 2] = True
        return np.concatenate([errors, effect * doubt[:, None]]), doubted

    def _update_shape(self, measured: Floats) -> tuple[Floats, Floats, Floats]:
        """Leave the angle to its prediction, as no voltage is measured."""
        bank = self.state.bank
        state, weight = bank.state[..., ANGLE].copy(), bank.weight[:, ANGLE].copy()
        level, variance, gain = bank.update(measured)
        bank.state[..., ANGLE], bank.weight[:, ANGLE], bank.jump_noise[ANGLE] = state, weight, 0
        level[ANGLE] = measured[ANGLE]
        return level, variance, gain


@kernel
def _expect(
    coordinates: Coordinates,
    unit: float,
    predicted: Floats,
    variance: Floats,
    readings: Complexes,
    present: Bools | None,
) -> tuple[Floats, Floats, Floats]:
    """A `Prediction`'s first fields. Also takes from `predicted` the part that only turns the voltages."""
    level = predicted[:ANGLE]
    level -= coordinates.turning * coordinates.turning.dot(level)
    response = (coordinates.readings * cmath.exp(1j * predicted[ANGLE] * unit)).view(float)
    innovation = readings.view(float) - level.dot(response)
    if present is not None:
        innovation *= present.repeat(2)
    return innovation, response, (level.view(complex) * (1j * unit * math.sqrt(variance[ANGLE]))).view(float)


@kernel
def _voltages(
    state: State, level: Floats, variance: Floats, errors: Floats | None
) -> tuple[Complexes, Floats, complex]:
    """The voltages at this level of the bank, their covariance, and e^{jφ}."""
    turn = cmath.exp(1j * level[ANGLE] * state.angle_unit)
    voltages = (state.coordinates.voltages * (turn * state.scale)).view(float)
    voltage = level[:ANGLE].dot(voltages[:ANGLE]).view(complex) + state.unobservable * turn
    factor = voltages * np.sqrt(variance)[:, None]
    if errors is not None:
        factor = np.concatenate([factor, errors.dot(voltages)])
    return voltage, factor.T.dot(factor), turn


def _static_solution(
    coordinates: Coordinates, unit: float, predicted: Floats, step: Floats, angle_variance: float
) -> Floats:
    """The frame's own fit, as the bank's coordinates."""
    measured = predicted.copy()
    shape = measured[:ANGLE]
    shape += step
    if coordinates.anchored:
        phasors = shape.view(complex)
        innovation = cmath.phase(coordinates.mean.dot(phasors)) / unit
        measured[ANGLE] += innovation
        # Turning the shape back by a noisy angle would make it noisy: use about the filtered one, and
        # the measured one only past three deviations.
        believed = angle_variance + (innovation * innovation / (9 * (angle_variance + 1))) ** 4
        phasors *= cmath.exp(-1j * innovation * unit * believed / (believed + 1))
    return measured


def _effect(coordinates: Coordinates, response: Floats, parts: Ints) -> Floats:
    """How each of these readings, if believed, moves the coordinates."""
    response = response.take(parts, axis=1)
    return np.concatenate([response, coordinates.turning.dot(response)[None]]).T


def _doubts(gross_errors: Floats, before: Floats) -> Floats | None:
    """An outlier seldom repeats and is seldom huge, so a reading that does either may be right.

    For each suspect: the error that repeats and is modest, with its sign, and the size of all in doubt.
    """
    pairs, common = (
        list(zip(gross_errors.tolist(), before.tolist(), strict=True)),
        TUNING.common_outlier_sigmas,
    )
    if not any(now * last > 1 or abs(now) > common for now, last in pairs):
        return None
    doubts = []
    for now, last in pairs:
        size = abs(now)
        repeated = max(min(size, math.copysign(last, last * now)) - 1, 0)
        huge = min(max(size / common - 1, 0), 1)
        doubts.append((math.copysign(repeated * (1 - huge), now), max(repeated, huge * size)))
    return np.array(doubts).T
