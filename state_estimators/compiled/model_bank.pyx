"""Twins of state_estimators/fused/local/model_bank.py. A *cell* is one model of one coordinate."""

from libc.math cimport exp, expm1, log
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport Arrays, Size, clip, matrix_matrix, new_floats, new_matrix

cdef enum:
    # A state's entries: the means, then the covariances in the order of PAIRS.
    LEVEL, RATE, BEND, LEVEL_BEND, LEVEL_RATE, LEVEL_VARIANCE, RATE_VARIANCE, BEND_VARIANCE, RATE_BEND
    ENTRIES


def predict(self):
    cdef Arrays arrays = Arrays()
    cdef Size models = len(self.weight), size = len(self.jump_noise), cells = models * size
    cdef Size angle = size - 1, fitted = models - 2, jump = models - 1, model, i, j, c
    cdef double* state = arrays.write(self.state, ENTRIES * cells)
    cdef const double* jump_noise = arrays.read(self.jump_noise, size)
    cdef const double* strength_square = arrays.read(self._strength_square, size)
    cdef const double* transition = arrays.read(self._shape.transition, models * ENTRIES * ENTRIES)
    cdef const double* angle_transition = arrays.read(self._angle.transition, models * ENTRIES * ENTRIES)
    cdef const double* noise = arrays.read(self._shape.noise, ENTRIES * models)
    cdef const double* angle_noise = arrays.read(self._angle.noise, ENTRIES * models)
    cdef double* old = arrays.scratch(ENTRIES * size)
    cdef double* new
    cdef double share, total, q = self.process_noise

    state[RATE_VARIANCE * cells + jump * size + angle] += jump_noise[angle]
    for model in range(models):
        for i in range(ENTRIES):
            memcpy(old + i * size, state + i * cells + model * size, size * sizeof(double))
        for i in range(ENTRIES):
            new = state + i * cells + model * size
            share, total = noise[i * models + model], angle_noise[i * models + model]
            for c in range(angle):
                new[c] = share
            for j in range(ENTRIES):
                total += angle_transition[(model * ENTRIES + i) * ENTRIES + j] * old[j * size + angle]
                share = transition[(model * ENTRIES + i) * ENTRIES + j]
                if share:
                    for c in range(angle):
                        new[c] += share * old[j * size + c]
            new[angle] = total
    for c in range(size):
        state[LEVEL_VARIANCE * cells + jump * size + c] += jump_noise[c]
        state[LEVEL_VARIANCE * cells + fitted * size + c] += q * strength_square[c]


def forecast(self):
    cdef Arrays arrays = Arrays()
    cdef Size models = len(self.weight), size = len(self.jump_noise), cells = models * size, model, c
    cdef const double* state = arrays.read(self.state, ENTRIES * cells)
    cdef const double* weight = arrays.read(self.weight, cells)
    levels, variances = new_floats(size), new_floats(size)
    cdef double* level = arrays.write(levels, size)
    cdef double* variance = arrays.write(variances, size)
    for model in range(models):
        for c in range(size):
            level[c] += weight[model * size + c] * state[model * size + c]
            variance[c] += weight[model * size + c] * log(state[LEVEL_VARIANCE * cells + model * size + c] + 1)
    for c in range(size):
        variance[c] = expm1(variance[c])
    return levels, variances


def _correct(self, measurement):
    cdef Arrays arrays = Arrays()
    cdef Size models = len(self.weight), size = len(self.jump_noise), cells = models * size, model, c
    cdef double* state = arrays.write(self.state, ENTRIES * cells)
    cdef const double* measured = arrays.read(measurement, size)
    losses, squares = new_matrix(models, size), new_floats(size)
    cdef double* loss = arrays.write(losses, cells)
    cdef double* fitted_square = arrays.write(squares, size)
    cdef double* cell
    cdef double innovation, square, total, inverse, gain, rate_gain, bend_gain

    for model in range(models):
        for c in range(size):
            cell = state + model * size + c
            innovation = measured[c] - cell[LEVEL]
            total = cell[LEVEL_VARIANCE * cells] + 1
            inverse = 1 / total
            square = innovation * innovation * inverse
            gain = cell[LEVEL_VARIANCE * cells] * inverse
            rate_gain, bend_gain = cell[LEVEL_RATE * cells] * inverse, cell[LEVEL_BEND * cells] * inverse
            if model == models - 2:
                fitted_square[c] = square
            cell[LEVEL] += gain * innovation
            cell[RATE * cells] += rate_gain * innovation
            cell[BEND * cells] += bend_gain * innovation
            cell[RATE_VARIANCE * cells] -= rate_gain * cell[LEVEL_RATE * cells]
            cell[BEND_VARIANCE * cells] -= bend_gain * cell[LEVEL_BEND * cells]
            cell[RATE_BEND * cells] -= rate_gain * cell[LEVEL_BEND * cells]
            cell[LEVEL_VARIANCE * cells] = gain
            cell[LEVEL_RATE * cells], cell[LEVEL_BEND * cells] = rate_gain, bend_gain
            loss[model * size + c] = square + log(total)
    return losses, squares


