"""A sparse symmetric positive definite matrix as L D Lᵀ, and the entries of its inverse that matter.

The ordering and the pattern are found once; new values cost one numeric factorization. Stored zeros
count as entries, so a caller asks for an entry of the inverse by storing a zero there.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from grid_math.arrays import Floats, Ints
from grid_math.compiled import kernels_in

kernel = kernels_in("grid_math.compiled.sparse_factor")


class SparseFactor:
    def __init__(self, upper: sp.csc_array) -> None:
        """From the upper triangle, with the whole diagonal, sorted and without duplicates."""
        self.upper = upper
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(f"the gain matrix is singular ({error})") from None
        self._places: Ints | None = None

    def update(self, values: Floats) -> None:
        """New values for `upper.data`."""
        self.upper.data = values
        self._solver.update(self.upper, upper=True)

    def solve(self, right: Floats) -> Floats:
        solution: Floats = self._solver.solve(right)
        return solution

    def inverse_columns(self, columns: Ints) -> Floats:
        """(size, columns)."""
        found = np.zeros((len(columns), self.upper.shape[0]))
        for row, column in zip(found, columns, strict=True):
            row[column] = 1
            row[:] = self._solver.solve(row)
        return found.T

    def selected_inverse(self) -> Floats:
        """The inverse at the entries of `upper`, in the order of `upper.data`."""
        lower, pivots, order = self._solver.factors()
        if not pivots.min() > 0:
            raise np.linalg.LinAlgError("the gain matrix is not positive definite")
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        if self._places is None:
            self._places = _places(self.upper, starts, rows, order)
        return takahashi(starts, rows, lower.data, pivots)[self._places]

    def schur_complement(self, kept: Ints) -> Floats:
        """The information on these variables, with all others marginalised out.

        Inverting their block of the inverse would lose the weak directions beside the stiff ones. But
        with their ancestors in the elimination tree they might have been ordered last, so that part of
        the factor is a Schur complement already.
        """
        lower, pivots, order = self._solver.factors()
        ranks, is_needed = np.argsort(order)[kept], np.zeros(len(order), bool)
        for column in ranks.tolist():
            while not is_needed[column]:
                is_needed[column] = True
                if lower.indptr[column] < lower.indptr[column + 1]:
                    column = lower.indices[lower.indptr[column]]
        needed = np.flatnonzero(is_needed)
        root = (lower[:, needed][needed].toarray() + np.eye(len(needed))) * np.sqrt(pivots[needed])
        is_needed[ranks] = False
        root = root[np.searchsorted(needed, np.r_[np.flatnonzero(is_needed), ranks])]
        matrix, others = root @ root.T, len(needed) - len(kept)
        if not others:
            return np.asarray(matrix, float)
        across = solve_triangular(
            np.linalg.cholesky(matrix[:others, :others]),
            matrix[:others, others:],
            lower=True,
            check_finite=False,
        )
        return np.asarray(matrix[others:, others:] - across.T @ across, float)


def entry_keys(starts: Ints, rows: Ints) -> Ints:
    """Column times size plus row for each entry of a square CSC matrix: rising, so they can be searched."""
    size = len(starts) - 1
    return np.repeat(np.arange(size) * size, np.diff(starts)) + rows


def _places(upper: sp.csc_array, starts: Ints, rows: Ints, order: Ints) -> Ints:
    """Where each entry of the matrix stands in what `takahashi` gives."""
    size = len(order)
    rank = np.argsort(order)
    one, other = rank[upper.indices], np.repeat(rank, np.diff(upper.indptr))
    wanted = np.minimum(one, other) * size + np.maximum(one, other)
    return np.where(one == other, len(rows) + one, np.searchsorted(entry_keys(starts, rows), wanted))


@kernel
def takahashi(starts: Ints, rows: Ints, lower: Floats, pivots: Floats) -> Floats:
    """Z, the inverse of (I + L) D (I + L)ᵀ, at the entries of L and then on the diagonal.

    From the last column back, with s the rows of column j:
    Z[s, j] = -Z[s, s] L[s, j] and Z[j, j] = 1/D[j] - L[s, j]ᵀ Z[s, j].
    """
    size, keys = len(pivots), entry_keys(starts, rows)
    inverse = np.zeros(len(rows) + size)
    for column in reversed(range(size)):
        span = slice(starts[column], starts[column + 1])
        below = rows[span]
        places = np.searchsorted(keys, np.minimum.outer(below, below) * size + np.maximum.outer(below, below))
        np.fill_diagonal(places, len(rows) + below)
        inverse[span] = -inverse[places] @ lower[span]
        inverse[len(rows) + column] = 1 / pivots[column] - lower[span] @ inverse[span]
    return inverse
