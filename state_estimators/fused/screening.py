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

from state_estimators.fused.rows import ZERO_SIGMAS, Rows
from state_estimators.fused.surprise import SurpriseTest
from state_estimators.protocol import Bools, Complexes, Floats, Ints

THRESHOLD = 2.5  # studentised residual at which a reading starts to lose weight
ROUNDS, ROUGH_ROUNDS = 1, 8
ROUGH_SQUARE = 900.0  # a surprise or an uncertainty, in variances, that calls for more rounds
ORDINARY_SQUARE = 6.0  # of a phasor: one in twenty is beyond this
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
        innovation, response, variance = prediction.innovation, prediction.response, prediction.variance
        response_square = np.square(response)
        total = variance.dot(response_square) + np.square(prediction.turning.dot(response)) + 1
        raw_square = np.square(innovation)
        square = raw_square / total
        event = self._event(prediction, square, last_offsets)
        lone = 0.0
        if np.count_nonzero(last_doubts):
            # Seen a third time, such a jump is believed, however alone it is.
            lone = float(np.minimum(innovation * np.sign(last_doubts) - 1, np.abs(last_doubts)).max())
            event = max(event, min(lone - 1, 1.0))
        extra = raw_square / THRESHOLD**2 - total

        widest = float(total[total.argmax()])
        rough = event > 0 or max(widest, square[square.argmax()]) > ROUGH_SQUARE
        if rough:
            size = self._size(raw_square[0::2] + raw_square[1::2]) + 4 * lone * lone
            variance = variance + event * event * min(size, LARGEST_VARIANCE)
            # The two ends of an open line agree with each other, so neither is believed at first.
            reads_zero = np.clip(ZERO_SIGMAS + 1 - np.abs(readings), 0, 1) * ~self._is_voltage
            doubt = max(event, min(widest / ROUGH_SQUARE - 1, 1))
            extra = np.maximum(extra, reads_zero.repeat(2) * (DISTRUST * doubt))
        least = None if missing is None else missing * (DISTRUST * (variance.max() + widest))

        # M = I − factorᵀ factor, by Woodbury's identity for the diagonal and then for the outer product.
        factor = np.empty((len(variance) + 1, len(innovation)))
        kept = 1 / (1 + variance)
        gain = variance * kept
        np.multiply(response, np.sqrt(gain)[:, None], out=factor[:-1])
        unexplained = prediction.turning * kept
        factor[-1] = last = unexplained.dot(response) / math.sqrt(1 + unexplained.dot(prediction.turning))
        precision = 1 - gain.dot(response_square) - last * last
        residual = innovation - factor.dot(innovation).dot(factor)
        rounds = ROUGH_ROUNDS if rough else ROUNDS
        return Screened(*_reweigh(factor, residual, precision, extra, least, rounds), event, bool(rough))

    def _size(self, square: Floats) -> float:
        """How far the grid may have moved, squared. Wild readings must not make room for themselves."""
        voltages, currents = square[self._is_voltage & (square > 0)], square[~self._is_voltage]
        # Voltages cannot part far without currents that show it.
        shown = max(currents.max(initial=0), voltages.min() if len(voltages) > 1 else 0)
        return float(min(np.sort(square)[-2:][0], shown))

    def _event(self, prediction: Prediction, square: Floats, last_offsets: Floats) -> float:
        phasor_square = square[0::2] + square[1::2]
        if np.count_nonzero(phasor_square > ORDINARY_SQUARE) < 2:
            return 0.0
        innovation, response, redundancy = prediction.innovation, prediction.response, prediction.redundancy
        repeated = np.minimum(innovation * last_offsets, np.square(last_offsets))
        # A lone outlier leaves its redundancy times itself in the static residual. A real change leaves none.
        residual = np.abs((innovation - response.dot(innovation).dot(response)).view(complex))
        confirmed = redundancy * phasor_square - 8 * np.square(residual) / (redundancy + 1e-9)
        repeated = np.maximum(repeated[0::2] + repeated[1::2], 0)
        return self._surprise.belief(phasor_square, repeated, np.maximum(confirmed, 0))


def _reweigh(
    factor: Floats, residual: Floats, precision: Floats, extra: Floats, least: Floats | None, rounds: int
) -> tuple[Floats, Ints, Floats]:
    """`residual` is M e, `precision` M's diagonal, `extra` the first guess at d and `least` its floor."""
    for remaining in range(rounds, -1, -1):
        if least is not None:
            extra = np.maximum(extra, least)
        suspects = (extra > 1e-3).nonzero()[0]
        if not len(suspects):
            root, found = np.empty((0, 0)), np.empty(0)
            if remaining:
                extra = np.square(residual) / (THRESHOLD**2 * np.maximum(precision, 1e-13)) - 1
            continue
        variance = extra[suspects]
        columns = factor.take(suspects, axis=1).T
        block = columns.dot(-columns.T)
        block.ravel()[:: len(suspects) + 1] += 1 / variance + (1 + 1e-12)
        root = dtrtri(dpotrf(block, 1)[0], 1)[0]
        whitened = root.dot(residual[suspects])
        found = whitened.dot(root)
        if remaining:
            reach = root.dot(columns).dot(factor)
            square = np.square(residual + whitened.dot(reach))
            square /= np.maximum(precision - np.add.reduce(reach * reach), 1e-13)
            # The same ratio for the suspects, in a form that survives their huge variances.
            unexplained = np.maximum(variance - np.add.reduce(root * root), 1e-12 * variance)
            square[suspects] = (variance + 1) * found * found / unexplained
            extra = square / THRESHOLD**2 - 1
    offsets = np.zeros(len(residual))
    offsets[suspects] = found
    return offsets, suspects, root
