"""Many small Kalman filters for each coordinate, one for each motion model, and their mixture.

This is the interacting multiple model filter, run on all coordinates at once. A model's weight grows
with how well it predicts. Every frame a little weight, and with it the mixture's state, leaks into every
model. So one that averaged through a step is started again from the present instead of dragging its past
along, and none is ever ruled out for good.

Two models set their own process noise. The *jump* model takes it from the latest innovations, whatever
their size, and so amounts to solving each frame alone. The *fitted* model is the papers', Q = q I, with
one q fitted to all coordinates; since it speaks for all of them, it is also judged on all of them.

A state is a level, its change in one frame, and the change of that. Everything is in units of the
measurement's noise, so the same models serve every coordinate. The last coordinate is the common angle,
which has models of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Floats

kernel = kernels_in("state_estimators.compiled.model_bank")

FITTED, JUMP = -2, -1  # their places among the models
ANGLE = -1  # its place among the coordinates

# A state is three means and six covariances, ordered so that the diagonal and the first row are slices.
LEVEL, RATE, LEVEL_VARIANCE, RATE_VARIANCE = 0, 1, 5, 6
MEANS, COVARIANCES, VARIANCES, FIRST_ROW = slice(0, 3), slice(3, 9), slice(5, 8), slice(5, 2, -1)
PAIRS = ((0, 2), (0, 1), (0, 0), (1, 1), (2, 2), (1, 2))


@dataclass(frozen=True, eq=False)
class MotionModels:
    transition: Floats  # (models, 9, 9)
    noise: Floats  # (9, models) added to the state in each frame
    start: Floats  # (9, models) a fresh state
    prior: Floats  # (models,) its weights
    leak: Floats  # (models,) weight that each model gains in a frame


class ModelBank:
    """`state` is (9, models, coordinates) and `weight` (models, coordinates)."""

    def __init__(self, shape: MotionModels, angle: MotionModels, strength: Floats, pooling: Floats) -> None:
        """`strength` is each coordinate's units in one pu; `pooling[i, j]`, how much i's fit counts for j."""

        def spread(for_shape: Floats, for_angle: Floats) -> Floats:
            table = np.repeat(for_shape[..., None], len(strength), axis=-1)
            table[..., ANGLE] = for_angle
            return table

        self._shape, self._angle = shape, angle
        self._noise = spread(shape.noise[COVARIANCES], angle.noise[COVARIANCES])
        self._leak = spread(shape.leak, angle.leak)
        self._pooling, self._strength_square = pooling, strength**2
        self._ones = np.ones(len(shape.prior))
        self._all_but_fitted = self._ones.copy()
        self._all_but_fitted[FITTED] = 0
        self.state = spread(shape.start, angle.start)
        self.weight = spread(shape.prior, angle.prior)
        self.jump_noise = np.zeros(len(strength))  # the recent mean square of the jump model's innovations
        self.unread = np.zeros(len(strength))  # from 0 to 1: how far each coordinate has never been read
        self.process_noise, self.process_noise_trend = TUNING.first_process_noise, 0.0

    @kernel
    def predict(self) -> None:
        old, state = self.state, np.empty_like(self.state)
        # An angle that keeps jumping has probably changed its rate.
        old[RATE_VARIANCE, JUMP, ANGLE] += self.jump_noise[ANGLE]
        by_model = old.transpose(1, 0, 2)
        np.matmul(self._shape.transition, by_model, out=state.transpose(1, 0, 2))
        state[..., ANGLE] = np.matmul(self._angle.transition, by_model[..., ANGLE:])[..., 0].T
        state[COVARIANCES] += self._noise
        state[LEVEL_VARIANCE, JUMP] += self.jump_noise
        state[LEVEL_VARIANCE, FITTED] += self.process_noise * self._strength_square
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
        self._fit_jump_noise(measured)
        loss, square = self._correct(measured)
        self._fit_process_noise(square, gain=self.state[LEVEL_VARIANCE, FITTED])
        self._reweigh(
            loss,
            TUNING.pooled_loss_square,
            TUNING.fitted_loss_share,
            TUNING.fitted_loss_square,
            TUNING.hopeless_loss_square,
        )
        return self._mix()

    def _fit_jump_noise(self, measured: Floats) -> None:
        """No innovation is too large for the jump model."""
        square, variance = np.square(measured - self.state[LEVEL, JUMP]), self.state[LEVEL_VARIANCE, JUMP]
        np.maximum(variance, square, out=variance)
        self.jump_noise += TUNING.jump_pace * (square - self.jump_noise)

    def _fit_process_noise(self, square: Floats, gain: Floats) -> None:
        """Move q towards where the fitted model's normalised innovations are as large as it predicts."""
        beyond = np.minimum(square, TUNING.process_noise_clip_square) - TUNING.process_noise_aim_square
        excess = float(gain.dot(beyond) / (gain.dot(gain) + 2))
        self.process_noise_trend += TUNING.process_noise_trend_pace * (excess - self.process_noise_trend)
        step = TUNING.process_noise_pace * excess + min(0.5 * self.process_noise_trend**3, 2)
        least, most = TUNING.process_noise_range
        self.process_noise = min(max(self.process_noise * math.exp(step), least), most)

    @kernel
    def _correct(self, measured: Floats) -> tuple[Floats, Floats]:
        """Every Kalman update. Return −2 log likelihood, and the fitted model's normalised innovations²."""
        state = self.state
        innovation = measured - state[LEVEL]
        total = state[LEVEL_VARIANCE] + 1
        square = innovation * innovation / total
        row = state[FIRST_ROW]
        gain = row / total
        state[MEANS] += gain * innovation
        state[6:8] -= gain[1:] * row[1:]
        state[8] -= gain[1] * row[2]
        # With noise of variance 1 the first row is the gain itself, which spares a ruinous subtraction.
        row[...] = gain
        return square + np.log(total), square[FITTED]

    @kernel
    def _reweigh(self, loss: Floats, pooled_cap: float, share: float, shared_cap: float, cap: float) -> None:
        """Bayes' rule, on each coordinate's own loss and a part of the others'."""
        weight = self.weight
        loss = loss - np.minimum.reduce(loss)
        capped = np.minimum(loss, pooled_cap)
        others = self._all_but_fitted.dot(weight * capped) / self._all_but_fitted.dot(weight)
        shared = share * float(np.add.reduce(capped[FITTED] - others))
        loss += capped.dot(self._pooling)
        loss[FITTED] += min(max(shared, -shared_cap), shared_cap)
        np.minimum(loss, cap, out=loss)
        loss *= -0.5
        weight *= np.exp(loss, out=loss)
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
