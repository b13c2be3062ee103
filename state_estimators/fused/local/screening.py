"""Finding the readings of a frame that neither the other readings nor the prediction bear out.

The innovations e have covariance I + A P Aᵀ, with inverse M. A suspect reading gets extra variance d.
Its gross error, the part of it that is taken as wrong, is then (M + 1/d)⁻¹ M e over the suspects alone,
so a round costs one small factorisation. A missing reading is a suspect of unlimited variance: its
gross error fills it in with what the others imply.

Each round rescales a reading's variance by the square of its studentised residual over a threshold.
That residual already allows for the doubt about all other readings, so the innocent neighbours of a
wild reading are cleared, and a reading that nothing can check is never accused. The result is
continuous in the data: there is no choice of a worst reading that rounding could flip.

When the grid itself has changed, P is widened until only the readings check each other. Real and
imaginary parts are screened apart, and all is in units of the noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from grid_math.compiled import kernels_in
from state_estimators.fused.local.disturbance import DisturbanceTest
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Rows
from state_estimators.protocol import Bools, Complexes, Floats, Ints

kernel = kernels_in("state_estimators.compiled.screening")


@dataclass(slots=True, eq=False)
class Prediction:
    innovation: Floats  # (parts,) e, zero where missing
    response: Floats  # (coordinates, parts) Aᵀ, with orthonormal rows
    turning: Floats  # (coordinates,) P holds the outer product of this: the doubt about the common angle
    variance: Floats  # (coordinates,) and this diagonal


@dataclass(slots=True, eq=False)
class Screened:
    gross_errors: Floats  # (parts,) to take from the readings
    suspects: Ints
    uncertainty: Floats  # (suspects, suspects) F, with FᵀF the covariance of their gross errors
    disturbance: float  # the belief, from 0 to 1, that the grid has changed
    rough: bool  # the prediction was of little help


class Screen:
    def __init__(self, rows: Rows, test: DisturbanceTest) -> None:
        self._is_voltage, self._test = rows.is_voltage, test

    def __call__(
        self,
        prediction: Prediction,
        readings: Complexes,
        missing: Bools | None,
        last_errors: Floats,
        repeated_jumps: Floats,
        switched: bool,
    ) -> Screened:
        """`missing` are the parts to fill in. `repeated_jumps` were seen twice, and nothing refutes them."""
        innovation, variance, threshold = prediction.innovation, prediction.variance, TUNING.outlier_sigmas**2
        total, square, *evidence = _compare(prediction, last_errors)
        disturbance, lone = 1.0 if switched else self._test.belief(*evidence), 0.0
        if np.count_nonzero(repeated_jumps):
            # Seen a third time, such a jump is believed, however alone it is.
            lone = float(np.minimum(innovation * np.sign(repeated_jumps) - 1, np.abs(repeated_jumps)).max())
            disturbance = max(disturbance, min(lone - 1, 1.0))

        extra, widest = (square / threshold - 1) * total, total.item(total.argmax())
        rough = disturbance > 0 or max(widest, square.item(square.argmax())) > TUNING.rough_square
        if rough:
            size = self._size(np.square(innovation[0::2]) + np.square(innovation[1::2])) + 4 * lone * lone
            variance = variance + disturbance * disturbance * min(size, TUNING.largest_variance)
            # The two ends of an open line agree with each other, so neither is believed at first.
            reads_zero = np.clip(TUNING.zero_sigmas + 1 - np.abs(readings), 0, 1) * ~self._is_voltage
            doubt = max(disturbance, min(widest / TUNING.rough_square - 1, 1))
            extra = np.maximum(extra, reads_zero.repeat(2) * (TUNING.distrust_variance * doubt))
        least = None if missing is None else missing * (TUNING.distrust_variance * (variance.max() + widest))

        factorised = _factorise(prediction, variance)
        for remaining in range(TUNING.rough_rounds if rough else TUNING.rounds, -1, -1):
            if least is not None:
                extra = np.maximum(extra, least)
            suspects = (extra > TUNING.negligible_variance).nonzero()[0]
            gross_errors, root, square = _round(*factorised, extra, suspects, remaining > 0)
            if remaining:
                extra = square / threshold - 1
        return Screened(gross_errors, suspects, root, disturbance, rough)

    def _size(self, square: Floats) -> float:
        """How far the grid may have moved, squared. Wild readings must not make room for themselves."""
        voltages, currents = square[self._is_voltage & (square > 0)], square[~self._is_voltage]
        # Voltages cannot part far without currents that show it.
        shown = max(currents.max(initial=0), voltages.min() if len(voltages) > 1 else 0)
        return float(min(np.sort(square)[-2:][0], shown))


@kernel
def _compare(prediction: Prediction, last_errors: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Each innovation's variance, its square over that, and what `DisturbanceTest.belief` takes."""
    innovation, response = prediction.innovation, prediction.response
    total = prediction.variance.dot(np.square(response)) + np.square(prediction.turning.dot(response)) + 1
    square = np.square(innovation) / total
    repeated = np.minimum(innovation * last_errors, np.square(last_errors))
    return total, square, square[0::2] + square[1::2], np.maximum(repeated[0::2] + repeated[1::2], 0)


@kernel
def _factorise(prediction: Prediction, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """With this diagonal of P: the factor of M = I − factorᵀ factor, M e, and M's diagonal."""
    innovation, response = prediction.innovation, prediction.response
    # Woodbury's identity, for the diagonal and then for the outer product.
    factor = np.empty((len(variance) + 1, len(innovation)))
    kept = 1 / (1 + variance)
    np.multiply(response, np.sqrt(variance * kept)[:, None], out=factor[:-1])
    unexplained = prediction.turning * kept
    factor[-1] = unexplained.dot(response) / math.sqrt(1 + unexplained.dot(prediction.turning))
    return factor, innovation - factor.dot(innovation).dot(factor), 1 - np.einsum("ij,ij->j", factor, factor)


@kernel
def _round(
    factor: Floats, residual: Floats, precision: Floats, extra: Floats, suspects: Ints, studentise: bool
) -> tuple[Floats, Floats, Floats]:
    """The gross errors and their uncertainty for this d and, if asked, the studentised residuals squared."""
    gross_errors, square = np.zeros((2, len(residual)))
    variance = extra[suspects]
    columns = factor.take(suspects, axis=1).T
    block = columns.dot(-columns.T)
    block.ravel()[:: len(suspects) + 1] += 1 / variance + (1 + 1e-12)
    root = dtrtri(dpotrf(block, 1)[0], 1)[0] if len(suspects) else block
    whitened = root.dot(residual[suspects])
    gross_errors[suspects] = found = whitened.dot(root)
    if studentise:
        reach = root.dot(columns).dot(factor)
        square = np.square(residual + whitened.dot(reach))
        square /= np.maximum(precision - np.add.reduce(reach * reach), 1e-13)
        # The same ratio for the suspects, in a form that survives their huge variances.
        unexplained = np.maximum(variance - np.add.reduce(root * root), 1e-12 * variance)
        square[suspects] = (variance + 1) * found * found / unexplained
    return gross_errors, root, square
