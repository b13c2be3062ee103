"""Least absolute value, `lav`: the state with the smallest sum of absolute residuals in the window.

The linear program is solved in its dual form, max eᵀy subject to Hᵀy = 0 and |y| ≤ 1, which has one
constraint for each unknown instead of one for each measurement. Its multipliers are the step from the
least-squares state, whose residuals are e.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from grid_math.hermitian import join, split
from state_estimators.common.parts_model import PartsModel
from state_estimators.common.reweighting import BadDataLog
from state_estimators.protocol import AreaModel, Complexes, Options
from state_estimators.static.wls import Fit, Normal, StaticEstimator

_VARIANCE_RATIO = np.pi / 2  # of a median to a mean, for Gaussian noise
_HOLDING_WEIGHT = 1e-4  # keeps an unmeasured bus where it was, and yields to any measurement


class Lav(StaticEstimator):
    def __init__(self, model: AreaModel, options: Options) -> None:
        super().__init__(model, options)
        self._parts = PartsModel(model)
        self._threshold = options.residual_threshold
        self._log = BadDataLog(len(model.sigma))

    def _fit(self, normal: Normal, voltage: Complexes) -> Fit:
        parts, state = self._parts, split(voltage)
        scale, residuals = parts.inverse_sigma(self._window), parts.residuals(self._window, state)
        frames, rows = np.nonzero(scale)
        held = np.flatnonzero(np.tile(normal.prior, 2))
        h = sp.vstack([parts.h[rows], _HOLDING_WEIGHT * sp.eye_array(len(state), format="csr")[held]])
        unit = parts.sigma.min()  # the solver's tolerances are absolute
        cost = np.r_[-residuals[frames, rows] / unit, np.zeros(len(held))]
        result = linprog(cost, A_eq=h.T, b_eq=np.zeros(len(state)), bounds=(-1, 1), method="highs-ds")
        if not result.success:
            raise np.linalg.LinAlgError(f"the linear program failed: {result.message}")
        state = state - unit * result.eqlin.marginals
        sigmas = parts.residuals(self._window, state) * scale
        bad_data = self._log.report(sigmas, rejected=np.abs(sigmas) > self._threshold)
        return Fit(join(state), _VARIANCE_RATIO * normal.covariance, bad_data)
