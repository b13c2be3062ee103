"""The partitioned moving-horizon estimators `pmhe` and `mpmhe` of Chen, Foo, Ling and Chen (2017).

An area's channels are z = Hx + H̃y + v, with x its own buses and y the far ends of its tie lines. It
takes y as the neighbours estimated it a frame ago and adds their covariance to the noise, R + H̃ΠH̃ᴴ.

A tie-line current touches one far bus. So the currents towards each far bus fold into one reading of
y + Tx, and what is left of them does not depend on y. Only those few readings see Π, and a neighbour
that is absent just has its readings left out, which is the limit of an infinite Π.

The covariances depend on which channels are present but not on their values, so they settle. From
then on the matrices of the frame before are used again, and a frame costs a few products with vectors.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from grid_math.hermitian import Cholesky, circular, has_settled, inverse, plus_diagonal
from state_estimators.common.coverage import PATTERNS_KEPT, Coverage, Staleness
from state_estimators.common.frame_window import Arrays, FrameWindow, saved, saved_covariance
from state_estimators.common.residual_check import ResidualCheck
from state_estimators.common.settings import require_dense_fit, settle
from state_estimators.moving_horizon.horizon import VoltageBox, WindowProblem
from state_estimators.moving_horizon.neighbours import Neighbours, Witness
from state_estimators.protocol import (
    AreaModel,
    Boundary,
    Complexes,
    Estimate,
    Floats,
    Frame,
    ModelError,
    Options,
)

_SLOWEST_HONEST_GAIN = 0.05  # the share of its error that even a sluggish neighbour makes up in a frame


@dataclass(frozen=True, eq=False)
class _Folded:
    """The model for one pattern of present channels, with the tie-line currents folded."""

    reading: Complexes  # (far, channels) turns residuals into those of y + Tx
    tie: Complexes  # (far, own) T
    precision: Floats  # (far,) of each reading; zero if there is none
    interior_pull: Complexes  # (own, channels) HᴴR⁻¹ of what is left
    interior_gain: Complexes  # (own, own) HᴴR⁻¹H of what is left


@dataclass(frozen=True, eq=False)
class _Plan:
    """All that a frame needs and that does not depend on the measured values."""

    patterns: bytes
    neighbours_version: int
    arrival: Complexes  # (own, own) Π at the window's first frame
    next_arrival: Complexes  # the same object once it has settled
    pull: Complexes  # (states, own, channels of that state's frames) HᴴR_k⁻¹
    problem: WindowProblem
    variance: Floats  # (own,) at the newest frame
    newest: _Folded
    witness_variance: Floats  # (far,)


class _Partitioned:
    state_per_frame: ClassVar[bool]

    def __init__(self, model: AreaModel, options: Options) -> None:
        settings = settle(options)
        own, window = model.own_count, settings.window
        if settings.process_noise == math.inf:
            cure = "Give a finite one: with none of the past, the neighbours' last estimates say nothing."
            raise ModelError("the process noise of a partitioned method is infinite", cure)
        cure = "Or divide the grid into more areas, or shorten the window."
        require_dense_fit(len(model.buses), window, cure)
        self._own, self._process_noise = own, settings.process_noise
        self._h, self._weights = model.h.toarray(), model.sigma**-2.0
        self._h_own = self._h[:, :own].copy()
        self._blocks = max(window - 1, 1) if self.state_per_frame else 1
        turns = options.follow_frequency
        self._box = VoltageBox(settings.bounds, own, turns=turns) if settings.bounds else None
        self._window = FrameWindow(window, len(model.sigma))
        self._neighbours = Neighbours(model, window, self._blocks, settings.process_noise)
        self._coverage, self._staleness = Coverage(model), Staleness(own, model.rate)
        self._check = ResidualCheck(model, remembers=True)
        self._folded = lru_cache(PATTERNS_KEPT)(self._fold)
        self._arrival = np.ones(own, complex)
        self._arrival_covariance: Complexes = np.eye(own, dtype=complex) * complex(
            settings.initial_covariance
        )
        self._plan: _Plan | None = None
        self._trailing: Complexes | None = None
        self._is_first = True

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        window, neighbours, own = self._window, self._neighbours, self._own
        self._is_first = not len(window)
        window.push(frame)
        plan = self._current_plan()
        frames = len(window)
        expected = np.empty((frames, self._h.shape[1]), complex)
        expected[:, :own], expected[:, own:] = self._arrival, neighbours.voltage[-frames:]
        residuals = window.phasors - expected.dot(self._h.T)
        pulls = plan.pull @ residuals.reshape(len(plan.pull), -1, 1)
        states = self._arrival + plan.problem.solve(pulls[..., 0])
        if self._box:
            self._box.turn_to(states)
            states = self._box.confine(plan.problem, states)
        if window.is_full:
            self._arrival = states[min(1, len(states) - 1)]
            self._arrival_covariance = plan.next_arrival

        self._voltage, self._closed = states[-1], frame.closed
        self._cover = self._coverage.of(window.present[-1], frame.closed, neighbours.known)
        self._widening = self._staleness.advance(self._cover)
        covariance = plan.next_arrival
        if self._widening is not None:
            covariance = plus_diagonal(covariance, self._widening)
            self._loosen_arrival(self._widening)
        if len(states) < self._blocks:
            states = np.pad(states, ((self._blocks - len(states), 0), (0, 0)), mode="edge")
        return neighbours.tell(states[-self._blocks :], covariance)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        plan, neighbours = self._plan, self._neighbours
        assert plan is not None, "update comes first"
        phasors, present = self._window.phasors[-1], self._window.present[-1]
        residual = (phasors - self._h_own.dot(self._voltage)) * present
        suspect = self._check.suspects(residual)
        witness = self._witness(plan, phasors)
        set_aside = neighbours.hear(heard, witness)
        if self._is_first:
            # No earlier frame could have brought a message, so only those silent now are missing.
            self._cover = self._coverage.at_start(self._cover, present, self._closed, neighbours.known)
        far_voltage, far_variance = neighbours.far_estimate(witness)
        variance = plan.variance if self._widening is None else plan.variance + self._widening
        return Estimate(
            np.concatenate([self._voltage, far_voltage]),
            circular(np.concatenate([variance, far_variance])),
            self._cover.grade(suspect),
            set_aside=set_aside,
        )

    def _loosen_arrival(self, widening: Floats) -> None:
        """Q alone would hold a bus that the whole window has missed to where it was before."""
        lack = np.maximum(widening - self._arrival_covariance.diagonal().real, 0)
        lack[self._staleness.frames < self._window.length] = 0
        if lack.any():
            self._arrival_covariance = plus_diagonal(self._arrival_covariance, lack)

    def _witness(self, plan: _Plan, phasors: Complexes) -> Witness:
        # The offset undoes the lag, and whatever the neighbours have pulled the estimate by.
        measured = self._voltage + self._check.offset
        motion = measured - (measured if self._trailing is None else self._trailing)
        self._trailing = measured - (1 - _SLOWEST_HONEST_GAIN) * motion
        variance = plan.witness_variance
        if self._widening is not None:
            variance = variance + np.abs(plan.newest.tie) ** 2 @ self._widening
        return Witness(plan.newest.reading.dot(phasors) - plan.newest.tie.dot(measured), variance, motion)

    def _fold(self, pattern: bytes) -> _Folded:
        weights = self._weights * np.frombuffer(pattern, bool)
        h_own, h_far = self._h_own, self._h[:, self._own :]
        precision = weights @ np.abs(h_far) ** 2
        reading = h_far.conj().T * weights / np.where(precision > 0, precision, 1)[:, None]
        tie = reading @ h_own
        interior = h_own - h_far @ tie
        pull = interior.conj().T * weights
        return _Folded(reading, tie, precision, pull, pull @ interior)

    def _current_plan(self) -> _Plan:
        plan, patterns = self._plan, self._window.present.tobytes()
        if (
            plan is None
            or plan.arrival is not self._arrival_covariance
            or plan.neighbours_version != self._neighbours.version
            or plan.patterns != patterns
        ):
            plan = self._plan = self._make_plan(patterns)
        return plan

    def _make_plan(self, patterns: bytes) -> _Plan:
        neighbours, q, arrival = self._neighbours, self._process_noise, self._arrival_covariance
        folds = [self._folded(present.tobytes()) for present in self._window.present]
        tie = np.array([fold.tie for fold in folds])
        root = np.sqrt(np.array([fold.precision for fold in folds]) * neighbours.used)
        scale = root[:, :, None] * root[:, None, :]
        whitened = np.eye(root.shape[1]) + scale * neighbours.covariance[-len(folds) :]
        tie_pull = tie.conj().mT @ (scale * np.linalg.inv(whitened))
        pull = tie_pull @ np.array([fold.reading for fold in folds]) + [f.interior_pull for f in folds]
        gains = list(tie_pull @ tie + [fold.interior_gain for fold in folds])

        # The paper's update is (Π⁻¹ + HᴴR⁻¹H + OᴴR̃⁻¹O)⁻¹ + Q. A backward filter sums OᴴR̃⁻¹O.
        later = gains[-1] if len(gains) > 1 else 0
        for gain in reversed(gains[1:-1]):
            later = gain + Cholesky(plus_diagonal(q * np.asarray(later), 1.0)).solve(np.asarray(later))
        information = inverse(arrival)
        smoothed = inverse(information + gains[0] + later)
        next_arrival = plus_diagonal(smoothed, q)
        variance = smoothed.diagonal().real + (len(folds) - 1) * q
        newest = folds[-1]
        noise = np.divide(1, newest.precision, out=np.full(len(root.T), np.inf), where=newest.precision > 0)
        return _Plan(
            patterns=patterns,
            neighbours_version=neighbours.version,
            arrival=arrival,
            next_arrival=arrival if has_settled(arrival, next_arrival) else next_arrival,
            pull=pull if self.state_per_frame else np.concatenate(pull, axis=1)[None],
            problem=WindowProblem(information, gains, q if self.state_per_frame else None),
            variance=variance,
            newest=newest,
            witness_variance=noise + np.abs(newest.tie) ** 2 @ variance,
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {
            **self._window.snapshot(),
            **self._neighbours.snapshot(),
            "arrival": self._arrival,
            "arrival_covariance": self._arrival_covariance,
            "unseen_frames": self._staleness.frames,
        }

    def restore(self, arrays: Arrays) -> None:
        self._window, self._arrival, self._arrival_covariance, self._staleness.frames = (
            self._window.restored(arrays),
            saved(arrays, "arrival", self._arrival),
            saved_covariance(arrays, "arrival_covariance", self._arrival_covariance),
            saved(arrays, "unseen_frames", self._staleness.frames),
        )
        self._neighbours.restore(arrays)


class Pmhe(_Partitioned):
    """A state for each frame of the window."""

    state_per_frame = True


class Mpmhe(_Partitioned):
    """One state for the whole window."""

    state_per_frame = False
