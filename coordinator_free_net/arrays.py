"""Arrays as bytes, and the checks that they pass on arrival."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum
from scipy.linalg.lapack import dpotrf

from coordinator_free_net.errors import MessageError

Floats = NDArray[np.float64]

MAX_MAGNITUDE = 1e20
# Rounding may leave an eigenvalue this far below zero, as a share of the largest entry.
_ROUNDING = 1e-7
_NEGLIGIBLE = 1e-14


def pack(values: NDArray[Any], dtype: str = "<f8") -> bytes:
    return np.asarray(values, dtype).tobytes()


def unpack(raw: bytes, count: int, dtype: str) -> NDArray[Any]:
    if len(raw) != count * np.dtype(dtype).itemsize:
        raise MessageError("shape", f"{len(raw)} bytes do not hold {count} values")
    return np.frombuffer(raw, dtype).copy()


def unpack_floats(raw: bytes, count: int) -> Floats:
    values = unpack(raw, count, "<f8")
    # The sum of the sizes clears nearly every message in one call.
    if count and not (dasum(values) <= MAX_MAGNITUDE or np.abs(values).max() <= MAX_MAGNITUDE):
        if np.isfinite(values).all():
            raise MessageError("magnitude", f"a value is beyond {MAX_MAGNITUDE:g}")
        raise MessageError("non_finite", "a value is not finite")
    return values


def pack_symmetric(matrices: Floats) -> bytes:
    """The upper triangle of each matrix, row by row."""
    if not matrices.size:
        return b""
    upper, lower, _ = _triangle(matrices.shape[1])
    flat = matrices.reshape(len(matrices), -1)
    above, below = flat.take(upper, axis=1), flat.take(lower, axis=1)
    if (packed := pack(above)) == pack(below):
        return packed
    if not np.isfinite(flat).all():
        raise MessageError("non_finite", "a value is not finite")
    if np.abs(above - below).max() > _ROUNDING * np.abs(above).max() + _NEGLIGIBLE:
        raise MessageError("asymmetric", "a matrix is not symmetric")
    return pack((above + below) / 2)


def unpack_semidefinite(raw: bytes, blocks: int, size: int) -> Floats:
    """(blocks, size, size) from upper triangles."""
    triangles = unpack_floats(raw, blocks * size * (size + 1) // 2)
    if not triangles.size:
        return np.empty((blocks, size, size))
    matrices = triangles.reshape(blocks, -1).take(_triangle(size)[2], axis=1).reshape(blocks, size, size)
    # Cholesky is several times quicker than eigenvalues, and the shift lets singular matrices through.
    for block in range(blocks):
        matrix = matrices[block].T
        if dpotrf(matrix, 1)[1]:
            shift = _ROUNDING * np.abs(matrix).max() + _NEGLIGIBLE
            if dpotrf(matrix + shift * np.eye(size), 1)[1]:
                raise MessageError("indefinite", "a matrix is not positive semidefinite")
    return matrices


@lru_cache(maxsize=32)
def _triangle(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Flat positions of the upper triangle and of its mirror image, and each entry's place in the former."""
    rows, columns = np.triu_indices(size)
    upper, lower = rows * size + columns, columns * size + rows
    place = np.empty(size * size, np.intp)
    place[upper] = place[lower] = np.arange(len(upper))
    return upper, lower, place
