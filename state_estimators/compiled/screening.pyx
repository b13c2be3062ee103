"""Twins of state_estimators/fused/screening.py."""

from libc.math cimport sqrt
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport (
    Arrays, Index, Size, cholesky, dot, gram, invert_lower, matrix_matrix, matrix_vector, new_floats,
    new_indices, new_matrix, vector_matrix,
)

reference = None


def _compare(prediction):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(prediction.innovation), modes = len(prediction.variance), mode, p
    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, modes * parts)
    cdef const double* variance = arrays.read(prediction.variance, modes)
    cdef double* total = arrays.scratch(parts)
    squares, extras = new_floats(parts), new_floats(parts)
    cdef double* square = arrays.write(squares, parts)
    cdef double* extra = arrays.write(extras, parts)
    cdef double widest = 0, largest = 0, threshold = reference.THRESHOLD

    vector_matrix(arrays.read(prediction.turning, modes), response, modes, parts, total)
    for p in range(parts):
        total[p] = total[p] * total[p] + 1
    for mode in range(modes):
        for p in range(parts):
            total[p] += variance[mode] * response[mode * parts + p] * response[mode * parts + p]
    for p in range(parts):
        square[p] = innovation[p] * innovation[p] / total[p]
        extra[p] = innovation[p] * innovation[p] / (threshold * threshold) - total[p]
        widest, largest = max(total[p], widest), max(square[p], largest)
    return squares, extras, widest, largest


def _evidence(prediction, squares, last_offsets):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(prediction.redundancy), parts = 2 * rows, modes = len(prediction.variance), row, p
    cdef const double* square = arrays.read(squares, parts)
    cdef double ordinary = reference.ORDINARY_SQUARE, refuting = reference.REFUTING_WEIGHT, residual
    cdef Size surprises = 0
    for row in range(rows):
        surprises += square[2 * row] + square[2 * row + 1] > ordinary
    if surprises < 2:
        return None

    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, modes * parts)
    cdef const double* redundancy = arrays.read(prediction.redundancy, rows)
    cdef const double* last = arrays.read(last_offsets, parts)
    cdef double* step = arrays.scratch(modes)
    cdef double* fitted = arrays.scratch(parts)
    evidence = new_floats(rows), new_floats(rows), new_floats(rows)
    cdef double* phasor_square = arrays.write(evidence[0], rows)
    cdef double* repeated = arrays.write(evidence[1], rows)
    cdef double* confirmed = arrays.write(evidence[2], rows)
    matrix_vector(response, modes, parts, innovation, step)
    vector_matrix(step, response, modes, parts, fitted)
    for row in range(rows):
        residual = 0
        for p in range(2 * row, 2 * row + 2):
            phasor_square[row] += square[p]
            repeated[row] += min(innovation[p] * last[p], last[p] * last[p])
            residual += (innovation[p] - fitted[p]) * (innovation[p] - fitted[p])
        repeated[row] = max(repeated[row], 0)
        confirmed[row] = max(
            redundancy[row] * phasor_square[row] - refuting * residual / (redundancy[row] + 1e-9), 0
        )
    return evidence


def _factorise(prediction, variances):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(prediction.innovation), modes = len(variances), mode, p
    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, modes * parts)
    cdef const double* turning = arrays.read(prediction.turning, modes)
    cdef const double* variance = arrays.read(variances, modes)
    cdef double* work = arrays.scratch(modes + 1)
    factors, residuals, precisions = new_matrix(modes + 1, parts), new_floats(parts), new_floats(parts)
    cdef double* factor = arrays.write(factors, (modes + 1) * parts)
    cdef double* residual = arrays.write(residuals, parts)
    cdef double* precision = arrays.write(precisions, parts)
    cdef double* last = factor + modes * parts
    cdef double root

    for mode in range(modes):
        work[mode] = turning[mode] / (1 + variance[mode])
    vector_matrix(work, response, modes, parts, last)
    root = sqrt(1 + dot(work, turning, modes))
    for p in range(parts):
        last[p] /= root
        precision[p] = 1 - last[p] * last[p]
    for mode in range(modes):
        root = sqrt(variance[mode] / (1 + variance[mode]))
        for p in range(parts):
            factor[mode * parts + p] = root * response[mode * parts + p]
            precision[p] -= factor[mode * parts + p] * factor[mode * parts + p]
    matrix_vector(factor, modes + 1, parts, innovation, work)
    vector_matrix(work, factor, modes + 1, parts, residual)
    for p in range(parts):
        residual[p] = innovation[p] - residual[p]
    return factors, residuals, precisions


def _round(factors, residuals, precisions, extras, bint judging):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(residuals), rank = len(factors), count = 0, i, k, p
    cdef const double* factor = arrays.read(factors, rank * parts)
    cdef const double* residual = arrays.read(residuals, parts)
    cdef const double* precision = arrays.read(precisions, parts)
    cdef const double* extra = arrays.read(extras, parts)
    cdef double negligible = reference.NEGLIGIBLE_VARIANCE, threshold = reference.THRESHOLD

    for p in range(parts):
        count += extra[p] > negligible
    suspects, roots, offsets = new_indices(count), new_matrix(count, count), new_floats(parts)
    cdef Index* suspect = arrays.write_indices(suspects, count)
    cdef double* root = arrays.write(roots, count * count)
    cdef double* offset = arrays.write(offsets, parts)
    cdef double* columns = arrays.scratch(rank * count)
    cdef double* found = arrays.scratch(count)
    cdef double* whitened = arrays.scratch(count)
    i = 0
    for p in range(parts):
        if extra[p] > negligible:
            suspect[i], found[i] = p, residual[p]
            i += 1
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
        offset[suspect[i]] = found[i]
    if not judging:
        return offsets, suspects, roots, extras

    cdef double* mixed = arrays.scratch(count * rank)
    cdef double* reach = arrays.scratch(count * parts)
    cdef double* remaining = arrays.scratch(parts)
    judged = new_floats(parts)
    cdef double* square = arrays.write(judged, parts)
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
    for p in range(parts):
        square[p] = square[p] / (threshold * threshold) - 1
    return offsets, suspects, roots, judged
