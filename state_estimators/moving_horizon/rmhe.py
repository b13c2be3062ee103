"""The robust moving-horizon estimator of Chen (2017): `mhe`, re-weighted with Hampel's weights.

Few measurements lose weight in a frame, so a round need not factorise the window again. Let A hold
their rows of H over σ, let s be their residuals under nominal weights and Σ the nominal covariance, and
let D = diag(√(1 − w)). Then the re-weighted states are x − ΣAᵀD(I − DAΣAᵀD)⁻¹Ds, by Woodbury's identity.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from grid_math.hermitian import Cholesky, join, split
from state_estimators.common.parts_model import PartsModel
from state_estimators.common.reweighting import BadDataLog, Reweighting, hampel
from state_estimators.moving_horizon.horizon import WindowProblem
from state_estimators.moving_horizon.mhe import Mhe, Plan
from state_estimators.protocol import AreaModel, Complexes, Floats, Options
from state_estimators.static.wls import Fit

_Solved = tuple[Floats, Callable[[], Floats]]  # the states, and a way to the newest one's covariance


class Rmhe(Mhe):
    robust = True
    default_initial_covariance = 1e2

    def __init__(self, model: AreaModel, options: Options) -> None:
        super().__init__(model, options)
        self._parts = PartsModel(model)
        self._reweighting = Reweighting(model, options, hampel)
        self._log = BadDataLog(len(model.sigma))

    def _fit(self, plan: Plan, arrival: Complexes, states: Complexes) -> Fit:
        parts, window, nominal = self._parts, self._window, split(states)
        scale = parts.inverse_sigma(window)

        def sigmas(states: Floats) -> Floats:
            return parts.residuals(window, states) * scale

        def solve(weights: Floats) -> _Solved:
            # Past as many rows as unknowns the update is no cheaper, and it knows nothing of bounds.
            if 0 < np.count_nonzero(weights < 1) <= nominal.shape[1]:
                with suppress(np.linalg.LinAlgError):
                    solved = self._update(plan, nominal, sigmas(nominal), weights)
                    if self._box is None or self._box.contains(join(solved[0])):
                        return solved
            return self._factorise(plan, split(arrival), weights * scale**2)

        start = split(self._confine(plan.problem, states))
        solved, weights, covariance = self._reweighting.iterate(start, sigmas, solve)
        bad_data = self._log.report_weights(sigmas(solved), weights)
        return Fit(join(solved[-1]), plan.covariance if covariance is None else covariance(), bad_data)

    def _update(self, plan: Plan, nominal: Floats, sigmas: Floats, weights: Floats) -> _Solved:
        frames, rows = np.nonzero(weights < 1)
        count = np.arange(len(rows))
        d = np.sqrt(1 - weights[frames, rows])
        da = self._parts.h[rows].toarray() * (d / self._parts.sigma[rows])[:, None]
        pulls = np.zeros((len(nominal), nominal.shape[1] // 2, len(rows)), complex)
        pulls[frames, :, count] = join(da)
        influence = split(plan.problem.solve(pulls).mT)  # (states, rows, size): DAΣ
        overlap = (influence @ da.T)[frames, :, count]
        factor = Cholesky(np.eye(len(rows)) - overlap)

        def covariance() -> Floats:
            left, right = (m.reshape(len(rows), 2, -1) for m in (influence[-1], factor.solve(influence[-1])))
            return plan.covariance + np.einsum("rib,rjb->bij", left, right)

        return nominal - factor.solve(d * sigmas[frames, rows]) @ influence, covariance

    def _factorise(self, plan: Plan, arrival: Floats, weights: Floats) -> _Solved:
        parts = self._parts
        gains = [parts.gain.dense(frame) for frame in weights]
        problem = WindowProblem(plan.real_information, gains, self._process_noise)
        pulls = parts.gain.adjoint @ (weights * parts.residuals(self._window, arrival)).T
        states = self._confine(problem, join(arrival + problem.solve(pulls.T)))
        return split(states), lambda: problem.covariance[parts.bus_blocks]
