"""Least squares on one frame, weighted for the errors of the field: what a calibrating method must beat.

A channel's variance is its white noise plus what its transformer may add. Each branch's R, X and B are
further unknowns with their declared priors, which is the same as giving the rows their full covariance.
Zero injections are rows too. Nothing is kept from frame to frame but the point to linearise at.
"""

import numpy as np
import scipy.sparse as sp

from grid_math.hermitian import join, split
from grid_math.power_equations import end_currents, end_currents_by_errors, sparse_rows
from grid_math.sparse_gain import SparseGain
from state_estimators.protocol import AreaModel, Complexes, Floats, ModelError

_ZERO_INJECTION_PU = 1e-4


class WeightedWls:
    """For an observable grid with its branches as in the case. `white_noise` is each channel's deviation."""

    def __init__(self, model: AreaModel, white_noise: Floats) -> None:
        if model.nameplate is None:
            raise ModelError("the model has no nameplate", "Build it from a system file.")
        self._model, self._plate, self._white_noise = model, model.nameplate, white_noise
        ends, idle, count = model.branch_ends, model.zero_injection, len(model.buses)
        # Which branch ends' currents each row sums: the channels, then the zero injections.
        currents = np.flatnonzero(model.channel_branch >= 0)
        branch = model.channel_branch[currents]
        end = 2 * branch + (ends[branch, 1] == model.pmu_column[model.channel_pmu[currents]])
        measured = sp.csr_array((np.ones(len(end)), (currents, end)), shape=(len(white_noise), ends.size))
        closed = np.repeat(model.branch_in_service, 2).astype(float)
        balanced = sp.csr_array((closed, (ends.ravel(), np.arange(ends.size))), shape=(count, ends.size))[
            idle
        ]
        self._sums = sp.vstack([measured, balanced], format="csr")

        of_ends = end_currents(model.branch_admittance, ends, count)
        shunts = sparse_rows(model.shunt[idle], idle[:, None], count)
        self._h = sp.vstack([model.h, balanced @ of_ends + shunts], format="csr")
        self._voltage: Complexes | None = None

    def solve(self, phasors: Complexes) -> Complexes:
        """The bus voltages. A missing phasor is NaN."""
        if self._voltage is None:
            self._voltage = self._solved(phasors, np.zeros(len(self._model.buses), complex))
        self._voltage = self._solved(phasors, self._voltage)
        return self._voltage

    def _solved(self, phasors: Complexes, near: Complexes) -> Complexes:
        idle_count, count = len(self._model.zero_injection), len(near)
        sigma = np.hypot(self._white_noise, self._plate.transformer_share * np.abs(phasors))
        weight = np.r_[np.nan_to_num(1 / sigma), np.full(idle_count, 1 / _ZERO_INJECTION_PU)]
        plate, end_voltages = self._plate, near[self._model.branch_ends]
        by_errors = end_currents_by_errors(
            plate.impedance, plate.charging, plate.tap, end_voltages, plate.branch_share
        )
        rows = sp.diags_array(weight) @ sp.hstack([self._h, 1j * self._h, self._sums @ by_errors])
        gain = SparseGain(sp.vstack([rows.real, rows.imag], format="csr"))
        values = split(weight * np.r_[np.nan_to_num(phasors), np.zeros(idle_count)])
        prior = (np.arange(gain.size) >= 2 * count).astype(float)
        return join(gain.factorise(np.ones(len(values)), prior).solve(gain.adjoint @ values)[: 2 * count])
