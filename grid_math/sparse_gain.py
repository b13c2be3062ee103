"""The sparse gain matrix G = HᴴWH + diag(prior): ordered once, factorised for any weights.

Variances need G⁻¹ only where the factor L has entries. With G = LDLᴴ, Takahashi's equations give them
column by column from the last, for i and k among the rows of column j of L:

    Z[i, j] = −Σₖ Z[i, k] L[k, j],   Z[j, j] = 1/D[j] − Σₖ conj(Z[k, j]) L[k, j]

Columns at the same depth of the elimination tree do not depend on each other and are done together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from grid_math.arrays import Complexes, Floats, Ints
from grid_math.compiled import kernels_in
from grid_math.hermitian import Matrix

kernel = kernels_in("grid_math.compiled.sparse_gain")

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}
# Rounding may not eat a whole pivot where a weak prior stands beside a very stiff line.
_PRIOR_FLOOR = 1e-13


@dataclass(frozen=True, eq=False)
class _Level:
    """Positions among the entries of L + Lᴴ, for the columns at one depth."""

    diagonal: Ints
    below: Ints
    mirrored: Ints  # of each entry of `below`
    column_starts: Ints  # in `below`
    term_inverse: Ints
    term_factor: Ints
    term_starts: Ints  # one for each entry of `below`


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
    """`h` is (rows, columns), real or complex."""

    def __init__(self, h: sp.csr_array) -> None:
        self.h, self.adjoint = h, sp.csr_array(h.conj().T)
        self.size = size = h.shape[1]
        entry_row = np.repeat(np.arange(h.shape[0]), np.diff(h.indptr))
        by_row = sp.csr_array((np.ones(h.nnz), (np.arange(h.nnz), entry_row)), shape=(h.nnz, h.shape[0]))
        left, right = (by_row @ by_row.T).nonzero()  # every pair of entries in one row
        rows, columns = np.r_[h.indices[left], :size], np.r_[h.indices[right], :size]
        dominant = np.where(rows == columns, float(len(rows)), -1.0)
        pattern = sp.csc_array((dominant, (rows, columns)), shape=(size, size))
        self.place = splu(pattern, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING).perm_c.astype(np.int64)
        self.order = np.argsort(self.place)

        self._keys, slot = np.unique(self.place[columns] * size + self.place[rows], return_inverse=True)
        products = h.data[left].conj() * h.data[right]
        shape = (len(self._keys), h.shape[0])
        self._assemble = sp.csr_array((products, (slot[: len(left)], entry_row[left])), shape=shape)
        self._diagonal = slot[len(left) :]
        starts = np.searchsorted(self._keys, np.arange(size + 1) * size)
        self._indices, self._starts = (self._keys % size).astype(np.int32), starts.astype(np.int32)

    def factorise(self, weights: Floats, prior: Floats) -> "GainFactor":
        """`weights` (rows,) and `prior` (columns,) are inverse variances."""
        data = self._assemble @ weights
        data[self._diagonal] += prior + _PRIOR_FLOOR * (prior > 0) * data[self._diagonal]
        matrix = sp.csc_array((data, self._indices, self._starts), shape=(self.size, self.size))
        return GainFactor(self, splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1, **_NO_PIVOTING))

    def dense(self, weights: Floats) -> Matrix:
        """HᴴWH, in the columns' own order."""
        matrix = np.zeros(self.size**2, self.h.dtype)
        matrix[self._dense_positions] = self._assemble @ weights
        return matrix.reshape(self.size, self.size)

    @cached_property
    def _dense_positions(self) -> Ints:
        columns, rows = np.divmod(self._keys, self.size)
        return self.order[rows] * self.size + self.order[columns]

    @cached_property
    def _elimination(self) -> tuple[Ints, list[_Level]]:
        """The entries of L + Lᴴ as column * size + row, sorted, and the levels below the roots."""
        size = self.size
        below = [
            {row for row in self._indices[self._starts[j] : self._starts[j + 1]].tolist() if row > j}
            for j in range(size)
        ]
        for rows in below:
            if rows:
                below[min(rows)] |= rows - {min(rows)}
        depth = np.zeros(size, np.int64)
        for j in reversed(range(size)):
            depth[j] = depth[min(below[j])] + 1 if below[j] else 0
        row = np.array([i for rows in below for i in sorted(rows)], np.int64)
        count = np.array([len(rows) for rows in below])
        column = np.repeat(np.arange(size), count)
        keys = np.sort(np.r_[column * size + row, row * size + column, np.arange(size) * (size + 1)])

        def at(i: Ints, j: Ints) -> Ints:
            return np.searchsorted(keys, j * size + i)

        levels, first = [], np.cumsum(count) - count
        for level in range(1, depth.max() + 1):
            columns, entries = np.flatnonzero(depth == level), depth[column] == level
            i, j = row[entries], column[entries]
            term_starts = np.cumsum(count[j]) - count[j]
            k = row[np.repeat(first[j] - term_starts, count[j]) + np.arange(count[j].sum())]
            column_starts = np.cumsum(count[columns]) - count[columns]
            terms = at(np.repeat(i, count[j]), k), at(k, np.repeat(j, count[j]))
            levels.append(
                _Level(at(columns, columns), at(i, j), at(j, i), column_starts, *terms, term_starts)
            )
        return keys, levels

    def inverse_on_pattern(self, lu: Any) -> Matrix:
        """G⁻¹ at the entries of G."""
        keys, levels = self._elimination
        lower = lu.L
        columns = np.repeat(np.arange(self.size), np.diff(lower.indptr))
        factor, inverse = np.zeros((2, len(keys)), lower.dtype)
        factor[np.searchsorted(keys, columns * self.size + lower.indices)] = lower.data
        inverse[np.searchsorted(keys, np.arange(self.size) * (self.size + 1))] = 1 / lu.U.diagonal().real
        for level in levels:
            sums = -np.add.reduceat(
                inverse[level.term_inverse] * factor[level.term_factor], level.term_starts
            )
            inverse[level.below] = sums
            inverse[level.mirrored] = sums = sums.conj()
            inverse[level.diagonal] -= np.add.reduceat(sums * factor[level.below], level.column_starts).real
        return inverse[np.searchsorted(keys, self._keys)]

    def entries(self, on_pattern: Matrix, rows: Ints, columns: Ints) -> Matrix:
        return on_pattern[np.searchsorted(self._keys, self.place[columns] * self.size + self.place[rows])]

    def row_products(self, on_pattern: Matrix) -> Floats:
        return (self._assemble.T @ on_pattern.conj()).real


