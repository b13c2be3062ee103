"""What the filter remembers of the voltages: x = e^{jφ} (shapes · coordinates + unobservable).

The common angle φ turns without end when the grid is off nominal frequency; in the frame of reference
that turns with it, the coordinates stand nearly still. Some models of φ take each change of the PMUs'
reported frequency as a change of their rate, and the others ignore it. So a good frequency helps, and
one that is absent, late or wrong only loses its models their weight.

The model bank counts in units of the measured noise, which is `scale` times the declared.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from state_estimators.common.frequency import reported_offset_hz
from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.local.model_bank import (
    ANGLE,
    COVARIANCES,
    LEVEL,
    LEVEL_VARIANCE,
    MEANS,
    RATE,
    ModelBank,
)
from state_estimators.fused.local.motion_models import angle_models, pooling, shape_models
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import AreaModel, Complexes, Floats


class Guess(NamedTuple):
    """What a frame assumed where it measured nothing. Later frames may begin before the neighbours answer."""

    coordinates: Coordinates
    unobservable: Complexes
    turn: complex  # e^{jφ}
    led_angle: float
    led_step: float


class State:
    def __init__(self, model: AreaModel, coordinates: Coordinates) -> None:
        """The start is flat. `coordinates` should be those of no rows, since nothing is known yet."""
        self._rate, self._nominal_hz = model.rate, model.nominal_hz
        self._shape_models = shape_models(model.rate)
        self._angle_models, self._follows = angle_models(model.rate)
        self.coordinates, self.bank = coordinates, self.fresh_bank(coordinates)
        self.scale = 1.0
        self.unobservable = np.ones(len(model.buses), complex)  # what those directions add to the voltages
        self.reported_step = 0.0  # the last reported frequency, in radians a frame
        self.has_reported = False
        self.led_step = 0.0  # radians a frame that the neighbours have shown beyond the bank's own rate
        self._led_angle = 0.0  # the sum of their corrections

    @property
    def angle_unit(self) -> float:
        """Radians in one unit of the bank's angle."""
        return self.coordinates.angle_unit * self.scale

    def fresh_bank(self, coordinates: Coordinates) -> ModelBank:
        models = self._shape_models, self._angle_models
        return ModelBank(*models, coordinates.strength, pooling(coordinates.size))

    def predict(self, hertz: Floats, scale: float) -> None:
        if scale != self.scale:
            self.bank.state[MEANS] *= self.scale / scale
            self.scale = scale
        if (offset_hz := reported_offset_hz(hertz, self._nominal_hz)) is not None:
            step = offset_hz * math.tau / self._rate
            if self.has_reported:
                change = (step - self.reported_step) / self.angle_unit
                self.bank.state[RATE, :, ANGLE] += self._follows * change
            self.reported_step, self.has_reported = step, True
        self.bank.predict()
        turns = round(self.bank.state.item(LEVEL, 0, ANGLE) * self.angle_unit / math.tau)
        if turns or self.led_step:
            self._turn(self.led_step - math.tau * turns)

    def change_coordinates(self, new: Coordinates) -> None:
        """Carry what is known over to the coordinates of other rows. Correlations between them are lost."""
        old, before, bank = self.coordinates, self.bank, self.fresh_bank(new)
        shape = before.level()[:ANGLE].dot(old.voltages[:ANGLE].view(float)).view(complex)
        voltage = shape * self.scale + self.unobservable
        # The new coordinates take the common angle from another mean of the voltages.
        shift = cmath.phase(new.mean @ (new.analysis @ voltage)) if new.anchored else 0.0
        analysis = new.analysis.T * cmath.exp(-1j * shift)
        carry = np.zeros((old.size + 1, new.size + 1))
        carry[:ANGLE, :ANGLE] = (old.voltages[:ANGLE] @ analysis).view(float)
        carry[ANGLE, ANGLE] = old.angle_unit / new.angle_unit
        square = carry * carry
        revealed = (np.abs(old.unobservable_factor.view(complex) @ analysis) ** 2).sum(axis=0).repeat(2) / 2
        revealed = np.minimum(TUNING.revealed_factor * revealed / self.scale**2, TUNING.largest_variance)
        revealed = np.r_[revealed, new.turning**2 @ revealed]
        unread = revealed / (revealed + 1)

        bank.state *= unread
        bank.state[MEANS] += before.state[MEANS] @ carry
        bank.state[COVARIANCES] += before.state[COVARIANCES] @ square
        bank.state[LEVEL, :, :ANGLE] += (self.unobservable @ analysis).view(float) / self.scale
        bank.state[LEVEL_VARIANCE] += revealed
        bank.weight = before.weight @ square + (unread + 1e-9) * bank.weight
        bank.weight /= bank.weight.sum(axis=0)
        bank.jump_noise = before.jump_noise @ square
        bank.process_noise, bank.unread = before.process_noise, unread
        voltage *= cmath.exp(-1j * shift)
        self.unobservable = voltage - new.shapes @ (new.analysis @ voltage)
        self.coordinates, self.bank, self.led_step = new, bank, 0.0
        self._turn(shift)

    def guess(self, turn: complex) -> Guess:
        return Guess(self.coordinates, self.unobservable, turn, self._led_angle, self.led_step)

    def hold(self, then: Guess, change: Complexes) -> None:
        """Keep the unobservable part of a change, with φ taken out. It is a guess, and carries no weight."""
        if then.coordinates is self.coordinates:
            self.unobservable = then.unobservable + change.dot(self.coordinates.unobservable_part)

    def follow(self, then: Guess, angle: float) -> None:
        """Turn as the neighbours show, for want of readings. Part of the turn may have been made since."""
        angle = math.remainder(angle - (self._led_angle - then.led_angle), math.tau)
        self._turn(angle)
        self._led_angle += angle
        step = min(max(angle, -TUNING.led_step_rad), TUNING.led_step_rad) + (then.led_step - self.led_step)
        self.led_step += step / (1 + TUNING.led_memory_s * self._rate)

    def _turn(self, angle: float) -> None:
        self.bank.state[LEVEL, :, ANGLE] += angle / self.angle_unit
