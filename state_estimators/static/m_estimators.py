"""Robust fits of one state to the window: `qc`, `ql`, `ms` and `sr`. They differ in their weights."""

from typing import ClassVar

import numpy as np

from grid_math.hermitian import join, split
from grid_math.sparse_gain import GainFactor
from state_estimators.common import reweighting
from state_estimators.common.parts_model import PartsModel
from state_estimators.protocol import AreaModel, Complexes, Floats, Options
from state_estimators.static.wls import Fit, Normal, StaticEstimator


class _MEstimator(StaticEstimator):
    rule: ClassVar[reweighting.WeightRule]

    def __init__(self, model: AreaModel, options: Options) -> None:
        super().__init__(model, options)
        self._parts = PartsModel(model)
        self._reweighting = reweighting.Reweighting(model, options, type(self).rule)
        self._log = reweighting.BadDataLog(len(model.sigma))

    def _fit(self, normal: Normal, voltage: Complexes) -> Fit:
        parts, start, prior = self._parts, split(voltage), np.tile(normal.prior, 2)
        scale, residuals = parts.inverse_sigma(self._window), parts.residuals(self._window, start)

        def sigmas(state: Floats) -> Floats:
            return (residuals - parts.h @ (state - start)) * scale

        def solve(weights: Floats) -> tuple[Floats, GainFactor]:
            weights = weights * scale**2
            factor = parts.gain.factorise(weights.sum(axis=0), prior)
            return start + factor.solve(parts.gain.adjoint @ (weights * residuals).sum(axis=0)), factor

        state, weights, factor = self._reweighting.iterate(start, sigmas, solve)
        covariance = normal.covariance if factor is None else factor.covariance(*parts.bus_blocks)
        return Fit(join(state), covariance, self._log.report_weights(sigmas(state), weights))


class Qc(_MEstimator):
    """Quadratic-constant: drops whatever passes the first threshold."""

    rule = reweighting.quadratic_constant


class Ql(_MEstimator):
    """Quadratic-linear, Huber's."""

    rule = reweighting.huber


class Ms(_MEstimator):
    """Multiple-segment, Hampel's."""

    rule = reweighting.hampel


class Sr(_MEstimator):
    """Square-root."""

    rule = reweighting.square_root
