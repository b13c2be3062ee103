"""Joining the neighbours' estimates of the shared buses to the area's own.

A neighbour's estimate comes from its own PMUs alone, so its error is independent of this area's, and
it enters as one more measurement of the shared buses. The result goes out and is never filtered.

A neighbour that differs by more than both covariances allow is *strained*: it loses weight smoothly,
and the variance grows by what was at stake. It is *contradicted*, and has no weight at all, once the
difference is also more than the declared accuracy of the instruments explains.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from grid_math.compiled import kernels_in
from state_estimators.fused.boundary import BoundaryEstimate
from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Complexes, Floats

kernel = kernels_in("state_estimators.compiled.fusion")


@dataclass(slots=True, eq=False)
class Fusion:
    voltage: Complexes
    covariance: Floats
    weights: list[float]  # of each neighbour: 1 if it agrees, 0 if it is contradicted


def fuse(own: BoundaryEstimate, others: list[BoundaryEstimate], coordinates: Coordinates) -> Fusion:
    shift, covariance, square = _join(own, others)
    # No neighbour's χ² exceeds that of all together, so on most frames this one test clears them all.
    weights = [
        1.0 if square <= _strained_square(other) else _weight(own, other, coordinates) for other in others
    ]
    if min(weights, default=1) < 1:
        kept = [(other, weight) for other, weight in zip(others, weights, strict=True) if weight]
        shift, covariance, _ = _join(own, [_widen(own, other, weight) for other, weight in kept])
        at_stake = _join(own, [other for other, _ in kept])[0] - shift
        covariance = covariance + np.outer(at_stake, at_stake)
    return Fusion((own.state + shift).view(complex), covariance, weights)


def whiten(own: BoundaryEstimate, others: list[BoundaryEstimate], directions: Floats) -> Floats | None:
    """The shared parts of each row of `directions`, then the differences of the estimates, all times L⁻ᵀ.

    LLᵀ is the covariance of the differences. None if there is no such L.
    """
    if not others:
        return None
    parts = np.concatenate([other.parts for other in others])
    total = own.covariance.take(parts, axis=0).take(parts, axis=1)
    start = 0
    for other in others:
        block = total[start : start + len(other.parts), start : start + len(other.parts)]
        block += other.covariance
        start += len(block)
    rows = np.empty((len(directions) + 1, start), order="F")
    rows[:-1] = directions.take(parts, axis=1)
    rows[-1] = np.concatenate([other.state for other in others]) - own.state[parts]
    # Rounding in the vague directions must not pass for knowledge in the sharp ones.
    total.ravel()[:: start + 1] *= 1 + 1e-13
    root, failed = dpotrf(total.T, lower=1, clean=0, overwrite_a=1)
    return None if failed else dtrsm(1.0, root, rows, side=1, lower=1, trans_a=1, overwrite_b=1)


@kernel
def _join(own: BoundaryEstimate, others: list[BoundaryEstimate]) -> tuple[Floats, Floats, float]:
    """The Kalman update: the change of the state, its new covariance, and the χ² of the differences."""
    whitened = whiten(own, others, own.covariance)
    if whitened is None:
        return np.zeros(len(own.state)), own.covariance, np.inf
    products = whitened.dot(whitened.T)
    return products[-1, :-1], own.covariance - products[:-1, :-1], products.item(-1)


def _square(own: BoundaryEstimate, other: BoundaryEstimate) -> float:
    whitened = whiten(own, [other], own.covariance[:0])
    return np.inf if whitened is None else float(np.vdot(whitened, whitened))


def _strained_square(other: BoundaryEstimate) -> float:
    return TUNING.strained_square + 2 * len(other.parts)


def _weight(own: BoundaryEstimate, other: BoundaryEstimate, coordinates: Coordinates) -> float:
    excess = _square(own, other) / _strained_square(other)
    if excess <= 1:
        return 1.0
    leeway = TUNING.neighbour_leeway_pu**2 * np.eye(len(own.state))
    tolerant = replace(own, covariance=own.covariance + coordinates.frame_covariance + leeway)
    contradiction = min(
        excess / TUNING.contradicted_factor, _square(tolerant, other) / TUNING.instrument_square
    )
    return min(max(2 * (1 - contradiction), 0.0), 1.0) / excess


def _widen(own: BoundaryEstimate, other: BoundaryEstimate, weight: float) -> BoundaryEstimate:
    """Vaguer along the difference alone, so that the pull on the area's estimate falls to `weight`."""
    difference = other.state - own.state[other.parts]
    doubt = (1 / weight - 1) / max(_square(own, other), 1) * np.outer(difference, difference)
    return replace(other, covariance=other.covariance + doubt)
