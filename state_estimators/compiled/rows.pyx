"""Twins of state_estimators/fused/rows.py."""

from libc.math cimport sqrt

from grid_math.compiled.arrays cimport (
    Arrays, Flag, Size, new_complexes, new_flags, new_floats, square_size,
)

reference = None


def read(self, phasors):
    cdef Arrays arrays = Arrays()
    cdef Size rows = self.count, channels = self.channel_count, k
    cdef const double* phasor = arrays.read_complex(phasors, channels)
    cdef const double* largest = arrays.read(self._largest, rows)
    cdef const double* weight = arrays.read(self._weight, rows)
    result = new_complexes(rows), new_floats(rows), new_flags(rows)
    cdef double* reading = arrays.write_complex(result[0], rows)
    cdef double* size = arrays.write(result[1], rows)
    cdef Flag* possible = arrays.write_flags(result[2], rows)
    cdef double magnitude

    for k in range(channels):
        magnitude = sqrt(square_size(phasor, k))
        if magnitude <= largest[k]:
            possible[k], size[k] = True, magnitude * weight[k]
            reading[2 * k], reading[2 * k + 1] = phasor[2 * k] * weight[k], phasor[2 * k + 1] * weight[k]
    for k in range(channels, rows):
        possible[k] = True
    return result
