"""Which hard rows the others contradict, by their normalised residuals.

A row's score is the fall in chi-square if it were left out. Taps and clocks are rows too, so "this
PMU's clock has jumped" competes with "this channel is bad" on equal terms, and the better fit wins.
"""

import numpy as np

from state_estimators.hybrid.linear_model import LinearModel
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.rows import Rows
from state_estimators.protocol import Bools, Complexes, Floats, Ints

_MEDIAN_SCORE = 2 * np.log(2)  # of chi-square with two degrees of freedom
_FEWEST_FOR_MEDIAN = 8
# Rows that explain a conflict equally well are told apart by these shares, added to their scores.
_FOR_CURRENT, _FOR_TAP, _FOR_JUMP, _FOR_ZERO = 0.04, 0.08, 0.1, 0.5


def parts(values: Complexes) -> Floats:
    return values.view(float).reshape(-1, 2)


def declared_error(rows: Rows, readings: Complexes) -> Floats:
    """(hard rows,) one deviation of what a row's own equipment may add."""
    plate = rows.nameplate
    shares = np.maximum(plate.transformer_share, P.least_class_share)
    error = np.full(rows.hard, P.held_class_share)
    least = np.where(rows.model.is_voltage, 1.0, P.light_load_share * rows.typical_current)
    error[rows.channels] = shares * np.maximum(np.abs(readings), least)
    error[rows.balances] = P.idle_bus_share * rows.typical_current
    return error


def misfit_scale(scores: Floats) -> float:
    """How many times too large most scores are. That is the weights' fault, and no one row's."""
    judged = scores[scores > 0]
    return max(1.0, float(np.median(judged)) / _MEDIAN_SCORE) if len(judged) >= _FEWEST_FOR_MEDIAN else 1.0


def left_out_errors(model: LinearModel, residual: Floats, residual_variance: Floats) -> Complexes:
    """How far each row is from what the others make of it."""
    variance = model.variance[: len(residual)]
    errors = residual * np.where(np.isfinite(variance), variance, 0) / residual_variance
    return errors.view(complex).ravel()


def preferences(rows: Rows, errors: Complexes, jumps: Complexes, reads_zero: Bools) -> Floats:
    """`jumps` is how far each row has moved since the last frame's fit."""
    preference = _FOR_JUMP * has_jumped(errors, jumps)
    preference[rows.channels] += ~rows.model.is_voltage * (_FOR_CURRENT + _FOR_ZERO * reads_zero)
    preference[rows.taps.start :] += _FOR_TAP
    return 1 + preference


def has_jumped(errors: Complexes, jumps: Complexes) -> Bools:
    return np.abs(jumps - errors) < np.abs(errors) / 2


def worst_rows(model: LinearModel, scores: Floats, is_suspect: Bools, is_material: Bools) -> Ints:
    """The suspects that outscore every row with which they share a variable: one error smears over many."""
    jacobian, suspects = model.jacobian, np.flatnonzero(is_suspect)
    claimed = np.zeros(jacobian.shape[1], bool)
    worst: list[int] = []
    for row in suspects[np.argsort(-scores[suspects], kind="stable")]:
        if worst and scores[row] < scores[worst[0]] / 4:
            break
        variables = jacobian.indices[jacobian.indptr[2 * row] : jacobian.indptr[2 * row + 1]]
        if is_material[row] and not claimed[variables].any():
            worst.append(row)
        claimed[variables] = True
    return np.array(worst, np.int64)
