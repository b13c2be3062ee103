"""Twins of state_estimators/fused/borders.py."""

from grid_math.compiled.arrays cimport Arrays, Index, Size, dot, new_floats, new_matrix

reference = None


def _share(own, modes, parts):
    cdef Arrays arrays = Arrays()
    cdef Size size = len(own.state), count = len(parts), i, j, cell
    cdef const Index* part = arrays.read_indices(parts, count, size)
    cdef const double* state = arrays.read(own.state, size)
    cdef const double* face_value = arrays.read(own.face_value, size)
    cdef const double* covariance = arrays.read(own.covariance, size * size)
    cdef const double* hidden = arrays.read(modes.hidden_covariance, size * size)
    vectors, matrices, notes = new_matrix(1, count), new_floats(count * count), new_floats(count + 1)
    cdef double* vector = arrays.write(vectors, count)
    cdef double* matrix = arrays.write(matrices, count * count)
    cdef double* note = arrays.write(notes, count + 1)
    cdef double vaguer = reference.HIDDEN_WHEN_TOLD

    note[0] = own.onset
    for i in range(count):
        vector[i], note[i + 1] = state[part[i]], face_value[part[i]]
        for j in range(count):
            cell = part[i] * size + part[j]
            matrix[i * count + j] = covariance[cell] + vaguer * hidden[cell]
    return reference.Boundary(vectors, matrices.reshape(1, count, count), notes)


def _is_in_range(message, Size size):
    cdef Arrays arrays = Arrays()
    cdef const double* vector = arrays.read(message.vectors, size)
    cdef const double* matrix = arrays.read(message.matrices, size * size)
    cdef const double* note = arrays.read(message.notes, size + 1)
    cdef double largest = reference.LARGEST_PU, largest_variance = reference.LARGEST_VARIANCE
    return (
        dot(vector, vector, size) + dot(note, note, size + 1) < size * largest * largest
        and dot(matrix, matrix, size * size) < largest_variance * largest_variance
        and 0 <= note[0] <= 1
    )
