"""Twins of state_estimators/fused/local/filter.py. The bank's last coordinate, `size`, is the angle."""

from libc.math cimport cos, sin, sqrt

from grid_math.compiled.arrays cimport (
    Arrays, Flag, Size, dot, gram, matrix_matrix, new_complexes, new_floats, new_matrix, turn_by, vector_matrix,
)


def _expect(coordinates, double unit, levels, variances, readings, presence):
    cdef Arrays arrays = Arrays()
    cdef Size size = coordinates.size, rows = len(readings), k
    cdef double* level = arrays.write(levels, size + 1)
    cdef const double* variance = arrays.read(variances, size + 1)
    cdef const double* direction = arrays.read(coordinates.turning, size)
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
    turn_by(arrays.read_complex(coordinates.readings, size * rows), size * rows, cos(angle), sin(angle), response)
    vector_matrix(level, response, size, 2 * rows, innovation)
    for k in range(2 * rows):
        innovation[k] = reading[k] - innovation[k] if present == NULL or present[k // 2] else 0
    turn_by(level, size // 2, 0, unit * sqrt(variance[size]), arrays.write(turnings, size))
    return innovations, responses, turnings


def _voltages(state, levels, variances, errors):
    cdef Arrays arrays = Arrays()
    cdef Size size = state.coordinates.size, columns = len(state.unobservable), parts = 2 * columns, k, p
    cdef Size extra = 0 if errors is None else len(errors)
    cdef const double* level = arrays.read(levels, size + 1)
    cdef const double* variance = arrays.read(variances, size + 1)
    cdef const double* shapes = arrays.read_complex(state.coordinates.voltages, (size + 1) * columns)
    cdef double* factor = arrays.scratch((size + 1 + extra) * parts)
    cdef double* unobservable = arrays.scratch(parts)
    voltages, covariance = new_complexes(columns), new_matrix(parts, parts)
    cdef double* voltage = arrays.write_complex(voltages, columns)
    cdef double scale = state.scale, unit = state.angle_unit, deviation
    cdef double real = cos(level[size] * unit), imag = sin(level[size] * unit)

    turn_by(shapes, (size + 1) * columns, real * scale, imag * scale, factor)
    turn_by(arrays.read_complex(state.unobservable, columns), columns, real, imag, unobservable)
    vector_matrix(level, factor, size, parts, voltage)
    for p in range(parts):
        voltage[p] += unobservable[p]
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
