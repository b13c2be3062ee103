"""The minimum of ½(x − x₀)ᵀB(x − x₀) inside a box, by ADMM.

The box is Cx ≤ c with C = [I; −I]. With q = −Bx₀, slack τ and scaled multiplier u, a round is

    x = −(B + ρCᵀC)⁻¹ [q + ρCᵀ(τ + u − c)],   τ = max(0, c − Cx − u),   u = u + Cx + τ − c

ADMM learns early which bounds hold and then gains digits slowly. So every few rounds those bounds are
taken as equalities, which is a small linear system, and the result is returned if it meets the
optimality conditions. The bounds that held in the frame before are tried before any round is run.
"""

from functools import cached_property

import numpy as np

from grid_math.hermitian import Cholesky, inverse, plus_diagonal
from state_estimators.protocol import Floats

_TOLERANCE = 1e-10  # per unit
_ROUNDS_BETWEEN_POLISHES = 25
_MOST_POLISHES = 80


class Curvature:
    """B, with the factorisations that every problem of this B shares."""

    def __init__(self, hessian: Floats) -> None:
        self.hessian = hessian

    @cached_property
    def covariance(self) -> Floats:
        return inverse(self.hessian)

    @cached_property
    def penalty(self) -> Floats:
        """ρ for each variable: between its stiffness when the others are free and when they are held."""
        return np.sqrt(self.hessian.diagonal() / self.covariance.diagonal()) / 2

    @cached_property
    def penalised(self) -> Cholesky:
        return Cholesky(plus_diagonal(self.hessian, 2 * self.penalty))


class BoxSolver:
    """Solves one problem after another in the same box, each warm from the last.

    `polish_steps` is how often a guess at the bounds that hold is mended; 0 leaves plain ADMM.
    """

    def __init__(self, low: Floats, high: Floats, polish_steps: int = 12) -> None:
        self._low, self._high = low, high
        self._polish_steps = polish_steps
        self._force = np.zeros(len(low))  # the multipliers: positive at a high bound, negative at a low one
        self.rounds = 0  # of the last problem

    def solve(self, curvature: Curvature, free_minimum: Floats) -> Floats:
        self.rounds = 0
        if ((free_minimum >= self._low) & (free_minimum <= self._high)).all():
            return free_minimum
        polished = self._polish(curvature, free_minimum, self._force)
        return self._clip(self._iterate(curvature, free_minimum) if polished is None else polished)

    def _clip(self, point: Floats) -> Floats:
        return np.minimum(np.maximum(point, self._low), self._high)

    def _iterate(self, curvature: Curvature, free_minimum: Floats) -> Floats:
        # In terms of the step from x₀, so q = 0. Row 0 holds the high bounds and row 1 the low ones.
        rho, signs = curvature.penalty, np.array([[1.0], [-1.0]])
        c = np.minimum([self._high - free_minimum, free_minimum - self._low], 1e9)
        u = np.maximum(signs * self._force, 0) / rho
        x = self._clip(free_minimum - curvature.covariance @ self._force) - free_minimum
        taken = signs * x  # c − τ, which unlike τ stays small when a bound is far away
        for _ in range(_MOST_POLISHES):
            for _ in range(_ROUNDS_BETWEEN_POLISHES):
                target, before = taken - u, taken
                x = curvature.penalised.solve(rho * (target[0] - target[1]))
                reach = signs * x + u
                taken = np.minimum(c, reach)
                u = reach - taken
            self.rounds += _ROUNDS_BETWEEN_POLISHES
            self._force = rho * (u[0] - u[1])
            polished = self._polish(curvature, free_minimum, self._force)
            if polished is not None:
                return polished
            if max(np.abs(signs * x - taken).max(), np.abs(taken - before).max()) < _TOLERANCE:
                break
        return free_minimum + x

    def _polish(self, curvature: Curvature, free_minimum: Floats, force: Floats) -> Floats | None:
        """The exact minimum, if the bounds that `force` presses on lead to it in a few steps."""
        at_high, at_low = force > 0, force < 0
        for _ in range(self._polish_steps):
            held = (at_high | at_low).nonzero()[0]
            force, point = np.zeros(len(free_minimum)), free_minimum
            if len(held):
                rows = curvature.covariance[held]
                excess = (free_minimum - np.where(at_high, self._high, self._low))[held]
                force[held] = pressure = Cholesky(rows[:, held]).solve(excess)
                point = free_minimum - pressure @ rows
            next_high = np.where(at_high, force >= 0, point > self._high + _TOLERANCE)
            next_low = np.where(at_low, force <= 0, point < self._low - _TOLERANCE)
            if next_high.tobytes() == at_high.tobytes() and next_low.tobytes() == at_low.tobytes():
                self._force = force
                return point
            at_high, at_low = next_high, next_low
        return None