def _reweigh(self, losses, double pooled_cap, double share, double shared_cap, double cap):
    cdef Arrays arrays = Arrays()
    cdef Size models = len(self.weight), size = len(self.jump_noise), cells = models * size
    cdef Size fitted = models - 2, model, c, k
    cdef double* weight = arrays.write(self.weight, cells)
    cdef const double* loss = arrays.read(losses, cells)
    cdef double* capped = arrays.scratch(cells)
    cdef double* pooled = arrays.scratch(cells)
    cdef double* best = arrays.scratch(size)
    cdef double* total = arrays.zeros(size)
    cdef double others, others_weight, shared = 0

    for c in range(size):
        best[c], others, others_weight = loss[c], 0, 0
        for model in range(models):
            best[c] = min(loss[model * size + c], best[c])
        for model in range(models):
            k = model * size + c
            capped[k] = min(loss[k] - best[c], pooled_cap)
            if model != fitted:
                others += weight[k] * capped[k]
                others_weight += weight[k]
        shared += capped[fitted * size + c] - others / others_weight
    shared = clip(share * shared, -shared_cap, shared_cap)
    matrix_matrix(capped, arrays.read(self._pooling, size * size), models, size, size, pooled)
    for model in range(models):
        for c in range(size):
            k = model * size + c
            pooled[k] += loss[k] - best[c] + shared * (model == fitted)
            weight[k] *= exp(-0.5 * min(pooled[k], cap))
            total[c] += weight[k]
    _divide(weight, total, models, size)


def _mix(self):
    cdef Arrays arrays = Arrays()
    cdef Size models = len(self.weight), size = len(self.jump_noise), cells = models * size, model, i, c, k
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
        for model in range(models):
            for c in range(size):
                mixed[i * size + c] += weight[model * size + c] * state[i * cells + model * size + c]
    for i in range(BEND + 1):
        for model in range(models):
            for c in range(size):
                towards = mixed[i * size + c] - state[i * cells + model * size + c]
                mixed_spread[i * size + c] += weight[model * size + c] * towards * towards
    # The covariances first, while the means still show how far each model was from the mixture.
    for i in reversed(range(ENTRIES)):
        for model in range(models):
            entry, k = state + i * cells + model * size, model * size
            if i <= BEND:
                variance = entry + LEVEL_VARIANCE * cells
                for c in range(size):
                    towards = mixed[i * size + c] - entry[c]
                    variance[c] += share[k + c] * (
                        kept[k + c] * towards * towards + mixed_spread[i * size + c]
                    )
            for c in range(size):
                entry[c] += share[k + c] * (mixed[i * size + c] - entry[c])
    for model in range(models):
        for c in range(size):
            weight[model * size + c] += leak[model * size + c]
            total[c] += weight[model * size + c]
    _divide(weight, total, models, size)

    levels, variances, gains = new_floats(size), new_floats(size), new_floats(size)
    memcpy(arrays.write(levels, size), mixed, size * sizeof(double))
    memcpy(arrays.write(gains, size), mixed + LEVEL_VARIANCE * size, size * sizeof(double))
    variance = arrays.write(variances, size)
    for c in range(size):
        variance[c] = mixed[LEVEL_VARIANCE * size + c] + mixed_spread[c]
    return levels, variances, gains


cdef void _divide(double* weight, double* total, Size models, Size size) noexcept:
    cdef Size model, c
    for c in range(size):
        total[c] = 1 / total[c]
    for model in range(models):
        for c in range(size):
            weight[model * size + c] *= total[c]
