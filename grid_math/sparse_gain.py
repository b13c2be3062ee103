"""Least squares on a fixed matrix H, real or complex: G = HᴴWH + diag(prior), for any weights and prior.

Complex numbers go through `GainMatrix` as pairs of real ones, and the prior as further rows of H.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from grid_math.arrays import Complexes, Floats, Ints
from grid_math.compiled import kernels_in
from grid_math.hermitian import Matrix
from grid_math.least_squares import GainMatrix
from grid_math.sparse_factor import SparseFactor, entry_keys

kernel = kernels_in("grid_math.compiled.sparse_gain")
Found = TypeVar("Found")

# Shares of G's diagonal. Beside a very stiff line, rounding can eat a whole pivot.
_PRIOR_FLOOR = 1e-13
_RIDGES = (1e-14, 1e-11, 1e-8)


class SparseProduct:
    """A sparse matrix that multiplies a complex vector in every frame. Its entries are listed row by row."""

    def __init__(self, matrix: sp.sparray) -> None:
        self._matrix, self.shape = sp.csr_array(matrix, dtype=complex), matrix.shape
        self.rows = np.repeat(np.arange(self.shape[0]), np.diff(self._matrix.indptr))
        self.columns, self.values = self._matrix.indices.astype(np.int64), self._matrix.data

    @kernel
    def times(self, vector: Complexes) -> Complexes:
        return self._matrix @ vector


class SparseGain:
    """`h` is (rows, columns). All its factors share one ordering and one workspace."""

    def __init__(self, h: sp.csr_array) -> None:
        self.h, self.adjoint, self.size = h, sp.csr_array(h.conj().T), h.shape[1]
        rows = sp.vstack([h, sp.eye_array(self.size, format="csr")], format="csr").sorted_indices()
        self.parts = 2 if rows.dtype.kind == "c" else 1
        if self.parts == 2:
            a, b = rows.data.real, rows.data.imag
            blocks = np.c_[a, -b, b, a].reshape(-1, 2, 2)
            rows = sp.csr_array(sp.bsr_array((blocks, rows.indices, rows.indptr)))
        self._rows, self.matrix = rows, GainMatrix(rows)
        self._squares = abs(self.adjoint).power(2)
        self._loaded = np.zeros(rows.shape[0] // self.parts)
        self._factor = self.matrix.factor(rows, np.zeros(rows.shape[0]), 1.0)

    def factorise(self, weights: Floats, prior: Floats) -> "GainFactor":
        """`weights` (rows,) and `prior` (columns,) are inverse variances."""
        return GainFactor(self, weights, prior, self._squares @ weights)

    def dense(self, weights: Floats) -> Matrix:
        """HᴴWH."""
        weighted = copy(self.adjoint)
        weighted.data = weighted.data * weights[weighted.indices]
        return (weighted @ self.h).toarray()

    def loaded(self, weights: Floats) -> SparseFactor:
        """The workspace, holding the factor for these weights of the rows and the prior."""
        if weights is not self._loaded:
            self._loaded = weights
            self.matrix.factor(self._rows, weights.repeat(self.parts), 0.0)
        return self._factor


class GainFactor:
    def __init__(self, gain: SparseGain, weights: Floats, prior: Floats, diagonal: Floats) -> None:
        self._gain, self._diagonal = gain, np.concatenate([np.zeros(len(weights)), diagonal])
        self._weights = np.concatenate([weights, prior + _PRIOR_FLOOR * (prior > 0) * diagonal])
        self.has_ridge = False  # a variance was asked for, and G had to be raised to give it

    def solve(self, right: Matrix) -> Matrix:
        """For a vector or for columns, of H's type."""
        if right.ndim == 2:
            return np.array([self.solve(column) for column in right.T]).reshape(right.shape[::-1]).T
        parts = np.ascontiguousarray(right).view(float)
        return self._gain.loaded(self._weights).solve(parts).view(right.dtype)

    @property
    def variance(self) -> Floats:
        """The diagonal of G⁻¹."""
        return self._variances[0][:: self._gain.parts]

    @property
    def fitted_variance(self) -> Floats:
        """The diagonal of HG⁻¹Hᴴ."""
        return self._variances[1][:: self._gain.parts][: -self._gain.size]

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        """Entries of G⁻¹, for pairs of columns that some row of a real H joins."""
        inverse = self._with_least_ridge(SparseFactor.selected_inverse)
        upper = self._gain.loaded(self._weights).upper
        wanted = np.maximum(rows, columns) * self._gain.size + np.minimum(rows, columns)
        return inverse[entry_keys(upper.indptr, upper.indices).searchsorted(wanted)]

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        return self._with_least_ridge(lambda _: self._gain.matrix.variances())

    def _with_least_ridge(self, inverted: Callable[[SparseFactor], Found]) -> Found:
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                return inverted(self._gain.loaded(self._weights))
            self._weights, self.has_ridge = self._weights + ridge * self._diagonal, True
        return inverted(self._gain.loaded(self._weights))
