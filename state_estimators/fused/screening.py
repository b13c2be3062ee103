"""Finding the readings of a frame that neither the other readings nor the prediction bear out.

The innovations e have covariance I + A P Aᵀ, with inverse M. A suspect reading gets extra variance d.
Its offset, the part of it that is taken as error, is then o = (M + 1/d)⁻¹ M e over the suspects alone,
so a round costs one small factorisation. A missing reading is a suspect of unlimited variance: its
offset fills it in with what the others imply.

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
from state_estimators.fused.rows import ZERO_SIGMAS, Rows
from state_estimators.fused.surprise import SurpriseTest
from state_estimators.protocol import Bools, Complexes, Floats, Ints

kernel = kernels_in("state_estimators.compiled.screening")

THRESHOLD = 2.5  # studentised residual at which a reading starts to lose weight
ROUNDS, ROUGH_ROUNDS = 1, 8
ROUGH_SQUARE = 900.0  # a surprise or an uncertainty, in variances, that calls for more rounds
ORDINARY_SQUARE = 6.0  # of a phasor: one in twenty is beyond this
REFUTING_WEIGHT = 8.0  # of a static residual, against the surprise that other readings confirm
NEGLIGIBLE_VARIANCE = 1e-3  # extra variance that makes no suspect
DISTRUST = 1e4  # a variance that leaves a reading no say
LARGEST_VARIANCE = 1e11


@dataclass(slots=True, eq=False)
class Prediction:
    innovation: Floats  # (parts,) e, zero where missing
    response: Floats  # (modes, parts) Aᵀ, with orthonormal rows
    variance: Floats  # (modes,) the diagonal of P
    turning: Floats  # (modes,) P also holds the outer product of this: the doubt about the area's angle
    redundancy: Floats  # (rows,)


@dataclass(slots=True, eq=False)
class Screened:
    offsets: Floats  # (parts,) to take from the readings
    suspects: Ints
    uncertainty: Floats  # (suspects, suspects) F, with FᵀF the covariance of their offsets
    event: float  # the belief, from 0 to 1, that the grid has changed
    rough: bool  # the prediction was of little help


class Screen:
    def __init__(self, rows: Rows, surprise: SurpriseTest) -> None:
        self._is_voltage = rows.is_voltage
        self._surprise = surprise

    def __call__(
        self,
        prediction: Prediction,
        readings: Complexes,
        missing: Bools | None,
        last_offsets: Floats,
        last_doubts: Floats,
    ) -> Screened:
        """`missing` are the parts to fill in. `last_doubts` are jumps seen twice that no reading refutes."""
        innovation, variance = prediction.innovation, prediction.variance
        square, extra, widest, largest = _compare(prediction)
        evidence = _evidence(prediction, square, last_offsets)
        event = 0.0 if evidence is None else self._surprise.belief(*evidence)
        lone = 0.0
        if np.count_nonzero(last_doubts):
            # Seen a third time, such a jump is believed, however alone it is.
            lone = float(np.minimum(innovation * np.sign(last_doubts) - 1, np.abs(last_doubts)).max())
            event = max(event, min(lone - 1, 1.0))

        rough = event > 0 or max(widest, largest) > ROUGH_SQUARE
        if rough:
            size = self._size(np.square(innovation[0::2]) + np.square(innovation[1::2])) + 4 * lone * lone
            variance = variance + event * event * min(size, LARGEST_VARIANCE)
            # The two ends of an open line agree with each other, so neither is believed at first.
            reads_zero = np.clip(ZERO_SIGMAS + 1 - np.abs(readings), 0, 1) * ~self._is_voltage
            doubt = max(event, min(widest / ROUGH_SQUARE - 1, 1))
            extra = np.maximum(extra, reads_zero.repeat(2) * (DISTRUST * doubt))
        least = None if missing is None else missing * (DISTRUST * (variance.max() + widest))

        factor, residual, precision = _factorise(prediction, variance)
        for remaining in range(ROUGH_ROUNDS if rough else ROUNDS, -1, -1):
            if least is not None:
                extra = np.maximum(extra, least)
            offsets, suspects, root, extra = _round(factor, residual, precision, extra, remaining > 0)
        return Screened(offsets, suspects, root, event, rough)

    def _size(self, square: Floats) -> float:
        """How far the grid may have moved, squared. Wild readings must not make room for themselves."""
        voltages, currents = square[self._is_voltage & (square > 0)], square[~self._is_voltage]
        # Voltages cannot part far without currents that show it.
        shown = max(currents.max(initial=0), voltages.min() if len(voltages) > 1 else 0)
        return float(min(np.sort(square)[-2:][0], shown))


@kernel
def _compare(prediction: Prediction) -> tuple[Floats, Floats, float, float]:
    """Each innovation's square over its variance, a first guess at d, and the largest variance and ratio."""
    response = prediction.response
    total = prediction.variance.dot(np.square(response)) + np.square(prediction.turning.dot(response)) + 1
    raw_square = np.square(prediction.innovation)
    square = raw_square / total
    return square, raw_square / THRESHOLD**2 - total, total.item(total.argmax()), square.item(square.argmax())


@kernel
def _evidence(
    prediction: Prediction, square: Floats, last_offsets: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """What `SurpriseTest.belief` takes, or None if too few phasors are out of the ordinary."""
    phasor_square = square[0::2] + square[1::2]
    if np.count_nonzero(phasor_square > ORDINARY_SQUARE) < 2:
        return None
    innovation, response, redundancy = prediction.innovation, prediction.response, prediction.redundancy
    repeated = np.minimum(innovation * last_offsets, np.square(last_offsets))
    # A lone outlier leaves its redundancy times itself in the static residual. A real change leaves none.
    residual = np.abs((innovation - response.dot(innovation).dot(response)).view(complex))
    confirmed = redundancy * phasor_square - REFUTING_WEIGHT * np.square(residual) / (redundancy + 1e-9)
    return phasor_square, np.maximum(repeated[0::2] + repeated[1::2], 0), np.maximum(confirmed, 0)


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
    factor: Floats, residual: Floats, precision: Floats, extra: Floats, judging: bool
) -> tuple[Floats, Ints, Floats, Floats]:
    """The offsets, suspects and uncertainty for this guess at d and, if `judging`, the next guess."""
    suspects = (extra > NEGLIGIBLE_VARIANCE).nonzero()[0]
    offsets = np.zeros(len(residual))
    if not len(suspects):
        if judging:
            extra = np.square(residual) / (THRESHOLD**2 * np.maximum(precision, 1e-13)) - 1
        return offsets, suspects, np.empty((0, 0)), extra
    variance = extra[suspects]
    columns = factor.take(suspects, axis=1).T
    block = columns.dot(-columns.T)
    block.ravel()[:: len(suspects) + 1] += 1 / variance + (1 + 1e-12)
    root = dtrtri(dpotrf(block, 1)[0], 1)[0]
    whitened = root.dot(residual[suspects])
    offsets[suspects] = found = whitened.dot(root)
    if judging:
        reach = root.dot(columns).dot(factor)
        square = np.square(residual + whitened.dot(reach))
        square /= np.maximum(precision - np.add.reduce(reach * reach), 1e-13)
        # The same ratio for the suspects, in a form that survives their huge variances.
        unexplained = np.maximum(variance - np.add.reduce(root * root), 1e-12 * variance)
        square[suspects] = (variance + 1) * found * found / unexplained
        extra = square / THRESHOLD**2 - 1
    return offsets, suspects, root, extra
