"""Twins of state_estimators/common/coverage.py."""

from grid_math.compiled.arrays cimport Arrays, Flag, Size, new_complexes, new_flags, square_size

reference = None


def readings(frame):
    cdef Arrays arrays = Arrays()
    cdef Size channels = len(frame.phasors), k
    cdef const double* phasor = arrays.read_complex(frame.phasors, channels)
    result = new_complexes(channels), new_flags(channels)
    cdef double* reading = arrays.write_complex(result[0], channels)
    cdef Flag* present = arrays.write_flags(result[1], channels)
    cdef double largest = reference._LARGEST_PHASOR
    for k in range(channels):
        if square_size(phasor, k) < largest * largest:
            present[k], reading[2 * k], reading[2 * k + 1] = True, phasor[2 * k], phasor[2 * k + 1]
    return result
