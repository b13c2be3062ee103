"""Twins of state_estimators/fused/surprise.py."""

from libc.math cimport INFINITY, exp, log

from grid_math.compiled.arrays cimport Arrays, Size, new_floats

reference = None


def _evidence(self, squares, repeats, confirmations):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(squares), k
    cdef const double* square = arrays.read(squares, rows)
    cdef const double* repeated = arrays.read(repeats, rows)
    cdef const double* confirmed = arrays.read(confirmations, rows)
    cdef const double* log_ways = arrays.read(self._log_ways, rows - 1)
    chances = new_floats(rows)
    cdef double* chance = arrays.write(chances, rows)
    cdef double share = max(self.share, reference.LEAST_SHARE), common = reference.OUTLIER_SQUARE
    cdef double margin = reference.NOISE_MARGIN, beyond_noise = reference.BEYOND_NOISE_SQUARE
    cdef double repeat_weight = reference.REPEAT_WEIGHT, confirmed_weight = reference.CONFIRMED_WEIGHT
    cdef double rarity, least = INFINITY

    for k in range(rows):
        rarity = max(square[k], common) + repeat_weight * repeated[k] + confirmed_weight * confirmed[k]
        chance[k] = exp(-0.5 / margin * min(square[k], beyond_noise)) + share * common / rarity
    chances.sort()
    for k in range(1, rows):
        least = min(log_ways[k - 1] + (k + 1) * log(chance[k]), least)
    return -least
