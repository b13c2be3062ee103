"""The centralized moving-horizon estimators: `mhe` and `mmhe`.

The arrival estimate x̄ is the method's own output for the frame before the window, and its covariance
P follows the Kalman filter's recursion, here in the form P⁺ = (P⁻¹ + HᴴR⁻¹H)⁻¹ + Q. Once P has
settled, the factorisations of the frame before are used again.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from grid_math.hermitian import (
    circular,
    has_settled,
    inverse,
    plus_diagonal,
    real_form,
)
from grid_math.sparse_gain import SparseGain
from state_estimators.common.coverage import UNKNOWN_VARIANCE, Coverage, Staleness
from state_estimators.common.frame_window import Arrays, FrameWindow, saved, saved_covariance
from state_estimators.common.residual_check import ResidualCheck
from state_estimators.common.settings import require_dense_fit, settle
from state_estimators.moving_horizon.horizon import VoltageBox, WindowProblem
from state_estimators.protocol import AreaModel, Boundary, Complexes, Estimate, Floats, Frame, Options
from state_estimators.static.wls import Fit


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a frame needs and that does not depend on the measured values."""

    patterns: bytes
    arrival: Complexes  # P
    next_arrival: Complexes  # the same object once it has settled
    information: Complexes  # P⁻¹
    problem: WindowProblem

    @cached_property
    def real_information(self) -> Floats:
        return real_form(self.information)

    @cached_property
    def covariance(self) -> Floats:
        return circular(self.problem.covariance.diagonal().real)


class Mhe:
    """A state for each frame of the window. Without bounds it equals the Kalman filter."""

    state_per_frame: ClassVar[bool] = True
    robust: ClassVar[bool] = False
    default_initial_covariance: ClassVar[float] = 1e3

    def __init__(self, model: AreaModel, options: Options) -> None:
        settings = settle(options, initial_covariance=self.default_initial_covariance)
        buses, self._process_noise = model.own_count, settings.process_noise
        self._forgets = settings.process_noise == math.inf
        # With an infinite Q, nothing ties the newest state to the others.
        length = 1 if self._forgets and self.state_per_frame else settings.window
        cure = "Or shorten the window, or choose a method without a prior, such as lnr."
        require_dense_fit(buses, length if self.state_per_frame else 1, cure)
        self._gain, self._weights = SparseGain(model.h), model.sigma**-2.0
        turns = options.follow_frequency
        self._box = VoltageBox(settings.bounds, buses, turns=turns) if settings.bounds else None
        self._window = FrameWindow(length, len(model.sigma))
        self._coverage, self._staleness = Coverage(model), Staleness(buses, model.rate)
        self._check = ResidualCheck(model, remembers=length > 1 or not self._forgets, robust=self.robust)
        self._outputs = np.ones((length, buses), complex)  # of the last frames, oldest first
        self._arrival_covariance: Complexes = np.eye(buses, dtype=complex) * complex(
            settings.initial_covariance
        )
        self._plan: Plan | None = None
        self._closed = model.branch_in_service

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        self._window.push(frame)
        self._closed = frame.closed
        return {}

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        window, plan, h = self._window, self._current_plan(), self._gain.h
        arrival = self._outputs[-1 if self._forgets else 0]
        weighted = (window.phasors - h @ arrival) * window.present * self._weights
        states = arrival + plan.problem.solve((self._gain.adjoint @ weighted.T).T)
        if self._box:
            self._box.turn_to(states)
        fit = self._fit(plan, arrival, states)
        self._outputs = np.concatenate([self._outputs[1:], fit.voltage[None]])
        if window.is_full:
            self._arrival_covariance = plan.next_arrival

        cover = self._coverage.of(window.present[-1], self._closed)
        widening = self._staleness.advance(cover)
        covariance = fit.covariance if widening is None else fit.covariance + circular(widening)
        suspect = self._check.suspects((window.phasors[-1] - h @ fit.voltage) * window.present[-1])
        return Estimate(fit.voltage, covariance, cover.grade(suspect), bad_data=fit.bad_data)

    def _fit(self, plan: Plan, arrival: Complexes, states: Complexes) -> Fit:
        """The method's own estimate, given the window's states with nominal weights and no bounds."""
        return Fit(self._confine(plan.problem, states)[-1], plan.covariance)

    def _confine(self, problem: WindowProblem, states: Complexes) -> Complexes:
        return self._box.confine(problem, states) if self._box else states

    def _current_plan(self) -> Plan:
        plan, patterns = self._plan, self._window.present.tobytes()
        if plan is None or plan.arrival is not self._arrival_covariance or plan.patterns != patterns:
            plan = self._plan = self._make_plan(patterns)
        return plan

    def _make_plan(self, patterns: bytes) -> Plan:
        present, q = self._window.present, self._process_noise
        arrival = next_arrival = self._arrival_covariance
        weights = present * self._weights
        if self._forgets:
            unseen = self._coverage.unseen(present.sum(axis=0) > 0)
            information = np.diag(unseen / UNKNOWN_VARIANCE).astype(complex)
        else:
            information = inverse(arrival)
            advanced = plus_diagonal(inverse(information + self._gain.dense(weights[0])), q)
            next_arrival = arrival if has_settled(arrival, advanced) else advanced
        gains = [self._gain.dense(w) for w in (weights if self.state_per_frame else [weights.sum(axis=0)])]
        problem = WindowProblem(information, gains, q if self.state_per_frame else None)
        return Plan(patterns, arrival, next_arrival, information, problem)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return self._window.snapshot() | {
            "outputs": self._outputs,
            "arrival_covariance": self._arrival_covariance,
            "unseen_frames": self._staleness.frames,
        }

    def restore(self, arrays: Arrays) -> None:
        self._window, self._outputs, self._arrival_covariance, self._staleness.frames = (
            self._window.restored(arrays),
            saved(arrays, "outputs", self._outputs),
            saved_covariance(arrays, "arrival_covariance", self._arrival_covariance),
            saved(arrays, "unseen_frames", self._staleness.frames),
        )


class Mmhe(Mhe):
    """One state for the whole window."""

    state_per_frame = False
