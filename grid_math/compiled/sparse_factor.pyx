"""Twins of grid_math/sparse_factor.py."""

from grid_math.compiled.arrays cimport Arrays, Index, Size, new_floats, new_indices

reference = None


def takahashi(starts, rows, lower, pivots):
    cdef Arrays arrays = Arrays()
    cdef Size size = len(pivots), count = len(rows), column, entry, other, row, place, last
    cdef const Index* start = arrays.read_indices(starts, size + 1, count + 1)
    cdef const Index* below = arrays.read_indices(rows, count, size)
    cdef const double* factor = arrays.read(lower, count)
    cdef const double* pivot = arrays.read(pivots, size)
    inverse = new_floats(count + size)
    cdef double* z = arrays.write(inverse, count + size)
    # One more than where each row stands in the column at hand, or 0.
    cdef Index* after = arrays.write_indices(new_indices(size), size)
    cdef double total, weight
    for column in reversed(range(size)):
        for entry in range(start[column], start[column + 1]):
            after[below[entry]] = entry + 1
            last = below[entry]
        for entry in range(start[column], start[column + 1]):
            row, weight = below[entry], factor[entry]
            total = z[count + row] * weight
            for other in range(start[row], start[row + 1]):
                if below[other] > last:
                    break
                place = after[below[other]] - 1
                if place >= 0:
                    z[place] -= z[other] * weight
                    total += z[other] * factor[place]
            z[entry] -= total
        total = 1 / pivot[column]
        for entry in range(start[column], start[column + 1]):
            total -= factor[entry] * z[entry]
            after[below[entry]] = 0
        z[count + column] = total
    return inverse
