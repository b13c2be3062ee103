"""The area's own filter. It sees the area's own readings and nothing that a neighbour says.

A frame is screened against the prediction, which leaves a complete set of readings. Their static
solution measures the area's angle and every mode, and the ladder does the averaging.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from state_estimators.fused.ladder import ANGLE, LEVEL_VARIANCE
from state_estimators.fused.motion import Motion
from state_estimators.fused.rows import Rows
from state_estimators.fused.screening import THRESHOLD, Prediction, Screen, Screened
from state_estimators.protocol import Bools, Complexes, Floats

COMMON_OUTLIER_SIGMAS = 15.0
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


class Tracker:
    def __init__(self, motion: Motion, rows: Rows, rate: float) -> None:
        self._motion, self._row_count, self._rate = motion, rows.count, rate
        self._screen = Screen(rows)
        self.last_offsets = np.zeros(2 * rows.count)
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
        nothing = np.zeros(self._row_count, complex)
        return Tracked(*self._conclude(motion.ladder.level(), variance, None), nothing, nothing)

    def update(self, readings: Complexes, present: Bools | None, floor: float) -> Tracked:
        """`readings` are in real deviations. `floor` is the variance that no averaging removes."""
        motion, modes, ladder = self._motion, self._motion.modes, self._motion.ladder
        self.blind_frames = 0
        predicted, variance = ladder.level(), ladder.typical_variance()
        level, unit = predicted[:ANGLE], motion.angle_unit
        level -= modes.turning * modes.turning.dot(level)
        response = (modes.readings * cmath.exp(1j * predicted[ANGLE] * unit)).view(float)
        innovation = readings.view(float) - level.dot(response)
        missing = None
        if present is not None:
            innovation *= present.repeat(2)
            missing = (modes.used & ~present).repeat(2)
        turning = (level.view(complex) * (1j * unit * math.sqrt(variance[ANGLE]))).view(float)
        prediction = Prediction(innovation, response, variance[:ANGLE], turning)
        screened = self._screen(prediction, readings, missing, self.last_offsets)

        cleaned = innovation - screened.offsets
        step = response.dot(cleaned)
        offsets = screened.offsets if missing is None else screened.offsets * ~missing
        residuals = (cleaned - step.dot(response)).view(complex) + modes.redundancy * offsets.view(complex)
        measured = self._measure(predicted, step, float(variance[ANGLE]))
        # A change restarts the averages once. If it goes on, the rungs must be left to learn its pace.
        if screened.event > self.recent_event:
            restart = screened.event - self.recent_event
            ladder.state[LEVEL_VARIANCE] += restart * ((measured - predicted) ** 2 + 1)
        self.recent_event = max(screened.event, self.recent_event - 1 / (EVENT_MEMORY_S * self._rate))

        level, variance, gain = ladder.update(measured) if modes.anchored else self._update_modes(measured)
        errors, doubted = self._offset_errors(screened, offsets, response, gain)
        concluded = self._conclude(level, variance + floor, errors)
        return Tracked(*concluded, offsets.view(complex), residuals, doubted, screened.event)

    def _measure(self, predicted: Floats, step: Floats, angle_variance: float) -> Floats:
        """The frame's static solution as the ladder's coordinates."""
        modes, unit = self._motion.modes, self._motion.angle_unit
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

    def _update_modes(self, measured: Floats) -> tuple[Floats, Floats, Floats]:
        """Leave the angle to its prediction, as no voltage is measured."""
        ladder = self._motion.ladder
        state, weight = ladder.state[..., ANGLE].copy(), ladder.weight[:, ANGLE].copy()
        level, variance, gain = ladder.update(measured)
        ladder.state[..., ANGLE], ladder.weight[:, ANGLE], ladder.unrest[ANGLE] = state, weight, 0
        level[ANGLE] = measured[ANGLE]
        return level, variance, gain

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

    def _offset_errors(
        self, screened: Screened, offsets: Floats, response: Floats, gain: Floats
    ) -> tuple[Floats | None, Bools | None]:
        """Errors of the coordinates, one to a row, that come of readings filled in or wrongly overruled."""
        modes, suspects = self._motion.modes, screened.suspects
        before, self.last_offsets = self.last_offsets[suspects], offsets
        if not len(suspects):
            return None, None
        effect = np.empty((len(suspects), modes.size + 1))
        effect[:, :ANGLE] = columns = response.take(suspects, axis=1).T
        effect[:, ANGLE] = columns.dot(modes.turning)
        errors = screened.uncertainty.dot(effect) * gain

        # An outlier seldom repeats and is seldom huge. Such a reading may be right if no other refutes it.
        doubts = [
            max(
                min(abs(now), max(math.copysign(last, last * now), 3 * (abs(now) - COMMON_OUTLIER_SIGMAS)))
                - 1,
                0,
            )
            for now, last in zip(offsets[suspects].tolist(), before.tolist(), strict=True)
        ]
        if not any(doubts):
            return errors, None
        doubt = modes.criticality[suspects] * doubts
        doubted = np.zeros(self._row_count, bool)
        doubted[suspects[doubt > THRESHOLD] // 2] = True
        return np.concatenate([errors, effect * doubt[:, None]]), doubted
