"""Least squares on one frame, weighted for the errors of the field: what a calibrating method must beat.

A channel's variance is its white noise plus what its transformer may add. Each branch's R, X and B are
further unknowns with their declared priors, which is the same as giving the rows their full covariance.
Zero injections are rows too. Nothing is kept from frame to frame but the point to linearise at.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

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

        of_ends = _rows(model.branch_admittance, np.repeat(ends, 2, axis=0), count)
        shunts = _rows(model.shunt[idle], idle[:, None], count)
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
        rows = sp.diags_array(weight) @ sp.hstack(
            [self._h, 1j * self._h, self._sums @ self._sensitivity(near)]
        )
        values = weight * np.r_[np.nan_to_num(phasors), np.zeros(idle_count)]
        prior = sp.diags_array((np.arange(rows.shape[1]) >= 2 * count).astype(float))
        gain = sp.csc_array((rows.conj().T @ rows).real + prior, copy=True)
        found = splu(gain, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(
            (rows.conj().T @ values).real
        )
        return np.asarray(found[:count] + 1j * found[count : 2 * count], complex)

    def _sensitivity(self, voltage: Complexes) -> sp.csr_array:
        """(branch ends, 3 branches): how each current moves with one deviation of its R, X and B."""
        plate = self._plate
        inner, to = voltage[self._model.branch_ends[:, 0]] / plate.tap, voltage[self._model.branch_ends[:, 1]]
        by_impedance = (to - inner) / plate.impedance**2
        r, x, b = plate.impedance.real, 1j * plate.impedance.imag, 0.5j * plate.charging.imag
        at_from = np.column_stack([r * by_impedance, x * by_impedance, b * inner]) / plate.tap.conj()[:, None]
        at_to = np.column_stack([-r * by_impedance, -x * by_impedance, b * to])
        columns = np.repeat(np.arange(at_to.size).reshape(-1, 3), 2, axis=0)
        return _rows(np.stack([at_from, at_to], axis=1) * plate.branch_share, columns, at_to.size)


def _rows(values: Complexes, columns: np.ndarray, width: int) -> sp.csr_array:
    """A matrix with the same number of entries in every row, at these `columns`."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(columns), width))
