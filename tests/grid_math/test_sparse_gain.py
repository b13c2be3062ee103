import numpy as np
import pytest
import scipy.sparse as sp

from grid_math.sparse_gain import SparseGain, SparseProduct


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("rows", "columns"), [(0, 3), (1, 1), (10, 30), (60, 25), (200, 80)])
def test_equals_the_dense_inverse(rows, columns, dtype):
    rng = np.random.default_rng(rows)
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 2.5 / columns)
    dense = dense * np.exp(6j * rng.random(dense.shape)) if dtype is complex else dense
    weights, prior = rng.random(rows) * (rng.random(rows) < 0.8), 0.1 + rng.random(columns)
    gain = SparseGain(sp.csr_array(dense))
    factor = gain.factorise(weights, prior)

    matrix = dense.conj().T * weights @ dense
    inverse = np.linalg.inv(matrix + np.diag(prior))
    right = rng.normal(size=columns).astype(dtype)
    joined = np.nonzero(np.abs(dense).T @ np.abs(dense))
    assert gain.dense(weights) == pytest.approx(matrix)
    gain.factorise(2 * weights, prior).solve(right)  # another factor takes the workspace
    assert factor.solve(right) == pytest.approx(inverse @ right)
    turned = right * np.exp(1j * np.arange(columns))
    assert factor.solve(dense.conj().T) == pytest.approx(inverse @ dense.conj().T)
    assert SparseProduct(sp.csr_array(dense)).times(turned) == pytest.approx(dense @ turned)
    assert factor.variance == pytest.approx(inverse.diagonal().real)
    if dtype is float:
        assert factor.covariance(*joined) == pytest.approx(inverse[joined])
    assert factor.fitted_variance == pytest.approx((dense @ inverse @ dense.conj().T).diagonal().real)


def test_a_pivot_that_rounding_eats_is_restored():
    """A voltage, and the current in a line whose weight is 10¹⁸ times as large."""
    factor = SparseGain(sp.csr_array([[1.0, 0], [1e9, -1e9]])).factorise(np.ones(2), np.zeros(2))
    assert (factor.variance > 0).all()
    assert factor.has_ridge
    assert np.isfinite(factor.solve(np.ones(2))).all()
