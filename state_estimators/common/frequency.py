"""The grid's frequency, and the published methods in a frame of reference that turns with it.

The papers' model is x⁺ = x + w. Off nominal frequency it is x⁺ = e^{jθ}x + w, with θ the turn in one
frame. Q and R are the same at every angle, so that model is the papers' own on phasors from which the
sum of all turns has been taken out. What leaves the area is turned back, so each area may use its own θ.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from grid_math.hermitian import join, split
from state_estimators.common.coverage import readings
from state_estimators.common.frame_window import Arrays, saved
from state_estimators.protocol import (
    AreaModel,
    BadDatum,
    Boundary,
    Estimate,
    Estimator,
    Floats,
    Frame,
    Resumable,
)

CREDIBLE_HZ = 5.0  # from nominal
_AVERAGED_S = 1.0  # where the turn must be taken from the phasors, whose angles are noisy


def reported_offset_hz(hertz: Floats, nominal_hz: float) -> float | None:
    """The mean of the middle half of the PMUs' credible frequencies, less nominal. None if there is none."""
    offsets = sorted([f - nominal_hz for f in hertz.tolist() if abs(f - nominal_hz) < CREDIBLE_HZ])
    middle = offsets[len(offsets) // 4 : len(offsets) - len(offsets) // 4]
    return sum(middle) / len(middle) if middle else None


class FollowingFrequency:
    """A published method whose state turns at the PMUs' frequency, or else as their voltages do."""

    def __init__(self, estimator: Estimator, model: AreaModel) -> None:
        self._estimator, self._model = estimator, model
        self._voltage_rows = np.flatnonzero(model.is_voltage)
        self._last_voltages = np.zeros(len(self._voltage_rows), complex)
        self._angle, self._step = 0.0, 0.0  # radians: taken out so far, and in one frame
        self._turns_seen = 0.0

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        phasors, present = readings(frame)
        self._measure_step(frame.hertz, phasors[self._voltage_rows])
        self._angle = math.remainder(self._angle + self._step, math.tau)
        turned = np.where(present, phasors * cmath.exp(-1j * self._angle), np.nan)
        told = self._estimator.update(replace(frame, phasors=turned))
        return {name: self._turned(boundary, 1j) for name, boundary in told.items()}

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        estimate = self._estimator.estimate({name: self._turned(b, -1j) for name, b in heard.items()})
        turn = cmath.exp(1j * self._angle)
        rotation = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        return replace(
            estimate,
            voltage=estimate.voltage * turn,
            covariance=rotation @ estimate.covariance @ rotation.T,
            bad_data=_whole_phasors(estimate.bad_data),
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        turning = np.array([self._angle, self._step, self._turns_seen])
        own = {"turning": turning, "turning_voltages": self._last_voltages}
        return cast(Resumable, self._estimator).snapshot() | own

    def restore(self, arrays: Arrays) -> None:
        turning = saved(arrays, "turning", np.zeros(3))
        voltages = saved(arrays, "turning_voltages", self._last_voltages)
        cast(Resumable, self._estimator).restore(arrays)
        (self._angle, self._step, self._turns_seen), self._last_voltages = turning.tolist(), voltages

    def _measure_step(self, hertz: Floats, voltages: NDArray[np.complex128]) -> None:
        """With neither a frequency nor two frames' voltages, the last step stands."""
        rate, turns = self._model.rate, voltages * self._last_voltages.conj()
        self._last_voltages = voltages
        if (offset_hz := reported_offset_hz(hertz, self._model.nominal_hz)) is not None:
            self._step, self._turns_seen = math.tau * offset_hz / rate, _AVERAGED_S * rate
        elif turns.any():
            self._turns_seen = min(self._turns_seen + 1, max(_AVERAGED_S * rate, 1))
            # A mean, not a median: an outlier's turn is then undone by that of the next frame.
            self._step += (float(np.angle(turns[turns != 0]).mean()) - self._step) / self._turns_seen

    def _turned(self, boundary: Boundary, sense: complex) -> Boundary:
        """Its blocks are of the latest frames, oldest first. Their covariances are circular."""
        vectors = boundary.vectors
        if vectors.ndim != 2 or vectors.shape[1] % 2:
            return boundary  # for the method to set aside
        angles = self._angle - self._step * np.arange(len(vectors))[::-1, None]
        return replace(boundary, vectors=split(join(vectors) * np.exp(sense * angles)))


def _whole_phasors(bad_data: tuple[BadDatum, ...]) -> tuple[BadDatum, ...]:
    """The parts that the method weighed are not those of the recording, so each phasor is listed whole."""
    worst = {(d.age, d.channel): d for d in sorted(bad_data, key=lambda datum: datum.residual_sigmas)}
    return tuple(replace(d, part="both") for d in bad_data if worst[d.age, d.channel] is d)
