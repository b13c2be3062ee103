"""Twins of grid_math/sparse_gain.py."""

from grid_math.compiled.arrays cimport Arrays, Index, Size, new_complexes, turn_by

reference = None


cdef struct Entries:
    Size count
    const Index* rows
    const Index* columns
    const double* values


cdef Entries _entries(Arrays arrays, matrix, Size rows, Size columns) except *:
    cdef Size count = len(matrix.values)
    return Entries(
        count,
        arrays.read_indices(matrix.rows, count, rows),
        arrays.read_indices(matrix.columns, count, columns),
        arrays.read_complex(matrix.values, count),
    )


cdef inline void _add(Entries* entries, Size k, const double* vector, double* out) noexcept:
    """One entry's share of the product with a vector."""
    cdef const double* a = entries.values + 2 * k
    cdef double x = vector[2 * entries.columns[k]], y = vector[2 * entries.columns[k] + 1]
    out += 2 * entries.rows[k]
    out[0], out[1] = out[0] + (a[0] * x - a[1] * y), out[1] + (a[0] * y + a[1] * x)


def times(self, vectors):
    cdef Arrays arrays = Arrays()
    cdef Size rows = self.shape[0], columns = self.shape[1], k
    cdef Entries entries = _entries(arrays, self, rows, columns)
    cdef const double* vector = arrays.read_complex(vectors, columns)
    product = new_complexes(rows)
    cdef double* out = arrays.write_complex(product, rows)
    for k in range(entries.count):
        _add(&entries, k, vector, out)
    return product


def solve_again(self, rights):
    cdef Arrays arrays = Arrays()
    lower, reciprocals, upper = self._triangles
    cdef Size size = len(reciprocals), k
    cdef Entries below = _entries(arrays, lower, size, size), above = _entries(arrays, upper, size, size)
    cdef const double* reciprocal = arrays.read_complex(reciprocals, size)
    cdef const Index* place = arrays.read_indices(self._gain.place, size, size)
    cdef const double* right = arrays.read_complex(rights, size)
    cdef double* x = arrays.zeros(2 * size)
    solution = new_complexes(size)
    cdef double* out = arrays.write_complex(solution, size)

    for k in range(size):
        x[2 * place[k]], x[2 * place[k] + 1] = right[2 * k], right[2 * k + 1]
    for k in range(below.count):
        _add(&below, k, x, x)
    for k in range(size):
        turn_by(x + 2 * k, 1, reciprocal[2 * k], reciprocal[2 * k + 1], x + 2 * k)
    for k in reversed(range(above.count)):
        _add(&above, k, x, x)
    for k in range(size):
        out[2 * k], out[2 * k + 1] = x[2 * place[k]], x[2 * place[k] + 1]
    return solution
