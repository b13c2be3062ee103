"""The area's own filter. It sees the area's own readings and nothing that a neighbour says.

A frame is screened against the prediction, which leaves a complete set of readings. Their static
solution measures the area's angle and every mode, and the ladder does the averaging.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.fused.ladder import ANGLE, LEVEL_VARIANCE
from state_estimators.fused.modes import Modes
from state_estimators.fused.motion import Motion
from state_estimators.fused.rows import Rows
from state_estimators.fused.screening import THRESHOLD, Prediction, Screen, Screened
from state_estimators.fused.surprise import SurpriseTest
from state_estimators.protocol import Bools, Complexes, Floats, Ints

kernel = kernels_in("state_estimators.compiled.tracker")

COMMON_OUTLIER_SIGMAS = 15.0
LIKELY_REAL = 0.7  # the chance that a modest jump, seen twice and refuted by nothing, is the grid's
COINCIDENCE_SHARE, COINCIDENCE_SIGMAS = 0.3, 4.0  # of each surprise at an onset that is doubted, and at most
UNSCREENED = 3.0  # what outliers add to the variance of a first reading, which no prediction can check
EVENT_MEMORY_S = 0.3
# How fast a grid that nobody watches may leave its predicted course: radians a second, and pu a second.
UNSEEN_TURN, UNSEEN_DRIFT = 0.02, 0.005


@dataclass(slots=True, eq=False)
class Tracked:
    voltage: Complexes  # (columns,)
    covariance: Floats  # (2 columns, 2 columns), but for the hidden directions
    turn: complex  # e^{jφ}
    offsets: Complexes  # (rows,) what was taken from each reading as error, in deviations
    residuals: Complexes  # (rows,) of the static fit, in deviations
    doubted: Bools | None = None  # (rows,) overruled by the prediction alone, and perhaps wrongly
    event: float = 0.0  # the belief, from 0 to 1, that the grid has just changed
    onset: float = 0.0  # the part of that which is new in this frame
    moves: Complexes | None = None  # (rows,) the surprises that were believed for that reason, in deviations


class Tracker:
    def __init__(self, motion: Motion, rows: Rows, surprise: SurpriseTest, rate: float) -> None:
        self._motion, self._row_count, self._rate = motion, rows.count, rate
        self._screen = Screen(rows, surprise)
        self.last_offsets = np.zeros(2 * rows.count)
        self.last_doubts = np.zeros(2 * rows.count)
        self.recent_event = 0.0
        self.blind_frames = 0

    def coast(self, floor: float) -> Tracked:
        """A frame with no readings."""
        motion, modes = self._motion, self._motion.modes
        self.blind_frames += 1
        seconds = self.blind_frames / self._rate
        variance = motion.ladder.variance() + floor
        variance[:ANGLE] += (UNSEEN_DRIFT * seconds / motion.scale * modes.strength[:ANGLE]) ** 2
        variance[ANGLE] += (UNSEEN_TURN * seconds / motion.angle_unit) ** 2
        self.last_offsets, self.last_doubts = np.zeros((2, 2 * self._row_count))
        nothing = np.zeros(self._row_count, complex)
        return Tracked(*self._conclude(motion.ladder.level(), variance, None), nothing, nothing)

    def update(self, readings: Complexes, present: Bools | None, floor: float) -> Tracked:
        """`readings` are in real deviations. `floor` is the variance that no averaging removes."""
        motion, modes, ladder = self._motion, self._motion.modes, self._motion.ladder
        self.blind_frames = 0
        (predicted, variance), unit = ladder.forecast(), motion.angle_unit
        prediction = _expect(modes, unit, predicted, variance, readings, present)
        missing = None if present is None else (modes.used & ~present).repeat(2)
        screened = self._screen(prediction, readings, missing, self.last_offsets, self.last_doubts)

        response, offsets = prediction.response, screened.offsets
        if missing is not None:
            offsets = offsets * ~missing
        cleaned, step, residuals = _fit(prediction, screened.offsets, offsets)
        measured = _measure(modes, unit, predicted, step, variance.item(ANGLE))
        # A change restarts the averages once. If it goes on, the rungs must be left to learn its pace.
        onset = max(screened.event - self.recent_event, 0.0)
        if onset:
            ladder.state[LEVEL_VARIANCE] += onset * ((measured - predicted) ** 2 + 1)
        self.recent_event = max(screened.event, self.recent_event - 1 / (EVENT_MEMORY_S * self._rate))

        level, variance, gain = ladder.update(measured) if modes.anchored else self._update_modes(measured)
        errors, shift, doubted = self._weigh_offsets(screened, offsets, response, gain)
        if onset:
            # Outliers do sometimes coincide. Leave the neighbours, and the next frame, room to say so.
            sigmas = onset * np.minimum(COINCIDENCE_SHARE * np.abs(cleaned), COINCIDENCE_SIGMAS)
            room = _effect(modes, response, np.arange(len(sigmas))) * sigmas[:, None]
            ladder.state[LEVEL_VARIANCE] += np.add.reduce(room * room)
            errors = np.concatenate([errors, room])
        if screened.rough:
            ladder.state[LEVEL_VARIANCE] += UNSCREENED * ladder.fresh
            variance = variance + UNSCREENED * ladder.fresh
            ladder.fresh[:] = 0
        concluded = self._conclude(level + shift, variance + floor, errors)
        moves = cleaned.view(complex) if screened.event else None
        return Tracked(*concluded, offsets.view(complex), residuals, doubted, screened.event, onset, moves)

    def _weigh_offsets(
        self, screened: Screened, offsets: Floats, response: Floats, gain: Floats
    ) -> tuple[Floats, Floats | float, Bools | None]:
        """What comes of readings that were filled in or overruled, perhaps wrongly.

        That is: errors of the coordinates, one to a row; a shift of the estimate; and the rows in doubt.
        """
        suspects, before = screened.suspects, self.last_offsets
        self.last_offsets, self.last_doubts = offsets, np.zeros(len(offsets))
        effect = _effect(self._motion.modes, response, suspects)
        errors = screened.uncertainty.dot(effect) * gain
        if screened.rough:
            self._motion.ladder.state[LEVEL_VARIANCE] += np.add.reduce(errors * errors)
        if (doubts := _doubts(offsets, before, suspects)) is None:
            return errors, 0.0, None
        repeated, doubt = doubts * self._motion.modes.criticality[suspects]
        self.last_doubts[suspects] = repeated
        doubted = np.zeros(self._row_count, bool)
        doubted[suspects[doubt > THRESHOLD] // 2] = True
        return np.concatenate([errors, effect * doubt[:, None]]), LIKELY_REAL * repeated.dot(effect), doubted

    def _update_modes(self, measured: Floats) -> tuple[Floats, Floats, Floats]:
        """Leave the angle to its prediction, as no voltage is measured."""
        ladder = self._motion.ladder
        state, weight = ladder.state[..., ANGLE].copy(), ladder.weight[:, ANGLE].copy()
        level, variance, gain = ladder.update(measured)
        ladder.state[..., ANGLE], ladder.weight[:, ANGLE], ladder.unrest[ANGLE] = state, weight, 0
        level[ANGLE] = measured[ANGLE]
        return level, variance, gain

    @kernel
    def _conclude(
        self, level: Floats, variance: Floats, errors: Floats | None
    ) -> tuple[Complexes, Floats, complex]:
        motion = self._motion
        turn = cmath.exp(1j * level[ANGLE] * motion.angle_unit)
        voltages = (motion.modes.voltages * (turn * motion.scale)).view(float)
        voltage = level[:ANGLE].dot(voltages[:ANGLE]).view(complex) + motion.hidden * turn
        factor = voltages * np.sqrt(variance)[:, None]
        if errors is not None:
            factor = np.concatenate([factor, errors.dot(voltages)])
        return voltage, factor.T.dot(factor), turn


@kernel
def _expect(
    modes: Modes, unit: float, predicted: Floats, variance: Floats, readings: Complexes, present: Bools | None
) -> Prediction:
    """Also takes from `predicted` the part of its modes that only turns the area."""
    level = predicted[:ANGLE]
    level -= modes.turning * modes.turning.dot(level)
    response = (modes.readings * cmath.exp(1j * predicted[ANGLE] * unit)).view(float)
    innovation = readings.view(float) - level.dot(response)
    if present is not None:
        innovation *= present.repeat(2)
    turning = (level.view(complex) * (1j * unit * math.sqrt(variance[ANGLE]))).view(float)
    return Prediction(innovation, response, variance[:ANGLE], turning, modes.redundancy)


@kernel
def _fit(prediction: Prediction, taken: Floats, offsets: Floats) -> tuple[Floats, Floats, Complexes]:
    """The innovations less what screening has `taken`, their static solution, and its residuals.

    The residuals have the `offsets` of the readings that arrived put back.
    """
    cleaned = prediction.innovation - taken
    step = prediction.response.dot(cleaned)
    residuals = (cleaned - step.dot(prediction.response)).view(complex)
    return cleaned, step, residuals + prediction.redundancy * offsets.view(complex)


@kernel
def _measure(modes: Modes, unit: float, predicted: Floats, step: Floats, angle_variance: float) -> Floats:
    """The frame's static solution as the ladder's coordinates."""
    measured = predicted.copy()
    measured[:ANGLE] += step
    if modes.anchored:
        shape = measured[:ANGLE].view(complex)
        surprise = cmath.phase(modes.mean.dot(shape)) / unit
        measured[ANGLE] += surprise
        # Turning the modes back by a noisy angle would make them noisy: use about the filtered one.
        believed = angle_variance + (surprise * surprise / (9 * (angle_variance + 1))) ** 4
        shape *= cmath.exp(-1j * surprise * unit * believed / (believed + 1))
    return measured


@kernel
def _effect(modes: Modes, response: Floats, parts: Ints) -> Floats:
    """How each of these readings, taken at face value, moves the coordinates."""
    response = response.take(parts, axis=1)
    effect = np.empty((len(parts), len(response) + 1))
    effect[:, :ANGLE], effect[:, ANGLE] = response.T, modes.turning.dot(response)
    return effect


@kernel
def _doubts(offsets: Floats, before: Floats, suspects: Ints) -> Floats | None:
    """An outlier seldom repeats and is seldom huge, so a reading that does either may be right.

    For each suspect: the offset that repeats and is modest, with its sign, and the size of all in doubt.
    """
    pairs = list(zip(offsets[suspects].tolist(), before[suspects].tolist(), strict=True))
    if not any(now * last > 1 or abs(now) > COMMON_OUTLIER_SIGMAS for now, last in pairs):
        return None
    doubts = []
    for now, last in pairs:
        size = abs(now)
        repeated = max(min(size, math.copysign(last, last * now)) - 1, 0)
        huge = min(max(size / COMMON_OUTLIER_SIGMAS - 1, 0), 1)
        doubts.append((math.copysign(repeated * (1 - huge), now), max(repeated, huge * size)))
    return np.array(doubts).T
