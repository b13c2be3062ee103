"""Levenberg-Marquardt steps in a trust region, after Hassaine et al.

A step solves (HᵀWH + μI)s = −∇J in the variables V and θ/2π, with the damping μ that keeps it inside
the radius δ. Three things are added to the paper's method. None moves the minimum.

- W starts as ρ′(r)/r and slides to the paper's ρ″(r) while full steps gain more than they promise.
  At a flat start residuals are hundreds of sigmas, where ρ″ is next to zero and the quadratic model
  holds only for tiny steps; the parabola with ρ′(r)/r lies above ρ everywhere.
- A poor step gets one second-order correction before it is judged. A nearly exact reading, such as a
  zero injection, makes a narrow curved valley that every straight step leaves.
- Once a step has failed, the second derivatives of the readings join HᵀWH wherever the sum stays
  positive definite. If a wrong model cannot carry the measured power, the minimum lies at the limit
  of transfer. There H is singular, and they are all the curvature there is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from grid_math.least_squares import GainMatrix
from state_estimators.protocol import Floats
from state_estimators.scada.model import Problem
from state_estimators.scada.objective import Tuning, cost, curvature, pull, width_for

FIRST_RADIUS = 0.05
GRADIENT_TOLERANCE = 1e-3
MAX_ITERATIONS = 300
# Beside a very stiff line, rounding alone keeps the gradient above its tolerance. The search also ends
# when the full step would gain less than this, which makes it a thousandth of a deviation or less.
_NEGLIGIBLE_GAIN = 1e-6
_SMALLEST_RADIUS = 1e-14
_WIDTH_SETTLED = 0.02  # a rule for λ is followed until it asks for a smaller change than this

Solver = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Fit:
    state: Floats
    residuals: Floats  # in sigmas
    width: float  # λ
    iterations: int  # steps tried, the rejected ones too
    converged: bool


class _Quadratic:
    """The model of J around one state. Its Jacobian is in the scaled variables."""

    def __init__(
        self,
        jacobian: sp.csr_array,
        residuals: Floats,
        width: float,
        caution: float,
        second: sp.csr_array | None,
        gain: GainMatrix,
    ) -> None:
        self.jacobian = jacobian
        pulls, exact = pull(residuals, width), curvature(residuals, width)
        safe = np.divide(pulls, residuals, out=np.ones(len(pulls)), where=residuals != 0)
        self.weights = exact + caution * (safe - exact)
        self.descent = jacobian.T @ pulls
        # The floor keeps a pivot where a state has no slope yet, or where rounding would eat it.
        floor = 1e-15 * (self.weights @ jacobian.power(2)) + 1e-9
        self._factor = gain.factor(jacobian, self.weights, floor)
        self._hessian, self._second, self._damping = self._factor.upper.data, None, 0.0
        if second is not None:
            self._include(second)
        self.full_step = self._factor.solve(self.descent)

    def _include(self, second: sp.csr_array) -> None:
        """Add the readings' second derivatives, if the sum stays positive definite."""
        exact = self._hessian + second[self._factor.upper.tocoo().coords]
        try:
            self._factor.update(exact)
            self._factor.selected_inverse()
            self._hessian, self._second = exact, second
        except np.linalg.LinAlgError:
            self._factor.update(self._hessian)

    def gain(self, step: Floats) -> float:
        bend = 0 if self._second is None else step @ (self._second @ step)
        return float(self.descent @ step - (self.weights @ (self.jacobian @ step) ** 2 + bend) / 2)

    def step_within(self, radius: float) -> tuple[Floats, Solver]:
        """The full step if it fits, else one of ¾δ to 1.5δ; and the solver for its damping."""
        long = np.linalg.norm(self.full_step)
        if long <= radius:
            return self.full_step, self._solver(0.0)
        low, high = 0.0, float(4 * np.linalg.norm(self.descent) / (3 * radius))
        damping = high
        for attempt in range(60):
            solve = self._solver(damping)
            step = solve(self.descent)
            length = np.linalg.norm(step)
            if 0.75 * radius <= length <= 1.5 * radius:
                break
            if length > radius and attempt:
                low, long = damping, length
            else:
                high, short = damping, length
            damping = float(low + short / radius * (long - radius) / (long - short) * (high - low))
            if attempt > 1 or not low < damping < high:  # the secant crawls where μ spans many decades
                damping = (low * high) ** 0.5 if low else high / 100
        return step, solve

    def _solver(self, damping: float) -> Solver:
        """It serves until another damping is asked for."""
        if damping != self._damping:
            damped, self._damping = self._hessian.copy(), damping
            damped[self._factor.upper.indptr[1:] - 1] += damping
            self._factor.update(damped)
        return self._factor.solve


def minimise(problem: Problem, start: Floats, tuning: Tuning, max_iterations: int = MAX_ITERATIONS) -> Fit:
    """Minimise Σρ(r) from `start`. The caller must look at `converged`."""
    scale = np.where(problem.free < problem.model.bus_count, 2 * np.pi, 1.0)
    gain = GainMatrix(problem.jacobian(start))
    state, residuals = start, problem.residuals(start)
    width, radius, caution = width_for(residuals, tuning), FIRST_RADIUS, 1.0

    def attempt(step: Floats) -> tuple[Floats, Floats, float]:
        trial = problem.moved(state, scale * step)
        left = problem.residuals(trial)
        return trial, left, float((cost(residuals, width) - cost(left, width)).sum())

    quadratic, has_failed = None, False
    for iteration in range(1, max_iterations + 1):
        if quadratic is None:
            wanted = width_for(residuals, tuning)
            # The tolerance widens, so that a rule cannot swing between two values for ever.
            if not np.isclose(wanted, width, rtol=_WIDTH_SETTLED * max(1, iteration / 20)):
                width = wanted
            jacobian = problem.jacobian(state)
            jacobian.data *= scale[jacobian.indices]
            second = None
            if has_failed:
                stretch = sp.diags_array(scale)
                second = stretch @ problem.hessian(state, -pull(residuals, width)) @ stretch
            quadratic = _Quadratic(jacobian, residuals, width, caution, second, gain)
            is_level = np.linalg.norm(quadratic.descent) <= GRADIENT_TOLERANCE
            if is_level or abs(quadratic.gain(quadratic.full_step)) <= _NEGLIGIBLE_GAIN / 2:
                trial, left, gained = attempt(quadratic.full_step)
                if gained >= -_NEGLIGIBLE_GAIN:
                    state, residuals = trial, left
                return Fit(state, residuals, width, iteration, True)

        step, solve = quadratic.step_within(radius)
        promised = quadratic.gain(step)
        trial, left, gained = attempt(step)
        if gained < 0.9 * promised:
            bend = left - residuals + quadratic.jacobian @ step
            corrected = attempt(step + solve(quadratic.jacobian.T @ (quadratic.weights * bend)))
            if corrected[2] > gained:
                trial, left, gained = corrected

        ratio = gained / promised if promised > 0 else 0.0
        if ratio > 1.05 and step is quadratic.full_step:
            caution /= 4
        if ratio > 0.9:
            radius *= 2
        elif not ratio >= 0.5:
            radius, caution = min(radius, float(np.linalg.norm(step))) / 2, min(8 * caution, 1.0)
            has_failed = True
        if ratio >= 0.1:
            state, residuals, quadratic = trial, left, None
        if radius < _SMALLEST_RADIUS:
            return Fit(state, residuals, width, iteration, False)
    return Fit(state, residuals, width, max_iterations, False)
