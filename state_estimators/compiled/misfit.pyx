"""Twins of state_estimators/common/misfit.py."""

from libc.math cimport sqrt

from grid_math.compiled.arrays cimport (
    Arrays, Flag, Index, Size, new_complexes, new_flags, square_size, turn_by,
)

reference = None


def suspects(self, residuals, *, bint least_squares=False):
    cdef Arrays arrays = Arrays()
    cdef Size channels = len(self._scale), own = len(self._limit), k, end
    cdef const double* residual = arrays.read_complex(residuals, channels)
    cdef const double* scale = arrays.read_complex(self._scale, channels)
    cdef const double* mean = arrays.read_complex(self._mean, channels)
    cdef const double* gross_sigmas = arrays.read(self._gross_sigmas, channels)
    cdef const double* is_voltage = arrays.read(self._is_voltage, channels)
    sigmas = new_complexes(channels)
    cdef double* sigma = arrays.write_complex(sigmas, channels)
    cdef bint robust = self._robust, remembers = self._remembers
    cdef double rejected = reference._REJECTED_SIGMAS, gross = reference._GROSS_SIGMAS
    cdef double square, worst_square = 0, voltage_square = gross * gross
    cdef Size worst = -1, worst_voltage = -1

    for k in range(channels):
        turn_by(residual + 2 * k, 1, scale[2 * k], 0, sigma + 2 * k)
        if robust:
            turn_by(sigma + 2 * k, 1, rejected / max(sqrt(square_size(sigma, k)), rejected), 0, sigma + 2 * k)
        if remembers:
            for end in range(2 * k, 2 * k + 2):
                sigma[end] = (mean[end] + sigma[end]) * 0.5
        square = square_size(sigma, k)
        if square > gross_sigmas[k] * gross_sigmas[k] and square > worst_square:
            worst, worst_square = k, square
        if square * is_voltage[k] > voltage_square:
            worst_voltage, voltage_square = k, square
    if remembers:
        self._mean = sigmas
    if not least_squares:
        self.offset = self._fit(sigmas)
    elif robust or worst < 0:
        return None

    cdef const double* limit = arrays.read(self._limit, own)
    cdef const double* offset = arrays.read_complex(self.offset, own)
    result = new_flags(own)
    cdef Flag* suspect = arrays.write_flags(result, own)
    if not least_squares:
        for k in range(own):
            suspect[k] = square_size(offset, k) > limit[k] * limit[k]
    if robust or worst < 0:
        return result

    cdef double* pull = arrays.scratch(2 * own)
    cdef const Index* ends = arrays.read_indices(self._ends, 2 * channels, self._columns)
    if worst_voltage >= 0:
        worst = worst_voltage
    turn_by(arrays.read_complex(self._pull_of(worst), own), own, sigma[2 * worst], sigma[2 * worst + 1], pull)
    if not least_squares:
        for k in range(2 * own):
            pull[k] -= offset[k]
    for k in range(own):
        suspect[k] |= square_size(pull, k) > limit[k] * limit[k]
    for k in range(channels):
        if square_size(sigma, k) > gross_sigmas[k] * gross_sigmas[k]:
            for end in range(2 * k, 2 * k + 2):
                if ends[end] < own:
                    suspect[ends[end]] = True
    return result
