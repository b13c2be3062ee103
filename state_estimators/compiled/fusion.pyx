"""Twins of state_estimators/fused/fusion.py."""

from libc.math cimport INFINITY

from grid_math.compiled.arrays cimport (
    Arrays, Index, Size, cholesky, gram, new_floats, new_indices, new_matrix, solve_lower,
)


def _join(own, others):
    cdef Arrays arrays = Arrays()
    cdef Size size = len(own.state), width = size + 1, shared = 0, start = 0, count, i, j
    for other in others:
        shared += len(other.parts)
    cdef const double* state = arrays.read(own.state, size)
    cdef const double* covariance = arrays.read(own.covariance, size * size)
    cdef Index* part = arrays.write_indices(new_indices(shared), shared)
    cdef double* total = arrays.zeros(shared * shared)
    cdef double* whitened = arrays.scratch(shared * width)  # the transpose of what `whiten` gives
    cdef const Index* their_part
    cdef const double* their_state
    cdef const double* their_covariance

    for other in others:
        count = len(other.parts)
        their_part = arrays.read_indices(other.parts, count, size)
        their_state = arrays.read(other.state, count)
        their_covariance = arrays.read(other.covariance, count * count)
        for i in range(count):
            part[start + i] = their_part[i]
            whitened[(start + i) * width + size] = their_state[i] - state[their_part[i]]
            for j in range(count):
                total[(start + i) * shared + start + j] = their_covariance[i * count + j]
        start += count
    for i in range(shared):
        for j in range(size):
            whitened[i * width + j] = covariance[part[i] * size + j]
        for j in range(shared):
            total[i * shared + j] += whitened[i * width + part[j]]
        total[i * shared + i] *= 1 + 1e-13
    shifts = new_floats(size)
    if not (shared and cholesky(total, shared)):
        return shifts, own.covariance, INFINITY

    cdef double* products = arrays.scratch(width * width)
    cdef double* shift = arrays.write(shifts, size)
    covariances = new_matrix(size, size)
    cdef double* joined = arrays.write(covariances, size * size)
    solve_lower(total, shared, whitened, width)
    gram(whitened, shared, width, products)
    for i in range(size):
        shift[i] = products[size * width + i]
        for j in range(size):
            joined[i * size + j] = covariance[i * size + j] - products[i * width + j]
    return shifts, covariances, products[width * width - 1]
