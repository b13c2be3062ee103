"""The quadratic problem of one moving-horizon window, for the centralized and the partitioned methods.

Its unknowns are the steps from the arrival estimate x̄: one for the window, or one for each frame.
"""

import cmath
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from grid_math.hermitian import Cholesky, Matrix, join, plus_diagonal, real_form, split
from state_estimators.moving_horizon.admm import BoxSolver, Curvature
from state_estimators.protocol import Complexes

_FITTING_STEPS = 8  # of a turning box's angle, in one frame


class WindowProblem:
    """`arrival` is P⁻¹ and `gains` holds each frame's HᵀR⁻¹H, all complex or all in real form.

    With `process_noise` None the window has one state.
    """

    def __init__(self, arrival: Matrix, gains: Sequence[Matrix], process_noise: float | None) -> None:
        self.states = 1 if process_noise is None else len(gains)
        self._coupling = 1 / process_noise if process_noise else 0.0
        self._blocks = [arrival + sum(gains)] if self.states == 1 else [arrival + gains[0], *gains[1:]]
        # The matrix is block tridiagonal, so eliminating frame after frame is a Kalman filter in
        # information form. Written as a product, what it carries forward suffers no cancellation.
        self._inverses = []
        information = self._blocks[0]
        for block in self._blocks[1:]:
            self._inverses.append(Cholesky(plus_diagonal(information, self._coupling)).inverse())
            information = block + self._coupling * (self._inverses[-1] @ information)
        self._newest = Cholesky(information)

    @cached_property
    def covariance(self) -> Matrix:
        """Of the newest state."""
        return self._newest.inverse()

    def solve(self, pulls: Matrix) -> Matrix:
        """The steps (states, size), from each frame's HᵀR⁻¹(z − Hx̄) as (frames, size).

        A third axis holds several such problems side by side.
        """
        if self.states == 1:
            return self._newest.solve(pulls[0] if len(pulls) == 1 else pulls.sum(axis=0))[None]
        steps = pulls.copy()
        for k, inverse in enumerate(self._inverses):
            steps[k] = inverse @ steps[k]
            steps[k + 1] += self._coupling * steps[k]
        steps[-1] = self._newest.solve(steps[-1])
        for k in reversed(range(self.states - 1)):
            steps[k] += self._coupling * (self._inverses[k] @ steps[k + 1])
        return steps

    @cached_property
    def curvature(self) -> Curvature:
        """The whole real matrix, which only an active bound calls for."""
        blocks = [real_form(block) if block.dtype.kind == "c" else block for block in self._blocks]
        size = len(blocks[0])
        difference = np.diff(np.eye(self.states), axis=0)
        hessian: Matrix = np.kron(self._coupling * difference.T @ difference, np.eye(size))
        for k, block in enumerate(blocks):
            hessian[k * size : (k + 1) * size, k * size : (k + 1) * size] += block
        return Curvature(hessian)

    def turned_curvature(self, turn: complex) -> Curvature:
        """For the unknowns divided by `turn`. A complex problem is the same at every angle."""
        if turn == 1 or self._blocks[0].dtype.kind == "c":
            return self.curvature
        rotation = np.kron(np.eye(self.states), real_form(turn * np.eye(len(self._blocks[0]) // 2)))
        return Curvature(rotation.T @ self.curvature.hessian @ rotation)


class VoltageBox:
    """The same bounds on every bus and every state of a window.

    A grid off nominal frequency has no fixed angle. So a box that `turns` is turned about the origin to
    where it holds the voltages best, and bounds only their sizes and the angles between them.
    """

    def __init__(self, bounds: tuple[float, float, float, float], buses: int, *, turns: bool = False) -> None:
        self._low, self._high = np.repeat(bounds[::2], buses), np.repeat(bounds[1::2], buses)
        self._turns, self._turn = turns, 1 + 0j
        self._states = 1
        self._solver = BoxSolver(self._low, self._high)

    def contains(self, states: Complexes) -> bool:
        """`states` is (states, buses)."""
        parts = split(states / self._turn if self._turns else states)
        return bool(((parts >= self._low) & (parts <= self._high)).all())

    def confine(self, problem: WindowProblem, free_minimum: Complexes) -> Complexes:
        """The problem's minimum within the bounds, as (states, buses) like its minimum without them."""
        if self.contains(free_minimum):
            return free_minimum
        if len(free_minimum) != self._states:
            self._states = len(free_minimum)
            self._solver = BoxSolver(np.tile(self._low, self._states), np.tile(self._high, self._states))
        parts = split(free_minimum / self._turn).ravel()
        parts = self._solver.solve(problem.turned_curvature(self._turn), parts)
        return join(parts.reshape(self._states, -1)) * self._turn

    def turn_to(self, states: Complexes) -> None:
        """Once a frame. Gauss-Newton on the squared distance, from the box's middle at the states' mean."""
        if not self._turns or self.contains(states):
            return
        middle = join(np.clip(self._low, -2, 2) + np.clip(self._high, -2, 2))[0]
        angle = cmath.phase(states.sum() * middle.conjugate())
        for _ in range(_FITTING_STEPS):
            turned = states * cmath.exp(-1j * angle)
            parts, slopes = split(turned), split(1j * turned)
            excess = parts - np.clip(parts, self._low, self._high)
            # Damped, since turning does little for a voltage that is too large.
            angle += np.vdot(slopes, excess) / (np.vdot(slopes**2 + 0.05, excess != 0) + 1e-12)
        self._turn = cmath.exp(1j * angle)
