"""Twins of state_estimators/fused/ladder.py. A *cell* is one rung of one coordinate."""

from libc.math cimport exp, expm1, log
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport Arrays, Size, clip, matrix_matrix, new_floats

reference = None

cdef enum:
    # A state's entries: the means, then the covariances in the order of PAIRS.
    LEVEL, RATE, BEND, LEVEL_BEND, LEVEL_RATE, LEVEL_VARIANCE, RATE_VARIANCE, BEND_VARIANCE, RATE_BEND
    ENTRIES


def predict(self):
    cdef Arrays arrays = Arrays()
    cdef Size rungs = len(self.weight), size = len(self.unrest), cells = rungs * size
    cdef Size angle = size - 1, jitter = rungs - 2, jump = rungs - 1, rung, i, j, c
    cdef double* state = arrays.write(self.state, ENTRIES * cells)
    cdef const double* unrest = arrays.read(self.unrest, size)
    cdef const double* strength_square = arrays.read(self._strength_square, size)
    cdef const double* transition = arrays.read(self._modes.transition, rungs * ENTRIES * ENTRIES)
    cdef const double* angle_transition = arrays.read(self._angle.transition, rungs * ENTRIES * ENTRIES)
    cdef const double* noise = arrays.read(self._modes.noise, ENTRIES * rungs)
    cdef const double* angle_noise = arrays.read(self._angle.noise, ENTRIES * rungs)
    cdef double* old = arrays.scratch(ENTRIES * size)
    cdef double* new
    cdef double share, total, q = self.jitter

    state[RATE_VARIANCE * cells + jump * size + angle] += unrest[angle]
    for rung in range(rungs):
        for i in range(ENTRIES):
            memcpy(old + i * size, state + i * cells + rung * size, size * sizeof(double))
        for i in range(ENTRIES):
            new = state + i * cells + rung * size
            share, total = noise[i * rungs + rung], angle_noise[i * rungs + rung]
            for c in range(angle):
                new[c] = share
            for j in range(ENTRIES):
                total += angle_transition[(rung * ENTRIES + i) * ENTRIES + j] * old[j * size + angle]
                share = transition[(rung * ENTRIES + i) * ENTRIES + j]
                if share:
                    for c in range(angle):
                        new[c] += share * old[j * size + c]
            new[angle] = total
    for c in range(size):
        state[LEVEL_VARIANCE * cells + jump * size + c] += unrest[c]
        state[LEVEL_VARIANCE * cells + jitter * size + c] += q * strength_square[c]


def forecast(self):
    cdef Arrays arrays = Arrays()
    cdef Size rungs = len(self.weight), size = len(self.unrest), cells = rungs * size, rung, c
    cdef const double* state = arrays.read(self.state, ENTRIES * cells)
    cdef const double* weight = arrays.read(self.weight, cells)
    levels, variances = new_floats(size), new_floats(size)
    cdef double* level = arrays.write(levels, size)
    cdef double* variance = arrays.write(variances, size)
    for rung in range(rungs):
        for c in range(size):
            level[c] += weight[rung * size + c] * state[rung * size + c]
            variance[c] += weight[rung * size + c] * log(state[LEVEL_VARIANCE * cells + rung * size + c] + 1)
    for c in range(size):
        variance[c] = expm1(variance[c])
    return levels, variances


def _correct(self, measurement):
    cdef Arrays arrays = Arrays()
    cdef Size rungs = len(self.weight), size = len(self.unrest), cells = rungs * size
    cdef Size jitter = rungs - 2, jump = rungs - 1, rung, c
    cdef double* state = arrays.write(self.state, ENTRIES * cells)
    cdef double* unrest = arrays.write(self.unrest, size)
    cdef const double* measured = arrays.read(measurement, size)
    misfits = new_floats(cells)
    cdef double* misfit = arrays.write(misfits, cells)
    cdef double* cell
    cdef double innovation, square, total, inverse, gain, rate_gain, bend_gain, pull = 0, reach = 2
    cdef double aim = reference.JITTER_AIM, largest = reference.JITTER_LARGEST, pace = reference.UNREST_PACE

    for rung in range(rungs):
        for c in range(size):
            cell = state + rung * size + c
            innovation = measured[c] - cell[LEVEL]
            square = innovation * innovation
            if rung == jump:
                cell[LEVEL_VARIANCE * cells] = max(cell[LEVEL_VARIANCE * cells], square)
                unrest[c] += pace * (square - unrest[c])
            total = cell[LEVEL_VARIANCE * cells] + 1
            inverse = 1 / total
            square *= inverse
            gain = cell[LEVEL_VARIANCE * cells] * inverse
            rate_gain, bend_gain = cell[LEVEL_RATE * cells] * inverse, cell[LEVEL_BEND * cells] * inverse
            if rung == jitter:
                pull += gain * (min(square, largest) - aim)
                reach += gain * gain
            cell[LEVEL] += gain * innovation
            cell[RATE * cells] += rate_gain * innovation
            cell[BEND * cells] += bend_gain * innovation
            cell[RATE_VARIANCE * cells] -= rate_gain * cell[LEVEL_RATE * cells]
            cell[BEND_VARIANCE * cells] -= bend_gain * cell[LEVEL_BEND * cells]
            cell[RATE_BEND * cells] -= rate_gain * cell[LEVEL_BEND * cells]
            cell[LEVEL_VARIANCE * cells] = gain
            cell[LEVEL_RATE * cells], cell[LEVEL_BEND * cells] = rate_gain, bend_gain
            misfit[rung * size + c] = square + log(total)
    return misfits.reshape(rungs, size), pull / reach


