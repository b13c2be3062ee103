"""Which readings disagree with the rest, and what the rest say of the state.

A robust fit shows the gross errors as large residuals, but not one at a meter of high leverage, which
the fit follows. So each reading is also compared with what all the trusted others predict for it.
With weight w and f = hG⁻¹hᵀ, that prediction is off by r/(1 − wf) and has the variance f/(1 − wf).

A doubted reading is not removed. Its sigma grows to the size of its error, so the state stays
observable, and is as uncertain as that error wherever nothing else holds it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import scipy.sparse as sp

from grid_math.sparse_gain import GainFactor, SparseGain
from state_estimators.protocol import Bools, Floats, Ints
from state_estimators.scada.model import Problem, Reading
from state_estimators.scada.objective import DEFAULT_WIDTH, LEAST_SQUARES
from state_estimators.scada.trust_region import Fit, minimise

FALSE_ALARM = 0.01  # the chance that a snapshot with only Gaussian noise has any suspect
MOST_SEARCHED_FOR_RIVALS = 1000  # the worst suspects; each costs a solve
_CRITICAL = 1e-8  # of 1 − wf, below which nothing checks a reading
_MAX_ROUNDS = 25
RIVAL_MARGIN = 6.0  # in χ²: an explanation at least a twentieth as likely as the best
_FEWEST_TO_JUDGE_NOISE = 20  # degrees of freedom
_PRIOR = 1e-2  # inverse variance of every state, where the gain is singular without
_EASED = 0.03  # of the usual sigma; it adds a thousandth to the variances
_BLOCK = 32


def threshold(readings: int) -> float:
    return NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * readings))


@dataclass(frozen=True, eq=False)
class Screening:
    """A least-squares fit in which the doubted readings count for little. Errors are in sigmas."""

    state: Floats
    jacobian: sp.csr_array
    factor: GainFactor
    doubt: Floats  # the error allowed for; 0 for a trusted reading
    weights: Floats
    residuals: Floats
    error: Floats  # the reading minus what the others predict
    score: Floats  # the size of that error over its own deviation
    critical: Bools
    noise: float  # the scatter of the trusted readings, if clearly more than their sigmas; else 1

    @property
    def limit(self) -> float:
        """The score that makes a suspect."""
        return threshold(len(self.score)) * self.noise

    @property
    def smallest_seen(self) -> Floats:
        """The error that would just make each reading a suspect."""
        fitted = self.factor.fitted_variance
        return self.limit * np.sqrt(1 + fitted / np.maximum(1 - self.weights * fitted, 1e-16))

    def spread(self, rows: Ints) -> Floats:
        """G⁻¹Hᵀ for these rows: (states, rows)."""
        return self.factor.solve(self.jacobian[rows].toarray().T)


def eased(problem: Problem) -> Problem:
    """The problem to screen. Rounding would swamp the little that checks an exact zero injection."""
    powers = problem.model.reading == Reading.POWER
    zeros = powers & (problem.value == 0)
    if not zeros.any() or zeros.sum() == powers.sum():
        return problem
    floor = _EASED * np.median(problem.sigma[powers & ~zeros])
    return replace(problem, sigma=np.maximum(problem.sigma, floor * zeros))


def screen(problem: Problem, fit: Fit, excused: Floats | None = None) -> tuple[Screening, dict[int, Ints]]:
    """The fit without the suspects, and for each suspect the readings that could be wrong in its place.

    `excused` holds errors that are already put down to the model. Those readings stay doubted.
    """
    limit = threshold(len(problem.value))
    excused = np.zeros(len(problem.value)) if excused is None else excused
    state, residuals = fit.state, problem.residuals(fit.state)
    if excused.any() or (fit.width > 2 * DEFAULT_WIDTH and np.abs(residuals).max() > limit):
        state = minimise(_widened(problem, excused), state, DEFAULT_WIDTH).state
        residuals = problem.residuals(state)
    size = np.abs(residuals)
    doubt = np.maximum(excused, size * (size > limit * max(1, np.median(size) / 0.6745)))
    if doubt.any():
        state = minimise(_widened(problem, doubt), state, LEAST_SQUARES).state

    linear = _Linearised(problem, state, held=excused > 0)
    found = linear.settle(doubt)
    rivals = dict(_rivals(found, linear.held))
    if rivals:
        # The fit may have followed one bad reading and blamed its neighbours. Start those afresh.
        doubt = found.doubt.copy()
        doubt[list(rivals)] = 0
        found = linear.settle(doubt)
        rivals = dict(_rivals(found, linear.held))
    return found, rivals


def deviations(problem: Problem, state: Floats, found: Screening, rivals: dict[int, Ints]) -> Floats:
    """The root mean square error to expect in each part of an estimated state.

    The error of the screened fit is independent of the residuals, and so of how far any other estimate
    lies from it. The two add as squares, which covers both the pull of bad data on that estimate and
    its loss of efficiency. Where a rival may be the bad reading, the state that would follow counts too.
    """
    variance = np.zeros(len(state))
    for suspect, rows in rivals.items():
        rows = rows[:_BLOCK]
        spread = found.spread(rows)
        moves = spread * (found.error[suspect] / (found.jacobian[[suspect]] @ spread))
        variance[problem.free] = np.maximum(variance[problem.free], (moves**2).max(axis=1))
    variance[problem.free] += found.noise**2 * found.factor.variance
    return np.sqrt(variance + (state - found.state) ** 2)


def _widened(problem: Problem, doubt: Floats) -> Problem:
    return replace(problem, sigma=problem.sigma * np.hypot(1, doubt))


class _Linearised:
    def __init__(self, problem: Problem, state: Floats, held: Bools) -> None:
        self._problem, self._state, self.held = problem, state, held
        self._jacobian, self._residuals = problem.jacobian(state), problem.residuals(state)
        self._gain = SparseGain(self._jacobian)

    def settle(self, doubt: Floats) -> Screening:
        """Doubt the worst reading of each neighbourhood and clear the innocent, until none changes."""
        may_return = ~self.held  # only once, or two readings that contradict each other would take turns
        for _ in range(_MAX_ROUNDS):
            found = self._fit(doubt)
            accused = self._locally_worst(found.score * ((doubt == 0) & (found.score > found.limit)))
            cleared = (doubt > 0) & (found.score <= found.limit) & may_return
            if not accused.any() and not cleared.any():
                break
            may_return &= ~cleared
            doubt = np.where(accused, np.abs(found.error), doubt * ~cleared)
        return found

    def _fit(self, doubt: Floats) -> Screening:
        weights = 1 / (1 + doubt**2)
        factor = self._factorise(weights)
        step = factor.solve(self._jacobian.T @ (weights * self._residuals))
        residuals = self._residuals - self._jacobian @ step
        fitted = factor.fitted_variance
        spare = 1 - weights * fitted
        # f is a small sum of large terms beside a stiff line, and good only to their rounding.
        terms = weights * (abs(self._jacobian) @ np.sqrt(np.abs(factor.variance))) ** 2
        critical = spare < _CRITICAL + 1e-15 * terms
        spare[critical] = np.inf
        error = residuals / spare
        score = np.abs(error) / np.sqrt(1 + fitted / spare)

        checked = (doubt == 0) & ~critical
        freedom, noise = spare[checked].sum(), 1.0
        if freedom >= _FEWEST_TO_JUDGE_NOISE:
            scatter = float(np.median(score[checked])) / 0.6745
            noise = scatter if scatter > 1.05 + 4 / np.sqrt(freedom) else 1.0
        state = self._problem.moved(self._state, step)
        return Screening(
            state, self._jacobian, factor, doubt, weights, residuals, error, score, critical, noise
        )

    def _factorise(self, weights: Floats) -> GainFactor:
        with suppress(np.linalg.LinAlgError):
            factor = self._gain.factorise(weights, np.zeros(self._gain.size))
            if np.isfinite(factor.variance).all() and not factor.has_ridge:
                return factor
        return self._gain.factorise(weights, np.full(self._gain.size, _PRIOR))

    def _locally_worst(self, score: Floats) -> Bools:
        """The rows with a score that no row beats among those that share a state with them."""
        rows = np.flatnonzero(score)
        rows = rows[np.argsort(score[rows])]
        rank, column = self._jacobian[rows].tocoo().coords
        best = np.zeros(self._gain.size, np.int64)
        np.maximum.at(best, column, rank)
        worst = np.zeros(len(score), bool)
        worst[np.delete(rows, rank[best[column] > rank])] = True
        return worst


def _rivals(found: Screening, held: Bools) -> Iterator[tuple[int, Ints]]:
    """Suspects that would be cleared, at little cost in χ², if some trusted reading were dropped."""
    suspects = np.flatnonzero((found.doubt > 0) & ~held)
    suspects = suspects[np.argsort(-found.score[suspects])][:MOST_SEARCHED_FOR_RIVALS]
    trusted = found.doubt == 0
    spare = np.maximum(1 - found.factor.fitted_variance, _CRITICAL)
    for start in range(0, len(suspects), _BLOCK):
        block = suspects[start : start + _BLOCK]
        for suspect, shared in zip(block.tolist(), (found.jacobian @ found.spread(block)).T, strict=True):
            # Dropping row j adds shared²/spare to the variance of the suspect's prediction.
            added = shared**2 / spare
            rows = np.flatnonzero(trusted & (added > 0.1) & (np.abs(shared) > 1e-5))
            error = found.residuals[suspect] + shared[rows] * found.residuals[rows] / spare[rows]
            variance = 1 + shared[suspect] + added[rows]
            change = error**2 / variance - found.residuals[rows] ** 2 / spare[rows]
            # A reading that only the suspect checks takes all the blame in its stead.
            likely = (change < RIVAL_MARGIN * found.noise**2) | found.critical[rows] & (added[rows] > 1)
            if likely.any():
                yield suspect, rows[likely][np.argsort(change[likely])]