class GainFactor:
    def __init__(self, gain: SparseGain, lu: Any) -> None:
        self._gain, self._lu = gain, lu

    def solve(self, right: Matrix) -> Matrix:
        return self._lu.solve(right.take(self._gain.order, 0)).take(self._gain.place, 0)

    @kernel
    def solve_again(self, right: Complexes) -> Complexes:
        """For one complex vector, where the factor serves many frames and so is worth unpacking."""
        return self.solve(right)

    @cached_property
    def _triangles(self) -> tuple[SparseProduct, Complexes, SparseProduct]:
        """A, 1/D and B, with G = (I − A) D (I − B) in the order of elimination."""
        reciprocal = 1 / self._lu.U.diagonal().astype(complex)
        upper = sp.diags_array(reciprocal) @ sp.triu(self._lu.U, 1)
        return SparseProduct(-sp.tril(self._lu.L, -1)), reciprocal, SparseProduct(-upper)

    @cached_property
    def _inverse(self) -> Matrix:
        return self._gain.inverse_on_pattern(self._lu)

    def covariance(self, rows: Ints, columns: Ints) -> Matrix:
        """Entries of G⁻¹, for pairs of columns that some row of H joins."""
        return self._gain.entries(self._inverse, rows, columns)

    @cached_property
    def variance(self) -> Floats:
        """The diagonal of G⁻¹."""
        columns = np.arange(self._gain.size)
        return self.covariance(columns, columns).real

    @cached_property
    def fitted_variance(self) -> Floats:
        """The diagonal of HG⁻¹Hᴴ."""
        return self._gain.row_products(self._inverse)
