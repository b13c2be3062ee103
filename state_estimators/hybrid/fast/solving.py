"""A frame's arithmetic: readings in, residuals, and one solve with the factor at hand."""

import numpy as np

from state_estimators.hybrid.fast.linear_model import LinearModel
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import kernel
from state_estimators.protocol import Bools, Complexes, Floats


def parts(values: Complexes) -> Floats:
    return values.view(float).reshape(-1, 2)


@kernel
def take_readings(
    rows: Rows, phasors: Complexes, gains: Complexes, muted: Bools, dead: Bools, aside: Bools
) -> tuple[Complexes, Bools, Bools]:
    """Readings over their gains, or zero; the hard rows with something to say; and those not aside."""
    present = np.ones(rows.hard, bool)
    present[rows.channels] = np.isfinite(phasors) & ~muted
    present[rows.balances] = ~dead[rows.balanced]
    return np.where(present[rows.channels], phasors, 0) / gains, present, present & ~aside


@kernel
def residuals(
    rows: Rows, target: Complexes, values: Complexes, voltage: Complexes, readings: Complexes, present: Bools
) -> tuple[Complexes, Complexes]:
    """Of every chosen row, zero where a reading is missing; and the readings in their buses' frames."""
    residual, turn_back = target - values, voltage.conj() / np.abs(voltage)
    aligned = np.where(
        present[rows.channels], readings * turn_back[rows.channel_column], -residual[rows.channels]
    )
    residual[rows.channels] += aligned
    return residual, aligned


def solved(model: LinearModel, residual: Complexes) -> Floats:
    """The step that the first rows ask for: as many as there are residuals."""
    return model.factor.solve(_pull(model, residual))


@kernel
def _pull(model: LinearModel, residual: Complexes) -> Floats:
    """Jᵀ W r."""
    weighted = np.zeros_like(model.weights)
    weighted[: len(residual)] = parts(residual) * model.weights[: len(residual)]
    return model.jacobian.T @ weighted.ravel()


@kernel
def left_by(model: LinearModel, residual: Complexes, step: Floats) -> Complexes:
    """r - J step, of the first rows likewise."""
    return residual - (model.jacobian @ step).view(complex)[: len(residual)]


@kernel
def step_size(step: Floats, leeway: Floats) -> float:
    return float((np.abs(step) - leeway).max(initial=0))


@kernel
def top_score(left: Complexes, variance: Floats) -> float:
    """The largest chi-square of a row."""
    return float((parts(left) ** 2 / variance).sum(axis=1).max(initial=0))
