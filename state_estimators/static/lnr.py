"""Least squares with the largest normalised residual test, `lnr`."""

import numpy as np

from grid_math.hermitian import split
from state_estimators.common.reweighting import BadDataLog
from state_estimators.protocol import AreaModel, Complexes, Options
from state_estimators.static.wls import Fit, Normal, StaticEstimator

_CRITICAL = 1e-6  # Ω_ii over R_ii: below it no other measurement checks this one
_MOST_CORRECTED_SHARE = 0.2  # past it the trouble is not bad data, and the time a frame takes stays bounded
_FEWEST_CORRECTIONS = 50


class Lnr(StaticEstimator):
    """With Ω = R − HG⁻¹Hᵀ, corrects the largest |e_i|/√Ω_ii by (R_ii/Ω_ii)·e_i until none is too large."""

    def __init__(self, model: AreaModel, options: Options) -> None:
        super().__init__(model, options)
        self._threshold = options.residual_threshold
        self._log = BadDataLog(len(model.sigma))

    def _fit(self, normal: Normal, voltage: Complexes) -> Fit:
        h, window, weights = self._gain.h, self._window, self._weights
        redundancy = 1 - normal.factor.fitted_variance * weights  # Ω_ii / R_ii, the same for both parts
        scale = (
            window.present * (redundancy > _CRITICAL) * np.sqrt(weights / np.maximum(redundancy, _CRITICAL))
        )
        residuals = window.phasors - h @ voltage
        found = np.zeros((len(window), 2 * len(weights)))
        for _ in range(max(int(_MOST_CORRECTED_SHARE * found.size), _FEWEST_CORRECTIONS)):
            normalised = split(residuals * scale)
            frame, part = divmod(int(np.abs(normalised).argmax()), found.shape[1])
            if abs(normalised[frame, part]) <= self._threshold:
                break
            found[frame, part] = found[frame, part] or normalised[frame, part]
            is_imag, channel = divmod(part, len(weights))
            residual = residuals[frame, channel]
            error = (1j * residual.imag if is_imag else residual.real) / redundancy[channel]
            entries = slice(*h.indptr[channel : channel + 2])
            pull = np.zeros_like(voltage)
            pull[h.indices[entries]] = h.data[entries].conj() * weights[channel] * error
            step = normal.factor.solve(pull)
            voltage = voltage - step
            residuals += h @ step
            residuals[frame, channel] -= error
        return Fit(voltage, normal.covariance, self._log.report(found, corrected=found != 0))
