"""Twins of state_estimators/fused/local/screening.py."""

from libc.math cimport sqrt
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport (
    Arrays, Index, Size, cholesky, dot, gram, invert_lower, matrix_matrix, matrix_vector, new_floats,
    new_matrix, vector_matrix,
)


def _compare(prediction, last_errors):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(last_errors), rows = parts // 2, size = len(prediction.variance), c, p
    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, size * parts)
    cdef const double* variance = arrays.read(prediction.variance, size)
    cdef const double* last = arrays.read(last_errors, parts)
    totals, squares = new_floats(parts), new_floats(parts)
    evidence = new_floats(rows), new_floats(rows)
    cdef double* total = arrays.write(totals, parts)
    cdef double* square = arrays.write(squares, parts)
    cdef double* phasor_square = arrays.write(evidence[0], rows)
    cdef double* repeated = arrays.write(evidence[1], rows)

    vector_matrix(arrays.read(prediction.turning, size), response, size, parts, total)
    for p in range(parts):
        total[p] = total[p] * total[p] + 1
    for c in range(size):
        for p in range(parts):
            total[p] += variance[c] * response[c * parts + p] * response[c * parts + p]
    for p in range(parts):
        square[p] = innovation[p] * innovation[p] / total[p]
        phasor_square[p // 2] += square[p]
        repeated[p // 2] += min(innovation[p] * last[p], last[p] * last[p])
    for p in range(rows):
        repeated[p] = max(repeated[p], 0)
    return totals, squares, evidence[0], evidence[1]


def _factorise(prediction, variances):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(prediction.innovation), size = len(variances), c, p
    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, size * parts)
    cdef const double* turning = arrays.read(prediction.turning, size)
    cdef const double* variance = arrays.read(variances, size)
    cdef double* work = arrays.scratch(size + 1)
    factors, residuals, precisions = new_matrix(size + 1, parts), new_floats(parts), new_floats(parts)
    cdef double* factor = arrays.write(factors, (size + 1) * parts)
    cdef double* residual = arrays.write(residuals, parts)
    cdef double* precision = arrays.write(precisions, parts)
    cdef double* last = factor + size * parts
    cdef double root

    for c in range(size):
        work[c] = turning[c] / (1 + variance[c])
    vector_matrix(work, response, size, parts, last)
    root = sqrt(1 + dot(work, turning, size))
    for p in range(parts):
        last[p] /= root
        precision[p] = 1 - last[p] * last[p]
    for c in range(size):
        root = sqrt(variance[c] / (1 + variance[c]))
        for p in range(parts):
            factor[c * parts + p] = root * response[c * parts + p]
            precision[p] -= factor[c * parts + p] * factor[c * parts + p]
    matrix_vector(factor, size + 1, parts, innovation, work)
    vector_matrix(work, factor, size + 1, parts, residual)
    for p in range(parts):
        residual[p] = innovation[p] - residual[p]
    return factors, residuals, precisions


def _round(factors, residuals, precisions, extras, suspects, bint studentise):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(residuals), rank = len(factors), count = len(suspects), i, k, p
    cdef const double* factor = arrays.read(factors, rank * parts)
    cdef const double* residual = arrays.read(residuals, parts)
    cdef const double* precision = arrays.read(precisions, parts)
    cdef const double* extra = arrays.read(extras, parts)
    cdef const Index* suspect = arrays.read_indices(suspects, count, parts)
    gross_errors, roots, squares = new_floats(parts), new_matrix(count, count), new_floats(parts)
    cdef double* root = arrays.write(roots, count * count)
    cdef double* gross_error = arrays.write(gross_errors, parts)
    cdef double* columns = arrays.scratch(rank * count)
    cdef double* found = arrays.scratch(count)
    cdef double* whitened = arrays.scratch(count)

    for i in range(count):
        found[i] = residual[suspect[i]]
    for k in range(rank):
        for i in range(count):
            columns[k * count + i] = factor[k * parts + suspect[i]]
    gram(columns, rank, count, root)
    for k in range(count * count):
        root[k] = -root[k]
    for i in range(count):
        root[i * count + i] += 1 / extra[suspect[i]] + (1 + 1e-12)
    cholesky(root, count)
    invert_lower(root, count)
    matrix_vector(root, count, count, found, whitened)
    vector_matrix(whitened, root, count, count, found)
    for i in range(count):
        gross_error[suspect[i]] = found[i]
    if not studentise:
        return gross_errors, roots, squares

    cdef double* mixed = arrays.scratch(count * rank)
    cdef double* reach = arrays.scratch(count * parts)
    cdef double* remaining = arrays.scratch(parts)
    cdef double* square = arrays.write(squares, parts)
    cdef double variance, unexplained
    for i in range(count):
        for k in range(rank):
            columns[i * rank + k] = factor[k * parts + suspect[i]]
    matrix_matrix(root, columns, count, count, rank, mixed)
    matrix_matrix(mixed, factor, count, rank, parts, reach)
    vector_matrix(whitened, reach, count, parts, square)
    memcpy(remaining, precision, parts * sizeof(double))
    for i in range(count):
        for p in range(parts):
            remaining[p] -= reach[i * parts + p] * reach[i * parts + p]
    for p in range(parts):
        square[p] = (residual[p] + square[p]) * (residual[p] + square[p]) / max(remaining[p], 1e-13)
    for i in range(count):
        variance = unexplained = extra[suspect[i]]
        for k in range(i, count):
            unexplained -= root[k * count + i] * root[k * count + i]
        square[suspect[i]] = (variance + 1) * found[i] * found[i] / max(unexplained, 1e-12 * variance)
    return gross_errors, roots, squares
