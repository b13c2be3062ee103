"""Many small Kalman filters for each coordinate, one for each guess at how it moves, and their mixture.

This is the interacting multiple model filter, run on all coordinates at once. A *rung* is one guess.
Its weight grows with how well it predicts. Every frame a little weight, and with it the mixture's
state, leaks into every rung. So a rung that averaged through a step is started again from the present
instead of dragging its past along, and no rung is ever ruled out for good.

Two rungs set their own process noise. *Jump* takes it from the latest innovations, whatever their
size, and so amounts to solving each frame alone. *Jitter* is the papers' model, Q = q I, with one q
fitted to all coordinates; since it speaks for all of them, it is also judged on all of them.

A state is a level, its change in one frame, and the change of that. Everything is in units of the
measurement's noise, so the same rungs serve every mode. The last coordinate is the angle of the whole
area, which has rungs of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.protocol import Floats

kernel = kernels_in("state_estimators.compiled.ladder")

JITTER, JUMP = -2, -1  # their places among the rungs
ANGLE = -1  # its place among the coordinates

# A state is three means and six covariances, ordered so that the diagonal and the first row are slices.
LEVEL, RATE, LEVEL_VARIANCE, RATE_VARIANCE = 0, 1, 5, 6
MEANS, COVARIANCES, VARIANCES, FIRST_ROW = slice(0, 3), slice(3, 9), slice(5, 8), slice(5, 2, -1)
PAIRS = ((0, 2), (0, 1), (0, 0), (1, 1), (2, 2), (1, 2))

WORST_MISFIT = 24.0  # −2 log likelihood: the most that one coordinate's frame tells the others
HOPELESS_MISFIT = 600.0  # and the most that counts at all, so that no weight underflows
UNREST_PACE = 0.3  # the share of the newest frame in the jump rung's noise
JITTER_SHARE, JITTER_SWAY = 0.3, 2.0  # the share of all their misfits that counts for jitter, and its limit
JITTER_PACE = 0.07  # of the fit of log q, in a frame
# Neighbours each apply q to the buses that they share, so it is fitted high, to innovations of this size.
JITTER_AIM = 0.8
JITTER_LARGEST = 9.0  # the most that one squared innovation counts for in that fit
JITTER_RANGE = (1e-14, 1e-2)  # pu² a frame, over the noise's variance


@dataclass(frozen=True, eq=False)
class Rungs:
    transition: Floats  # (rungs, 9, 9)
    noise: Floats  # (9, rungs) added to the state in each frame
    start: Floats  # (9, rungs) a fresh state
    prior: Floats  # (rungs,) its weights
    leak: Floats  # (rungs,) weight that each rung gains in a frame


class Ladder:
    """`state` is (9, rungs, coordinates) and `weight` (rungs, coordinates)."""

    def __init__(self, modes: Rungs, angle: Rungs, strength: Floats, pooling: Floats) -> None:
        """`strength` is each coordinate's units in one pu; `pooling[i, j]`, how much i's fit counts for j."""

        def spread(for_modes: Floats, for_angle: Floats) -> Floats:
            table = np.repeat(for_modes[..., None], len(strength), axis=-1)
            table[..., ANGLE] = for_angle
            return table

        self._modes, self._angle = modes, angle
        self._noise = spread(modes.noise[COVARIANCES], angle.noise[COVARIANCES])
        self._leak = spread(modes.leak, angle.leak)
        self._pooling, self._strength_square = pooling, strength**2
        self._ones = np.ones(len(modes.prior))
        self._all_but_jitter = self._ones.copy()
        self._all_but_jitter[JITTER] = 0
        self.state = spread(modes.start, angle.start)
        self.weight = spread(modes.prior, angle.prior)
        self.unrest = np.zeros(len(strength))  # the recent mean square of the jump rung's innovations
        self.fresh = np.zeros(len(strength))  # from 0 to 1: how far each coordinate has never been read
        self.jitter, self.jitter_trend = 3e-7, 0.0

    @kernel
    def predict(self) -> None:
        old, state = self.state, np.empty_like(self.state)
        # An angle that keeps jumping has probably changed its rate.
        old[RATE_VARIANCE, JUMP, ANGLE] += self.unrest[ANGLE]
        by_rung = old.transpose(1, 0, 2)
        np.matmul(self._modes.transition, by_rung, out=state.transpose(1, 0, 2))
        state[..., ANGLE] = np.matmul(self._angle.transition, by_rung[..., ANGLE:])[..., 0].T
        state[COVARIANCES] += self._noise
        state[LEVEL_VARIANCE, JUMP] += self.unrest
        state[LEVEL_VARIANCE, JITTER] += self.jitter * self._strength_square
        self.state = state

    def level(self) -> Floats:
        return self._ones.dot(self.weight * self.state[LEVEL])

    @kernel
    def forecast(self) -> tuple[Floats, Floats]:
        """The level and its typical variance: a geometric mean, which a faint huge jump does not swamp."""
        return self.level(), np.expm1(self._ones.dot(self.weight * np.log(self.state[LEVEL_VARIANCE] + 1)))

    def variance(self) -> Floats:
        """Of the mixture's level."""
        spread = (self.state[LEVEL] - self.level()) ** 2
        return self._ones.dot(self.weight * (self.state[LEVEL_VARIANCE] + spread))

    def update(self, measured: Floats) -> tuple[Floats, Floats, Floats]:
        """Take a measurement of each level. Return the mixture's level, its variance, and the gain."""
        misfit, excess = self._correct(measured)
        self._fit_jitter(excess)
        self._reweigh(misfit)
        return self._mix()

    @kernel
    def _correct(self, measured: Floats) -> tuple[Floats, float]:
        """Each rung's Kalman update. Return its misfit, and by how much jitter's innovations pass its aim."""
        state = self.state
        innovation = measured - state[LEVEL]
        square = innovation * innovation
        variance = state[LEVEL_VARIANCE]
        np.maximum(variance[JUMP], square[JUMP], out=variance[JUMP])
        self.unrest += UNREST_PACE * (square[JUMP] - self.unrest)
        total = variance + 1
        square /= total
        row = state[FIRST_ROW]
        gain = row / total
        say = gain[0, JITTER]
        excess = say.dot(np.minimum(square[JITTER], JITTER_LARGEST) - JITTER_AIM) / (say.dot(say) + 2)

        state[MEANS] += gain * innovation
        state[6:8] -= gain[1:] * row[1:]
        state[8] -= gain[1] * row[2]
        # With noise of variance 1 the first row is the gain itself, which spares a ruinous subtraction.
        row[...] = gain
        return square + np.log(total), float(excess)

    def _fit_jitter(self, excess: float) -> None:
        """Move q towards where the innovations are as large as it predicts."""
        # Slow, to average the noise of the fit, unless it keeps pulling one way.
        self.jitter_trend += 0.25 * (excess - self.jitter_trend)
        step = JITTER_PACE * excess + min(0.5 * self.jitter_trend**3, 2)
        least, most = JITTER_RANGE
        self.jitter = min(max(self.jitter * math.exp(step), least), most)

    @kernel
    def _reweigh(self, misfit: Floats) -> None:
        """`misfit` is −2 log likelihood."""
        weight = self.weight
        misfit = misfit - np.minimum.reduce(misfit)
        capped = np.minimum(misfit, WORST_MISFIT)
        others = self._all_but_jitter.dot(weight * capped) / self._all_but_jitter.dot(weight)
        sway = JITTER_SHARE * float(np.add.reduce(capped[JITTER] - others))
        misfit += capped.dot(self._pooling)
        misfit[JITTER] += min(max(sway, -JITTER_SWAY), JITTER_SWAY)
        np.minimum(misfit, HOPELESS_MISFIT, out=misfit)
        misfit *= -0.5
        weight *= np.exp(misfit, out=misfit)
        weight /= self._ones.dot(weight)

    @kernel
    def _mix(self) -> tuple[Floats, Floats, Floats]:
        state, weight = self.state, self.weight
        weighted = state * weight
        mixed = self._ones @ weighted
        towards = np.subtract(mixed[:, None], state, out=weighted)
        spread = np.square(towards[MEANS])
        mixed_spread = self._ones @ (spread * weight)
        leaked = weight + self._leak
        spread *= weight / leaked
        spread += mixed_spread[:, None]
        towards[VARIANCES] += spread
        towards *= self._leak / leaked
        state += towards
        self.weight = leaked / self._ones.dot(leaked)
        return mixed[LEVEL], mixed[LEVEL_VARIANCE] + mixed_spread[LEVEL], mixed[LEVEL_VARIANCE]
