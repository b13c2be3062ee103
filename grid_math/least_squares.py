"""Weighted least squares on a sparse Jacobian whose pattern stays while its values and weights change."""

import numpy as np
import scipy.sparse as sp

from grid_math.arrays import Floats, Ints
from grid_math.sparse_factor import SparseFactor


class GainMatrix:
    """G = Jᵀ W J + damping · I. The pattern comes from J's, which must be sorted in each row."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self._row_count, size = pattern.shape
        lengths = np.diff(pattern.indptr)
        # Every pair of entries in one row, each once, adds to one entry of G.
        partners = np.repeat(pattern.indptr[1:], lengths) - np.arange(pattern.nnz)
        self._first, self._second = runs(np.arange(pattern.nnz), partners)
        self._row = np.repeat(np.arange(self._row_count), lengths)[self._first]
        self._copies = np.where(self._first == self._second, 1.0, 2.0)
        columns = pattern.indices.astype(np.int64)
        keys = np.r_[columns[self._second] * size + columns[self._first], np.arange(size) * (size + 1)]
        entries, places = np.unique(keys, return_inverse=True)
        self._place, self._diagonal = places[:-size], places[-size:]
        starts = np.searchsorted(entries, np.arange(size + 1) * size)
        self._upper = sp.csc_array((np.zeros(len(entries)), entries % size, starts), shape=(size, size))
        self._products = np.zeros(len(self._first))
        self._factor: SparseFactor | None = None

    def factor(self, jacobian: sp.csr_array, weights: Floats, damping: float | Floats) -> SparseFactor:
        """The same factor each time, with new values."""
        self._products = jacobian.data[self._first] * jacobian.data[self._second]
        values = np.bincount(self._place, self._products * weights[self._row], self._upper.nnz).astype(float)
        values[self._diagonal] += damping
        if self._factor is None:
            self._upper.data = values
            self._factor = SparseFactor(self._upper)
        else:
            self._factor.update(values)
        return self._factor

    def variances(self) -> tuple[Floats, Floats]:
        """Of each variable, diag G⁻¹, and of each row's fitted value, diag J G⁻¹ Jᵀ."""
        assert self._factor is not None
        inverse = self._factor.selected_inverse()
        fitted = np.bincount(self._row, self._copies * self._products * inverse[self._place], self._row_count)
        return inverse[self._diagonal], np.maximum(fitted, 0.0)


def runs(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Every index of the runs that begin at `starts`: which run it belongs to, and the index."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts + lengths - np.cumsum(lengths))[owner]
