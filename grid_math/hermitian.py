"""Dense positive definite matrices, real or complex, with little overhead around LAPACK.

The noise is circular, so the covariance of [real parts; imaginary parts] is `real_form(C)` of a
complex matrix C of half the size. C's diagonal is the variance of each part, not of their sum.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from grid_math.arrays import Complexes, Floats

Matrix = NDArray[Any]

_SETTLED = 1e-8  # a relative change of the covariance; it moves an estimate by about 1e-11 pu


class Cholesky:
    def __init__(self, matrix: Matrix) -> None:
        is_complex = matrix.dtype.kind == "c"
        factorise = lapack.zpotrf if is_complex else lapack.dpotrf
        self._solve = lapack.zpotrs if is_complex else lapack.dpotrs
        self._invert = lapack.zpotri if is_complex else lapack.dpotri
        self._lower, failed = factorise(matrix, lower=True)
        # Beside a very stiff line, rounding can swallow the little that is known of an unmeasured bus.
        for share in (1e-14, 1e-11, 1e-8):
            if not failed:
                break
            self._lower, failed = factorise(matrix + np.diag(share * np.abs(matrix.diagonal())), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Matrix) -> Matrix:
        return self._solve(self._lower, right, True)[0]

    def inverse(self) -> Matrix:
        lower = self._invert(self._lower, lower=True)[0]
        whole = lower + lower.conj().T
        np.fill_diagonal(whole, lower.diagonal().real)
        return whole


def inverse(matrix: Matrix) -> Matrix:
    return Cholesky(matrix).inverse()


def plus_diagonal(matrix: Matrix, diagonal: float | Floats) -> Matrix:
    total = matrix.copy()
    total.flat[:: len(total) + 1] += diagonal
    return total


def has_settled(old: Matrix, new: Matrix) -> bool:
    """Whether a covariance recursion has reached its fixed point, as near as matters to any result."""
    deviation = np.sqrt(old.diagonal().real)
    return bool((np.abs(new - old) <= _SETTLED * np.outer(deviation, deviation)).all())


def real_form(matrix: Matrix) -> Floats:
    """What `matrix` (..., rows, columns) does to [real parts; imaginary parts]."""
    *stack, rows, columns = matrix.shape
    real = np.empty((*stack, 2 * rows, 2 * columns))
    real[..., :rows, :columns] = real[..., rows:, columns:] = matrix.real
    real[..., rows:, :columns] = matrix.imag
    real[..., :rows, columns:] = -matrix.imag
    return real


def complex_form(matrix: Matrix) -> Complexes:
    """The inverse of `real_form`. Of any other covariance it keeps the circular part."""
    n = matrix.shape[-1] // 2
    return (matrix[..., :n, :n] + matrix[..., n:, n:] + 1j * (matrix[..., n:, :n] - matrix[..., :n, n:])) / 2


def split(values: Complexes) -> Floats:
    """[real parts; imaginary parts] along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)


def join(parts: Floats) -> Complexes:
    """The inverse of `split`."""
    n = parts.shape[-1] // 2
    return parts[..., :n] + 1j * parts[..., n:]


def circular(variance: Floats) -> Floats:
    """(buses, 2, 2) covariances whose two parts are independent and have this variance."""
    covariance = np.zeros((len(variance), 2, 2))
    covariance[:, 0, 0] = covariance[:, 1, 1] = variance
    return covariance
