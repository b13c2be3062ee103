from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from grid_math.least_squares import GainMatrix
from grid_math.sparse_factor import SparseFactor


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (10, 30), (60, 25), (200, 80)])
def test_equals_the_dense_solution_as_values_and_weights_change(rows, columns):
    random = np.random.default_rng(rows)
    jacobian = sp.csr_array((random.random((rows, columns)) < 2.5 / columns).astype(float))
    gain = GainMatrix(jacobian)
    for _ in range(3):
        jacobian.data = random.normal(size=jacobian.nnz) * (random.random(jacobian.nnz) < 0.9)
        weights, right = random.random(rows) * (random.random(rows) < 0.8), random.normal(size=columns)
        factor, dense = gain.factor(jacobian, weights, 0.1), jacobian.toarray()
        inverse = np.linalg.inv(dense.T * weights @ dense + 0.1 * np.eye(columns))
        of_state, of_rows = gain.variances()
        assert factor.solve(right) == pytest.approx(inverse @ right)
        assert factor.inverse_columns(np.array([columns - 1, 0])) == pytest.approx(inverse[:, [-1, 0]])
        assert of_state == pytest.approx(inverse.diagonal())
        assert of_rows == pytest.approx((dense @ inverse @ dense.T).diagonal())


@pytest.mark.parametrize("last", [1.0, 0.5])
def test_a_matrix_that_is_not_positive_definite_is_refused(last):
    with pytest.raises(np.linalg.LinAlgError):
        SparseFactor(sp.csc_array([[1.0, 1.0], [0.0, last]])).selected_inverse()


@pytest.mark.parametrize("kept", [[29], [17, 3, 8], range(30)])
def test_a_schur_complement_keeps_weak_directions_beside_stiff_ones(kept):
    """A chain of springs, every other one stiff, against exact rational arithmetic."""
    springs = np.where(np.arange(29) % 2, 1e12, 1e3)
    matrix = np.diag(np.r_[springs, 0] + np.r_[0, springs] + 1) - np.diag(springs, 1) - np.diag(springs, -1)
    exact = np.vectorize(Fraction)(matrix)
    for other in set(range(30)) - set(kept):
        exact = exact - np.outer(exact[other], exact[other]) / exact[other, other]
    found = SparseFactor(sp.csc_array(np.triu(matrix))).schur_complement(np.array(kept))
    assert found == pytest.approx(exact[np.ix_(kept, kept)].astype(float), abs=1e-2)
