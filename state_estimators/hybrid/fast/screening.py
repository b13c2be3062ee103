"""Which hard rows the others contradict, by their normalised residuals.

A row's score is the fall in chi-square if it were left out. Taps and clocks are rows too, so "this
PMU's clock has jumped" competes with "this channel is bad" on equal terms, and the better fit wins.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from state_estimators.hybrid.fast.linear_model import LEAST_REDUNDANCY, LinearModel
from state_estimators.hybrid.fast.solving import parts
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Complexes, Floats, Ints

_MEDIAN_SCORE = 2 * np.log(2)  # of chi-square with two degrees of freedom
_FEWEST_FOR_MEDIAN = 8
_MOST_AT_ONCE = 24
_LEFT_CRITICAL = 1e-4  # of a residual's variance: what remains is rounding
# Rows that explain a conflict equally well are told apart by these shares, added to their scores.
_FOR_CURRENT, _FOR_TAP, _FOR_JUMP, _FOR_REVERSAL, _FOR_ZERO = 0.04, 0.08, 0.1, 0.2, 0.5


def declared_error(rows: Rows, readings: Complexes) -> Floats:
    """(hard rows,) one deviation of what a row's own equipment may add."""
    plate = rows.nameplate
    shares = np.maximum(plate.transformer_share, P.least_class_share)
    error = np.full(rows.hard, P.held_class_share)
    least = np.where(rows.model.is_voltage, 1.0, P.light_load_share * rows.typical_current)
    error[rows.channels] = shares * np.maximum(np.abs(readings), least)
    error[rows.balances] = P.idle_bus_share * rows.typical_current
    return error


def material_error(rows: Rows, declared: Floats) -> Floats:
    """(hard rows,) below which leaving a row out is not worth a new factor."""
    material = P.material_sigmas * declared
    currents = material[: rows.balances.stop]
    is_current = np.r_[~rows.model.is_voltage, np.ones(len(rows.balanced), bool)]
    np.maximum(currents, is_current * P.material_current_share * rows.typical_current, out=currents)
    return material


def variance_factor(scores: Floats) -> float:
    """How many times too large most scores are. That is the weights' fault, and no one row's."""
    judged = scores[scores > 0]
    return max(1.0, float(np.median(judged)) / _MEDIAN_SCORE) if len(judged) >= _FEWEST_FOR_MEDIAN else 1.0


def left_out_errors(model: LinearModel, residual: Floats, residual_variance: Floats) -> Complexes:
    """How far each row is from what the others make of it."""
    variance = model.variance[: len(residual)]
    errors = residual * np.where(np.isfinite(variance), variance, 0) / residual_variance
    return errors.view(complex).ravel()


@dataclass(frozen=True, eq=False)
class Clues:
    """What tells rows apart that explain a conflict equally well."""

    jumps: Callable[[], Complexes]  # (hard rows,) how far each has moved since the last frame's fit
    readings: Complexes  # (channels,) in their buses' frames
    reads_zero: Bools


def preferences(rows: Rows, errors: Complexes, clues: Clues) -> Floats:
    preference = _FOR_JUMP * has_jumped(errors, clues.jumps())
    preference[rows.channels] += _FOR_REVERSAL * is_reversed(errors, clues.readings)
    preference[rows.channels] += ~rows.model.is_voltage * (_FOR_CURRENT + _FOR_ZERO * clues.reads_zero)
    preference[rows.taps.start :] += _FOR_TAP
    preference[rows.taps] = _FOR_TAP + _FOR_JUMP  # it moves in no other way
    return 1 + preference


def is_reversed(errors: Complexes, readings: Complexes) -> Bools:
    return np.abs(errors[: len(readings)] - 2 * readings) < np.abs(readings) / 4


def has_jumped(errors: Complexes, jumps: Complexes) -> Bools:
    return np.abs(jumps - errors) < np.abs(errors) / 2


def contradicted(
    rows: Rows, model: LinearModel, left: Complexes, gate: float, material: Floats, clues: Clues
) -> Ints:
    """The rows whose errors are both sure and material.

    One error smears over many residuals, so the worst row is taken out and the rest are judged again.
    That needs no new factor: with Ω the residuals' covariance, it is one step of Cholesky's method on Ω.
    """
    hard, residual, variance = rows.hard, parts(left).copy(), model.residual_variance.copy()
    transposed = model.jacobian.T
    found: list[int] = []
    taken_out: list[Floats] = []
    for _ in range(_MOST_AT_ONCE):
        scores = (residual**2 / variance).sum(axis=1)
        errors = left_out_errors(model, residual, variance)
        is_material = (scores > gate) & (np.abs(errors) > material)
        if not is_material.any():
            break
        row = int(np.argmax(scores * preferences(rows, errors, clues)))
        found += [row] * int(is_material[row])
        if is_material[row] and row >= rows.taps.start:
            break  # these enter the other rows' equations, which must be linearised anew
        for part in np.flatnonzero(np.isfinite(variance[row])):
            unit = np.zeros(model.weights.shape)
            unit[row, part] = 1
            column = -(model.jacobian @ model.factor.solve(transposed @ unit.ravel())).reshape(-1, 2)[:hard]
            column[row, part] += model.variance[row, part]
            for earlier in taken_out:
                column -= earlier * earlier[row, part]
            if column[row, part] > LEAST_REDUNDANCY * model.variance[row, part]:
                taken_out.append(column / np.sqrt(column[row, part]))
                residual -= column * residual[row, part] / column[row, part]
                variance -= taken_out[-1] ** 2
        variance[variance < _LEFT_CRITICAL * model.residual_variance] = np.inf
        variance[row] = np.inf
    return np.array(found, np.int64)
