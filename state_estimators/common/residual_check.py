"""Finds the buses where the measurements contradict a published method's estimate.

Those methods assume a still grid and, most of them, no gross errors. Their deviations say nothing of
what happens otherwise, but their residuals do. A least-squares fit of the residuals gives each bus's
offset from what the channels say: that shows lag, a step, or a bound that cuts off the truth. A gross
error that the estimate has absorbed leaves no such offset, until the fit leaves that channel out.
A bus is suspect when either offset is several times the deviation of a one-frame fit, or when
a channel that touches it is grossly off.
"""

import numpy as np
import scipy.sparse as sp

from grid_math.sparse_gain import SparseGain, SparseProduct
from state_estimators.common.coverage import UNKNOWN_VARIANCE, channel_ends
from state_estimators.protocol import AreaModel, Bools, Complexes

_GROSS_SIGMAS = 5.0
_SUSPECT_SIGMAS = 4.0
_SUSPECT_MEAN_SIGMAS = 3.0  # of the fading mean, whose noise is 0.58 of one frame's
_REJECTED_SIGMAS = 6.0  # what a residual counts for at most, where the method itself discounts large ones
_DENSE_ENTRIES = 50_000


class ResidualCheck:
    """`remembers`: the estimate rests on several frames. `robust`: the method discounts gross errors."""

    def __init__(self, model: AreaModel, *, remembers: bool, robust: bool = False) -> None:
        own = model.own_count
        self._remembers, self._robust = remembers, robust
        # A tie line's residual holds the neighbour's error times an admittance, so it is left out.
        interior = np.diff(model.h[:, own:].indptr) == 0
        self._scale = (interior / model.sigma).astype(complex)  # saves a cast in every frame
        gain = SparseGain(sp.csr_array(sp.diags_array(self._scale) @ model.h[:, :own]))
        self._adjoint = SparseProduct(gain.adjoint)
        self._factor = gain.factorise(np.ones(len(interior)), np.full(own, 1 / UNKNOWN_VARIANCE))
        self._limit = (_SUSPECT_MEAN_SIGMAS if remembers else _SUSPECT_SIGMAS) * np.sqrt(
            self._factor.variance
        )
        small = own * len(interior) <= _DENSE_ENTRIES
        self._dense = self._factor.solve(gain.adjoint.toarray()).T.copy() if small else None
        self._ends, self._is_voltage = channel_ends(model), model.is_voltage.astype(float)
        # On a very stiff line, many deviations of current still stand for a voltage too small to matter.
        self._gross_sigmas = np.maximum(_GROSS_SIGMAS, abs(gain.h) @ self._limit / 2)
        self._mean = np.zeros(len(interior), complex)
        self.offset: Complexes = np.zeros(own, complex)  # what the channels would add to the estimate

    def suspects(self, residual: Complexes, *, least_squares: bool = False) -> Bools | None:
        """The suspect own buses (None for none), given the newest frame's residuals, zero where missing.

        `least_squares` says that the estimate is this frame's own fit, which has no offset.
        """
        sigmas = residual * self._scale
        if self._robust:
            sigmas *= _REJECTED_SIGMAS / np.maximum(np.abs(sigmas), _REJECTED_SIGMAS)
        if self._remembers:
            # One outlier moves such an estimate less than a lasting error does.
            sigmas = self._mean = (self._mean + sigmas) * 0.5
        if not least_squares:
            self.offset = self._fit(sigmas)
        sizes = np.abs(sigmas)
        gross = (sizes > self._gross_sigmas).nonzero()[0]
        if self._robust or not len(gross):
            return None if least_squares else np.abs(self.offset) > self._limit
        # A gross error shows in other channels too, whose pulls would cancel its own: take the worst alone.
        worst = (sizes * self._is_voltage).argmax()  # a voltage if there is one, since it moves every bus
        if sizes.item(worst) <= _GROSS_SIGMAS:
            worst = gross[sizes.take(gross).argmax()]
        pull = sigmas.item(worst) * self._pull_of(int(worst))
        suspect = np.abs(pull if least_squares else self.offset - pull) > self._limit
        suspect.put(self._ends.take(gross, 0), True)
        return suspect if least_squares else suspect | (np.abs(self.offset) > self._limit)

    def _fit(self, sigmas: Complexes) -> Complexes:
        if self._dense is None:
            return self._factor.solve(self._adjoint.times(sigmas))
        return sigmas.dot(self._dense)

    def _pull_of(self, channel: int) -> Complexes:
        if self._dense is not None:
            return self._dense[channel]
        alone = np.zeros(len(self._scale), complex)
        alone[channel] = 1
        return self._fit(alone)
