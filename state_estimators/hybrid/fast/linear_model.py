"""The fast loop's rows linearised, weighted and factored: all that stays the same from frame to frame."""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from grid_math.least_squares import GainMatrix
from grid_math.sparse_factor import SparseFactor
from state_estimators.hybrid.model.equations import Circuit, Equations, taps_at
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.soft_rows import robust_share
from state_estimators.hybrid.model.state import State
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt
from state_estimators.protocol import Bools, Complexes, Floats, Ints

LEAST_REDUNDANCY = 1e-6  # below it a row is critical, and its residual is rounding


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Row arrays run over `equations.chosen`, with one column for each part."""

    equations: Equations
    circuit: Circuit
    learnt: Learnt
    state: State  # where it was linearised
    admittance: Complexes  # (branches, 2, 2) there
    used: Bools  # (hard rows,)
    variance: Floats  # a soft row's is widened by its robust share
    finest: Floats  # the least variance that the arithmetic bears
    share: Floats  # (soft rows, 2) that robust share
    weights: Floats  # zero for a row that is not used
    has_soft_rows: bool  # with any weight
    jacobian: sp.csr_array
    factor: SparseFactor  # good until the next linearisation only

    state_variance: Floats  # (variables,)
    leeway: Floats  # (variables,) how far each may move with no need to iterate or linearise anew
    fitted_variance: Floats
    residual_variance: Floats  # (hard rows, 2) infinite where a row cannot be judged
    by_border: Floats  # (variables, border variables) columns of the covariance


class Lineariser:
    """Keeps what depends on the choice of rows alone: their patterns, and the factor's ordering."""

    def __init__(self, rows: Rows, border_variables: Ints) -> None:
        self._rows, self._border_variables = rows, border_variables
        self.equations = Equations(rows, np.empty(0, np.int64))
        self._gain: GainMatrix | None = None
        self._reference: tuple[Learnt, Floats] | None = None

    def choose(self, wanted: Bools) -> None:
        """Spare rows stay in with no weight, unless there are many: a new choice needs a new ordering."""
        soft, held = np.flatnonzero(wanted), self.equations.chosen[self._rows.hard :]
        if wanted[held].sum() < len(soft):
            soft = np.union1d(soft, held)
        elif len(held) <= 2 * len(soft) + self._rows.hard // 4:
            return
        self.equations, self._gain, self._reference = Equations(self._rows, soft), None, None

    def linearise(
        self,
        state: State,
        circuit: Circuit,
        learnt: Learnt,
        used: Bools,
        seen: Bools,
        variance: Floats,
        soft_residual: Complexes,
    ) -> LinearModel:
        """`variance` is the rows' own, to which the fixed errors are added here."""
        rows, hard = self._rows, self._rows.hard
        jacobian = self.equations.by_state(state, circuit)
        finest = P.finest_pu**2 * _squared(jacobian, jacobian.data, np.ones(rows.variables))
        variance = np.maximum(variance + self._from_errors(state, circuit, learnt), finest)
        if not learnt.points:
            variance[rows.taps.start : hard, 0] = np.maximum(
                variance[rows.taps.start : hard, 0], rows.held_variance(variance)
            )
        share = robust_share(soft_residual.view(float).reshape(-1, 2) / np.sqrt(variance[hard:]))
        variance[hard:] /= share
        weights = 1 / variance
        weights[:hard][~used] = 0

        self._gain = self._gain or GainMatrix(jacobian)
        factor = self._gain.factor(jacobian, weights.ravel(), P.anchor_weight)
        state_variance, fitted = self._gain.variances()
        fitted = fitted.reshape(-1, 2)
        redundancy = np.where(weights > 0, 1 - fitted * weights, 0)[:hard]
        judged = redundancy > LEAST_REDUNDANCY
        return LinearModel(
            self.equations,
            circuit,
            learnt,
            state,
            circuit.admittance(taps_at(rows, state)),
            used,
            variance,
            finest,
            share,
            weights,
            bool(weights[hard:].any()),
            jacobian,
            factor,
            state_variance,
            _leeway(state_variance, seen),
            fitted,
            np.where(judged, variance[:hard] * np.maximum(redundancy, LEAST_REDUNDANCY), np.inf),
            factor.inverse_columns(self._border_variables),
        )

    def _from_errors(self, state: State, circuit: Circuit, learnt: Learnt) -> Floats:
        """What the fixed errors can add to each row between the newest operating point and this state."""
        by_errors = self.equations.by_errors(state, circuit)
        if self._reference is None or self._reference[0] is not learnt:
            self._reference = learnt, self._at_reference(learnt, by_errors)
        return _squared(by_errors, by_errors.data - self._reference[1], learnt.error_variance)

    def _at_reference(self, learnt: Learnt, like: sp.csr_array) -> Floats:
        """The derivatives by the errors there; zero for a hard row that the point lacks."""
        if not learnt.points:
            return np.zeros(like.nnz)
        point, chosen = learnt.points[-1], self.equations.chosen
        there = self.equations.by_errors(point.state, Circuit.of(self._rows, learnt.errors, point.conducting))
        is_held = np.isfinite(point.variance[chosen, 0]) | (chosen >= self._rows.hard)
        derivatives: Floats = there.data * np.repeat(np.repeat(is_held, 2), np.diff(there.indptr))
        return derivatives


def _leeway(state_variance: Floats, seen: Bools) -> Floats:
    """Phasor rows are linear, so noise needs no iteration. Nor does a voltage that nothing determines."""
    leeway, std = np.zeros(len(state_variance)), np.sqrt(state_variance[: 2 * len(seen) : 2])
    of_noise = seen * np.minimum(P.leeway_sigmas * std, 2 * P.linear_range_pu)
    leeway[: 2 * len(seen)] = np.repeat(np.where(std > P.unobservable_pu, np.inf, of_noise), 2)
    return leeway


def _squared(pattern: sp.csr_array, values: Floats, variance: Floats) -> Floats:
    """(rows, 2) the variance that independent variables give, through a Jacobian with these values."""
    squares = copy(pattern)
    squares.data = values**2
    summed: Floats = (squares @ variance).reshape(-1, 2)
    return summed
