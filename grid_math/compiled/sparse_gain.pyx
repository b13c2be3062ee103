"""Twins of grid_math/sparse_gain.py."""

from grid_math.compiled.arrays cimport Arrays, Index, Size, new_complexes

reference = None


def times(self, vectors):
    cdef Arrays arrays = Arrays()
    cdef Size height = self.shape[0], width = self.shape[1], count = len(self.values), k
    cdef const Index* rows = arrays.read_indices(self.rows, count, height)
    cdef const Index* columns = arrays.read_indices(self.columns, count, width)
    cdef const double* values = arrays.read_complex(self.values, count)
    cdef const double* vector = arrays.read_complex(vectors, width)
    product = new_complexes(height)
    cdef double* out = arrays.write_complex(product, height)
    cdef double a, b, x, y
    for k in range(count):
        a, b, x, y = values[2 * k], values[2 * k + 1], vector[2 * columns[k]], vector[2 * columns[k] + 1]
        out[2 * rows[k]] += a * x - b * y
        out[2 * rows[k] + 1] += a * y + b * x
    return product
