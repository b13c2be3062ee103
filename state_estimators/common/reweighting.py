"""Iteratively re-weighted least squares, and the weight functions of the robust methods.

Real and imaginary parts are weighed apart, so arrays here are (frames, parts): the real parts of all
channels, then the imaginary parts. u is a residual's size in deviations, and a, b, r are the thresholds.

A weight that falls to zero makes the problem non-convex, and from a poor start it rejects the good
measurements along with the bad. So every method starts from Huber's weights, whose minimum is unique.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from state_estimators.protocol import AreaModel, BadDatum, Bools, Floats, Options

WeightRule = Callable[[Floats, Floats, Floats, Floats], Floats]  # (u, a, b, r) to w, where u > a
Solution = TypeVar("Solution")

REJECTED = 1e-8  # stands for zero, so that a bus whose measurements are all rejected keeps a value
_STEP_PU = 1e-5  # the paper's δ
_MOST_ROUNDS = 15  # its q_max
_START_STEP_PU, _MOST_START_ROUNDS = 3e-4, 5


def hampel(u: Floats, a: Floats, b: Floats, r: Floats) -> Floats:
    return a / u * np.clip((r - u) / (r - b), 0, 1)


def quadratic_constant(u: Floats, a: Floats, b: Floats, r: Floats) -> Floats:
    return np.zeros_like(u)


def huber(u: Floats, a: Floats, b: Floats, r: Floats) -> Floats:
    return a / u


def square_root(u: Floats, a: Floats, b: Floats, r: Floats) -> Floats:
    return (a / u) ** 1.5


class Reweighting:
    def __init__(self, model: AreaModel, options: Options, rule: WeightRule) -> None:
        is_voltage = np.tile(model.is_voltage, 2)[:, None]
        self._thresholds = np.where(is_voltage, options.voltage_thresholds, options.current_thresholds).T
        self._rule = rule

    def weights(self, rule: WeightRule, sigmas: Floats) -> Floats:
        u = np.abs(sigmas)
        frames, parts = np.nonzero(u > self._thresholds[0])
        weights = np.ones_like(u)
        weights[frames, parts] = np.maximum(rule(u[frames, parts], *self._thresholds[:, parts]), REJECTED)
        return weights

    def iterate(
        self,
        states: Floats,
        residual_sigmas: Callable[[Floats], Floats],
        solve: Callable[[Floats], tuple[Floats, Solution]],
    ) -> tuple[Floats, Floats, Solution | None]:
        """From the `states` that unit weights give, to the last states, weights and solution.

        The solution is whatever `solve(weights)` gave beside the states; None if no weight ever fell.
        """
        sigmas = residual_sigmas(states)
        weights, solution = np.ones_like(sigmas), None
        stages = (huber, _START_STEP_PU, _MOST_START_ROUNDS), (self._rule, _STEP_PU, _MOST_ROUNDS)
        for rule, small_step, rounds in stages:
            for _ in range(rounds):
                used, weights = weights, self.weights(rule, sigmas)
                if np.array_equal(used, weights):
                    break
                before, (states, solution) = states, solve(weights)
                sigmas = residual_sigmas(states)
                if np.abs(states - before).max() <= small_step:
                    break
        return states, weights, solution


class BadDataLog:
    """Reports a measurement once, though it stays in the window for several frames.

    It is called exactly once a frame.
    """

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._reported: Bools = np.zeros((0, 2 * channels), bool)

    def report(self, sigmas: Floats, **actions: Bools) -> tuple[BadDatum, ...]:
        """`actions` maps a word such as `rejected` to the parts it befell; the first that applies wins."""
        frames = len(sigmas)
        reported = np.zeros(sigmas.shape, bool)
        kept = min(len(self._reported), frames - 1)
        reported[frames - 1 - kept : -1] = self._reported[len(self._reported) - kept :]
        data = []
        for action, befell in actions.items():
            for frame, part in np.argwhere(befell & ~reported).tolist():
                is_imag, channel = divmod(part, self._channels)
                size, age = abs(float(sigmas[frame, part])), frames - 1 - frame
                data.append(BadDatum(channel, action, size, "imag" if is_imag else "real", age))
            reported |= befell
        self._reported = reported
        return tuple(sorted(data, key=lambda datum: (-datum.age, datum.channel)))

    def report_weights(self, sigmas: Floats, weights: Floats) -> tuple[BadDatum, ...]:
        return self.report(sigmas, rejected=weights <= REJECTED, downweighted=weights < 1)
