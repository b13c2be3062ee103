"""What an area remembers of its voltages: x = e^{jφ} (shapes · modes + hidden).

The angle φ of the area as a whole turns without end when the grid is off nominal frequency; in the
frame that turns with it, the modes stand nearly still. Some rungs of φ take each change of the PMUs'
reported frequency as a change of their rate, and the others ignore it. So a good frequency helps, and
one that is absent, late or wrong only loses its rungs their weight.

The ladder counts in units of the real noise, which is `scale` times the declared.
"""

import cmath
import math

import numpy as np

from state_estimators.fused.ladder import (
    ANGLE,
    COVARIANCES,
    LEVEL,
    LEVEL_VARIANCE,
    MEANS,
    RATE,
    Ladder,
)
from state_estimators.fused.modes import Modes
from state_estimators.fused.rungs import angle_rungs, mode_rungs, pooling
from state_estimators.fused.screening import LARGEST_VARIANCE
from state_estimators.protocol import AreaModel, Complexes, Floats

CREDIBLE_HZ = 5.0  # from nominal
REVEALED = 100.0  # times a hidden direction's variance, so that no first reading of it is a surprise
LED_MEMORY_S = 0.3  # over which an area with no readings learns its rate from its neighbours


class Motion:
    def __init__(self, model: AreaModel, modes: Modes) -> None:
        """The start is flat. `modes` should hide everything, since nothing is known yet."""
        self._rate, self._nominal_hz = model.rate, model.nominal_hz
        self._mode_rungs = mode_rungs(model.rate)
        self._angle_rungs, self._follows = angle_rungs(model.rate)
        self.modes, self.ladder = modes, self.fresh_ladder(modes)
        self.scale = 1.0
        self.hidden = np.ones(len(model.buses), complex)  # what the hidden directions add to the voltages
        self.reported = 0.0  # the last reported frequency, in radians a frame
        self.has_reported = False
        self.led = 0.0  # radians a frame that the neighbours have shown beyond the ladder's own rate

    @property
    def angle_unit(self) -> float:
        """Radians in one unit of the ladder's angle."""
        return self.modes.angle_unit * self.scale

    def fresh_ladder(self, modes: Modes) -> Ladder:
        return Ladder(self._mode_rungs, self._angle_rungs, modes.strength, pooling(modes.size))

    def voltage(self, level: Floats) -> Complexes:
        """At this level of the ladder."""
        shape = level[:ANGLE].dot(self.modes.voltages[:ANGLE].view(float)).view(complex)
        return (shape * self.scale + self.hidden) * cmath.exp(1j * level[ANGLE] * self.angle_unit)

    def predict(self, hertz: Floats) -> None:
        nominal = self._nominal_hz
        offsets = sorted([f - nominal for f in hertz.tolist() if abs(f - nominal) < CREDIBLE_HZ])
        if offsets:
            middle = offsets[len(offsets) // 4 : len(offsets) - len(offsets) // 4]
            reported = sum(middle) / len(middle) * 2 * math.pi / self._rate
            if self.has_reported:
                change = (reported - self.reported) / self.angle_unit
                self.ladder.state[RATE, :, ANGLE] += self._follows * change
            self.reported, self.has_reported = reported, True
        self.ladder.predict()
        turns = round(self.ladder.state.item(LEVEL, 0, ANGLE) * self.angle_unit / (2 * math.pi))
        if turns or self.led:
            self._turn(self.led - 2 * math.pi * turns)

    def rescale(self, scale: float) -> None:
        self.ladder.state[MEANS] *= self.scale / scale
        self.scale = scale

    def change_modes(self, new: Modes) -> None:
        """Carry what is known over to the modes of other rows. Correlations between modes are lost."""
        old, before, ladder = self.modes, self.ladder, self.fresh_ladder(new)
        level = before.level()
        level[ANGLE] = 0
        voltage = self.voltage(level)
        # The new modes take the area's angle from another mean of its voltages.
        shift = cmath.phase(new.mean @ (new.analysis @ voltage)) if new.anchored else 0.0
        analysis = new.analysis.T * cmath.exp(-1j * shift)
        carry = np.zeros((old.size + 1, new.size + 1))
        carry[:ANGLE, :ANGLE] = (old.voltages[:ANGLE] @ analysis).view(float)
        carry[ANGLE, ANGLE] = old.angle_unit / new.angle_unit
        square = carry * carry
        revealed = (np.abs(old.hidden_factor.view(complex) @ analysis) ** 2).sum(axis=0).repeat(2) / 2
        revealed = np.minimum(REVEALED * revealed / self.scale**2, LARGEST_VARIANCE)
        revealed = np.r_[revealed, new.turning**2 @ revealed]
        fresh = revealed / (revealed + 1)

        ladder.state *= fresh
        ladder.state[MEANS] += before.state[MEANS] @ carry
        ladder.state[COVARIANCES] += before.state[COVARIANCES] @ square
        ladder.state[LEVEL, :, :ANGLE] += (self.hidden @ analysis).view(float) / self.scale
        ladder.state[LEVEL_VARIANCE] += revealed
        ladder.weight = before.weight @ square + (fresh + 1e-9) * ladder.weight
        ladder.weight /= ladder.weight.sum(axis=0)
        ladder.unrest, ladder.jitter, ladder.fresh = before.unrest @ square, before.jitter, fresh
        voltage *= cmath.exp(-1j * shift)
        self.hidden = voltage - new.shapes @ (new.analysis @ voltage)
        self.modes, self.ladder, self.led = new, ladder, 0.0
        self._turn(shift)

    def hold(self, change: Complexes) -> None:
        """Keep the hidden part of a change, in the turning frame. It is a guess, and carries no weight."""
        self.hidden = self.hidden + change.dot(self.modes.hiding)

    def follow(self, angle: float) -> None:
        """Turn as the neighbours show, for want of readings."""
        self._turn(angle)
        self.led += min(max(angle, -0.1), 0.1) / (1 + LED_MEMORY_S * self._rate)

    def _turn(self, angle: float) -> None:
        self.ladder.state[LEVEL, :, ANGLE] += angle / self.angle_unit