def _reweigh(self, misfits):
    cdef Arrays arrays = Arrays()
    cdef Size rungs = len(self.weight), size = len(self.unrest), cells = rungs * size
    cdef Size jitter = rungs - 2, rung, c, k
    cdef double* weight = arrays.write(self.weight, cells)
    cdef const double* misfit = arrays.read(misfits, cells)
    cdef double* capped = arrays.scratch(cells)
    cdef double* pooled = arrays.scratch(cells)
    cdef double* best = arrays.scratch(size)
    cdef double* total = arrays.zeros(size)
    cdef double others, others_weight, sway = 0, worst = reference.WORST_MISFIT, limit = reference.JITTER_SWAY
    cdef double hopeless = reference.HOPELESS_MISFIT

    for c in range(size):
        best[c], others, others_weight = misfit[c], 0, 0
        for rung in range(rungs):
            best[c] = min(misfit[rung * size + c], best[c])
        for rung in range(rungs):
            k = rung * size + c
            capped[k] = min(misfit[k] - best[c], worst)
            if rung != jitter:
                others += weight[k] * capped[k]
                others_weight += weight[k]
        sway += capped[jitter * size + c] - others / others_weight
    sway = clip(reference.JITTER_SHARE * sway, -limit, limit)
    matrix_matrix(capped, arrays.read(self._pooling, size * size), rungs, size, size, pooled)
    for rung in range(rungs):
        for c in range(size):
            k = rung * size + c
            weight[k] *= exp(-0.5 * min(misfit[k] - best[c] + pooled[k] + sway * (rung == jitter), hopeless))
            total[c] += weight[k]
    _divide(weight, total, rungs, size)


def _mix(self):
    cdef Arrays arrays = Arrays()
    cdef Size rungs = len(self.weight), size = len(self.unrest), cells = rungs * size, rung, i, c, k
    cdef double* state = arrays.write(self.state, ENTRIES * cells)
    cdef double* weight = arrays.write(self.weight, cells)
    cdef const double* leak = arrays.read(self._leak, cells)
    cdef double* mixed = arrays.zeros(ENTRIES * size)
    cdef double* mixed_spread = arrays.zeros((BEND + 1) * size)
    cdef double* total = arrays.zeros(size)
    cdef double* share = arrays.scratch(cells)  # of each cell that the mixture takes over
    cdef double* kept = arrays.scratch(cells)
    cdef double* entry
    cdef double* variance
    cdef double towards

    for k in range(cells):
        towards = 1 / (weight[k] + leak[k])
        share[k], kept[k] = leak[k] * towards, weight[k] * towards
    for i in range(ENTRIES):
        for rung in range(rungs):
            for c in range(size):
                mixed[i * size + c] += weight[rung * size + c] * state[i * cells + rung * size + c]
    for i in range(BEND + 1):
        for rung in range(rungs):
            for c in range(size):
                towards = mixed[i * size + c] - state[i * cells + rung * size + c]
                mixed_spread[i * size + c] += weight[rung * size + c] * towards * towards
    # The covariances first, while the means still show how far each rung was from the mixture.
    for i in reversed(range(ENTRIES)):
        for rung in range(rungs):
            entry, k = state + i * cells + rung * size, rung * size
            if i <= BEND:
                variance = entry + LEVEL_VARIANCE * cells
                for c in range(size):
                    towards = mixed[i * size + c] - entry[c]
                    variance[c] += share[k + c] * (
                        kept[k + c] * towards * towards + mixed_spread[i * size + c]
                    )
            for c in range(size):
                entry[c] += share[k + c] * (mixed[i * size + c] - entry[c])
    for rung in range(rungs):
        for c in range(size):
            weight[rung * size + c] += leak[rung * size + c]
            total[c] += weight[rung * size + c]
    _divide(weight, total, rungs, size)

    levels, variances, gains = new_floats(size), new_floats(size), new_floats(size)
    memcpy(arrays.write(levels, size), mixed, size * sizeof(double))
    memcpy(arrays.write(gains, size), mixed + LEVEL_VARIANCE * size, size * sizeof(double))
    variance = arrays.write(variances, size)
    for c in range(size):
        variance[c] = mixed[LEVEL_VARIANCE * size + c] + mixed_spread[c]
    return levels, variances, gains


cdef void _divide(double* weight, double* total, Size rungs, Size size) noexcept:
    cdef Size rung, c
    for c in range(size):
        total[c] = 1 / total[c]
    for rung in range(rungs):
        for c in range(size):
            weight[rung * size + c] *= total[c]
