"""Twins of state_estimators/fused/tracker.py. The ladder's last coordinate, `size`, is the angle."""

from libc.math cimport atan2, copysign, cos, fabs, sin, sqrt
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport (
    Arrays, Flag, Index, Size, clip, dot, gram, matrix_matrix, matrix_vector, new_complexes, new_floats,
    new_matrix, turn_by, vector_matrix,
)

reference = None


def _expect(modes, double unit, levels, variances, readings, presence):
    cdef Arrays arrays = Arrays()
    cdef Size size = modes.size, rows = len(readings), k
    cdef double* level = arrays.write(levels, size + 1)
    cdef const double* variance = arrays.read(variances, size + 1)
    cdef const double* direction = arrays.read(modes.turning, size)
    cdef const double* reading = arrays.read_complex(readings, rows)
    cdef const Flag* present = NULL
    if presence is not None:
        present = arrays.read_flags(presence, rows)
    innovations, responses, turnings = new_floats(2 * rows), new_matrix(size, 2 * rows), new_floats(size)
    cdef double* innovation = arrays.write(innovations, 2 * rows)
    cdef double* response = arrays.write(responses, size * 2 * rows)
    cdef double along = dot(direction, level, size), angle = level[size] * unit

    for k in range(size):
        level[k] -= direction[k] * along
    turn_by(arrays.read_complex(modes.readings, size * rows), size * rows, cos(angle), sin(angle), response)
    vector_matrix(level, response, size, 2 * rows, innovation)
    for k in range(2 * rows):
        innovation[k] = reading[k] - innovation[k] if present == NULL or present[k // 2] else 0
    turn_by(level, size // 2, 0, unit * sqrt(variance[size]), arrays.write(turnings, size))
    return reference.Prediction(innovations, responses, variances[:size], turnings, modes.redundancy)


def _fit(prediction, taken, offsets):
    cdef Arrays arrays = Arrays()
    cdef Size size = len(prediction.variance), rows = len(prediction.redundancy), parts = 2 * rows, p
    cdef const double* innovation = arrays.read(prediction.innovation, parts)
    cdef const double* response = arrays.read(prediction.response, size * parts)
    cdef const double* redundancy = arrays.read(prediction.redundancy, rows)
    cdef const double* removed = arrays.read(taken, parts)
    cdef const double* offset = arrays.read(offsets, parts)
    fit = new_floats(parts), new_floats(size), new_complexes(rows)
    cdef double* cleaned = arrays.write(fit[0], parts)
    cdef double* step = arrays.write(fit[1], size)
    cdef double* residual = arrays.write_complex(fit[2], rows)

    for p in range(parts):
        cleaned[p] = innovation[p] - removed[p]
    matrix_vector(response, size, parts, cleaned, step)
    vector_matrix(step, response, size, parts, residual)
    for p in range(parts):
        residual[p] = cleaned[p] - residual[p] + redundancy[p // 2] * offset[p]
    return fit


def _measure(modes, double unit, predicted, steps, double angle_variance):
    cdef Arrays arrays = Arrays()
    cdef Size size = modes.size, k
    cdef const double* step = arrays.read(steps, size)
    cdef const double* mean = arrays.read_complex(modes.mean, size // 2)
    measurement = new_floats(size + 1)
    cdef double* measured = arrays.write(measurement, size + 1)
    cdef double real = 0, imag = 0, surprise, believed, back

    memcpy(measured, arrays.read(predicted, size + 1), (size + 1) * sizeof(double))
    for k in range(size):
        measured[k] += step[k]
    if modes.anchored:
        for k in range(0, size, 2):
            real += mean[k] * measured[k] - mean[k + 1] * measured[k + 1]
            imag += mean[k] * measured[k + 1] + mean[k + 1] * measured[k]
        surprise = atan2(imag, real) / unit
        measured[size] += surprise
        believed = angle_variance + (surprise * surprise / (9 * (angle_variance + 1))) ** 4
        back = -surprise * unit * believed / (believed + 1)
        turn_by(measured, size // 2, cos(back), sin(back), measured)
    return measurement


def _effect(modes, responses, chosen):
    cdef Arrays arrays = Arrays()
    cdef Size size = modes.size, parts = responses.shape[1], count = len(chosen), i, k
    cdef const double* response = arrays.read(responses, size * parts)
    cdef const double* direction = arrays.read(modes.turning, size)
    cdef const Index* part = arrays.read_indices(chosen, count, parts)
    effects = new_matrix(count, size + 1)
    cdef double* effect = arrays.write(effects, count * (size + 1))
    for i in range(count):
        for k in range(size):
            effect[k] = response[k * parts + part[i]]
        effect[size] = dot(direction, effect, size)
        effect += size + 1
    return effects


def _doubts(offsets, before, suspects):
    cdef Arrays arrays = Arrays()
    cdef Size parts = len(offsets), count = len(suspects), i
    cdef const double* offset = arrays.read(offsets, parts)
    cdef const double* last_offset = arrays.read(before, parts)
    cdef const Index* suspect = arrays.read_indices(suspects, count, parts)
    cdef double common = reference.COMMON_OUTLIER_SIGMAS, now, last, repeated, huge
    cdef bint any_doubt = False
    doubts = new_matrix(2, count)
    cdef double* doubt = arrays.write(doubts, 2 * count)
    for i in range(count):
        now, last = offset[suspect[i]], last_offset[suspect[i]]
        any_doubt |= now * last > 1 or fabs(now) > common
        repeated = max(min(fabs(now), copysign(last, last * now)) - 1, 0)
        huge = clip(fabs(now) / common - 1, 0, 1)
        doubt[i], doubt[count + i] = copysign(repeated * (1 - huge), now), max(repeated, huge * fabs(now))
    return doubts if any_doubt else None


def _conclude(self, levels, variances, errors):
    cdef Arrays arrays = Arrays()
    motion = self._motion
    cdef Size size = motion.modes.size, columns = len(motion.hidden), parts = 2 * columns, k, p
    cdef Size extra = 0 if errors is None else len(errors)
    cdef const double* level = arrays.read(levels, size + 1)
    cdef const double* variance = arrays.read(variances, size + 1)
    cdef const double* shapes = arrays.read_complex(motion.modes.voltages, (size + 1) * columns)
    cdef double* factor = arrays.scratch((size + 1 + extra) * parts)
    cdef double* hidden = arrays.scratch(parts)
    voltages, covariance = new_complexes(columns), new_matrix(parts, parts)
    cdef double* voltage = arrays.write_complex(voltages, columns)
    cdef double scale = motion.scale, unit = motion.angle_unit, deviation
    cdef double real = cos(level[size] * unit), imag = sin(level[size] * unit)

    turn_by(shapes, (size + 1) * columns, real * scale, imag * scale, factor)
    turn_by(arrays.read_complex(motion.hidden, columns), columns, real, imag, hidden)
    vector_matrix(level, factor, size, parts, voltage)
    for p in range(parts):
        voltage[p] += hidden[p]
    if extra:
        matrix_matrix(
            arrays.read(errors, extra * (size + 1)), factor,
            extra, size + 1, parts, factor + (size + 1) * parts,
        )
    for k in range(size + 1):
        deviation = sqrt(variance[k])
        for p in range(parts):
            factor[k * parts + p] *= deviation
    gram(factor, size + 1 + extra, parts, arrays.write(covariance, parts * parts))
    return voltages, covariance, complex(real, imag)
