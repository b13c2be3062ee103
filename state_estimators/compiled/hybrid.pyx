"""Twins of the kernels in state_estimators/hybrid."""

from libc.math cimport M_PI, atan2, cos, exp, fabs, isfinite, log, sin, sqrt

from grid_math.compiled.arrays cimport (
    Arrays, Flag, Index, Size, clip, new_complexes, new_flags, new_floats
)


cdef struct Phasor:
    double x, y


cdef inline Phasor plus(Phasor a, Phasor b) noexcept:
    return Phasor(a.x + b.x, a.y + b.y)


cdef inline Phasor minus(Phasor a, Phasor b) noexcept:
    return Phasor(a.x - b.x, a.y - b.y)


cdef inline Phasor times(Phasor a, Phasor b) noexcept:
    return Phasor(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x)


cdef inline Phasor scaled(Phasor a, double factor) noexcept:
    return Phasor(a.x * factor, a.y * factor)


cdef inline Phasor mirrored(Phasor a) noexcept:
    return Phasor(a.x, -a.y)


cdef inline double square(Phasor a) noexcept:
    return a.x * a.x + a.y * a.y


cdef inline Phasor over(Phasor a, Phasor b) noexcept:
    return scaled(times(a, mirrored(b)), 1 / square(b))


cdef inline Phasor turning_back(Phasor a) noexcept:
    return scaled(mirrored(a), 1 / sqrt(square(a))) if a.x or a.y else Phasor(1, 0)


cdef inline Phasor turning(double angle) noexcept:
    return Phasor(cos(angle), sin(angle))


cdef inline Phasor within_range(Phasor a, double least, double most) noexcept:
    if least * least <= square(a) <= most * most:
        return a
    return scaled(turning(atan2(a.y, a.x)), clip(sqrt(square(a)), least, most))


cdef inline double greater(double most, double value) noexcept:
    """NaN wins, as in NumPy."""
    return value if value > most or value != value else most


cdef inline const Phasor* read(Arrays arrays, object array, Size count) except NULL:
    return <const Phasor*>arrays.read_complex(array, count)


cdef inline Phasor* write(Arrays arrays, object array, Size count) except NULL:
    return <Phasor*>arrays.write_complex(array, count)


# model/state.py


def _advanced(state, step, bint is_log, double least, double most):
    cdef Arrays arrays = Arrays()
    cdef Size columns = len(state.voltage), others = len(state.extras), k
    cdef const Phasor* before = read(arrays, state.voltage, columns)
    cdef const double* held = arrays.read(state.extras, others)
    cdef const double* change = arrays.read(step, 2 * columns + others)
    voltage, extras = new_complexes(columns), new_floats(others)
    cdef Phasor* after = write(arrays, voltage, columns)
    cdef double* extra = arrays.write(extras, others)
    cdef Phasor factor
    for k in range(columns):
        if is_log:
            factor = scaled(turning(min(change[2 * k + 1], 2 * M_PI)), exp(min(change[2 * k], 2 * M_PI)))
        else:
            factor = Phasor(1 + change[2 * k], change[2 * k + 1])
        after[k] = within_range(times(before[k], factor), least, most)
    for k in range(others):
        extra[k] = held[k] + change[2 * columns + k]
    return voltage, extras


def largest(step, Size count):
    cdef Arrays arrays = Arrays()
    cdef Size length = len(step), k
    cdef const double* values = arrays.read(step, length)
    cdef double most = 0
    for k in range(min(count, length)):
        most = greater(most, fabs(values[k]))
    return most


def largest_move(state, other, Size start, Size stop):
    cdef Arrays arrays = Arrays()
    cdef Size count = len(state.extras), k
    cdef const double* one = arrays.read(state.extras, count)
    cdef const double* two = arrays.read(other.extras, count)
    cdef double most = 0
    for k in range(max(start, 0), min(stop, count)):
        most = greater(most, fabs(one[k] - two[k]))
    return most


# model/equations.py


def _summed_terms(equations, state, circuit):
    rows, terms = equations.rows, equations._terms
    model = rows.model
    cdef Arrays arrays = Arrays()
    cdef Size columns = rows.columns, own = rows.own, branches = rows.branches, k, entry
    cdef Size feeders = len(rows.feeder_column), taps = len(rows.tapped), pmus = len(model.pmu_column)
    cdef Size channels = len(model.channel_pmu), count = len(equations._frame), entries = len(terms.indices)
    cdef Size term_count = columns + 2 * branches + own + feeders + taps + pmus + 1
    cdef const Phasor* voltage = read(arrays, state.voltage, columns)
    cdef const double* extras = arrays.read(state.extras, 2 * feeders + 2 + taps + pmus)
    cdef const double* held = extras + 2 * feeders + 2
    cdef const Phasor* series = read(arrays, circuit.series, branches)
    cdef const Phasor* charging = read(arrays, circuit.half_charging, branches)
    cdef const Phasor* end_shunt = read(arrays, circuit.end_shunt, 2 * branches)
    cdef const Phasor* nameplate_tap = read(arrays, rows.nameplate.tap, branches)
    cdef const Phasor* shunt = read(arrays, model.shunt, own)
    cdef const Index* ends = arrays.read_indices(model.branch_ends, 2 * branches, columns)
    cdef const Index* tapped = arrays.read_indices(rows.tapped, taps, branches)
    cdef const Index* feeder_column = arrays.read_indices(rows.feeder_column, feeders, columns)
    cdef const Index* pmu = arrays.read_indices(model.channel_pmu, channels, pmus)
    cdef const Index* frame = arrays.read_indices(equations._frame, count, 2 * columns + 1)
    cdef const Index* starts = arrays.read_indices(terms.indptr, count + 1, entries + 1)
    cdef const Index* summed = arrays.read_indices(terms.indices, entries, term_count)
    cdef Phasor* term = <Phasor*>arrays.scratch(2 * (term_count + branches + 2 * columns + 1 + pmus))
    cdef Phasor* tap = term + term_count
    cdef Phasor* factor = tap + branches
    cdef Phasor* clock = factor + 2 * columns + 1
    cdef Phasor* place = term + columns
    cdef Phasor near, far, inner, through, total
    cdef double unit = rows.feeder_unit

    for k in range(columns):
        term[k], factor[k], factor[columns + k] = voltage[k], turning_back(voltage[k]), mirrored(voltage[k])
    factor[2 * columns] = Phasor(1, 0)
    for k in range(branches):
        tap[k] = nameplate_tap[k]
    for k in range(taps):
        tap[tapped[k]] = scaled(tap[tapped[k]], 1 + held[k])
    for k in range(branches):
        near, far = voltage[ends[2 * k]], voltage[ends[2 * k + 1]]
        inner = over(near, tap[k])
        through = times(series[k], minus(inner, far))
        total = over(plus(through, times(charging[k], inner)), mirrored(tap[k]))
        place[2 * k] = plus(times(end_shunt[2 * k], near), total)
        place[2 * k + 1] = plus(times(end_shunt[2 * k + 1], far), minus(times(charging[k], far), through))
    place += 2 * branches
    for k in range(own):
        place[k] = times(shunt[k], voltage[k])
    place += own
    for k in range(feeders):
        place[k] = times(scaled((<const Phasor*>extras)[k], unit), voltage[feeder_column[k]])
    place += feeders
    for k in range(taps + pmus):
        place[k] = Phasor(held[k], 0)
    place[taps + pmus] = (<const Phasor*>extras)[feeders]
    for k in range(pmus):
        clock[k] = turning(held[taps + k])

    values = new_complexes(count)
    cdef Phasor* value = write(arrays, values, count)
    for k in range(count):
        total = Phasor(0, 0)
        for entry in range(starts[k], starts[k + 1]):
            total = plus(total, term[summed[entry]])
        value[k] = times(total, times(factor[frame[k]], clock[pmu[k]]) if k < channels else factor[frame[k]])
    return values


# fast/solving.py


def take_readings(rows, phasors, gains, muted, dead, aside):
    cdef Arrays arrays = Arrays()
    cdef Size channels = len(phasors), balances = len(rows.balanced), columns = len(dead), k
    cdef Size hard = max(rows.hard, channels + balances)
    cdef const Phasor* phasor = read(arrays, phasors, channels)
    cdef const Phasor* gain = read(arrays, gains, channels)
    cdef const Flag* is_muted = arrays.read_flags(muted, channels)
    cdef const Flag* is_dead = arrays.read_flags(dead, columns)
    cdef const Flag* is_aside = arrays.read_flags(aside, hard)
    cdef const Index* balanced = arrays.read_indices(rows.balanced, balances, columns)
    readings, present, trusted = new_complexes(channels), new_flags(hard), new_flags(hard)
    cdef Phasor* reading = write(arrays, readings, channels)
    cdef Flag* is_present = arrays.write_flags(present, hard)
    cdef Flag* is_trusted = arrays.write_flags(trusted, hard)
    for k in range(hard):
        if k < channels:
            is_present[k] = isfinite(phasor[k].x) and isfinite(phasor[k].y) and not is_muted[k]
            if is_present[k]:
                reading[k] = over(phasor[k], gain[k])
        else:
            is_present[k] = k >= channels + balances or not is_dead[balanced[k - channels]]
        is_trusted[k] = is_present[k] and not is_aside[k]
    return readings, present, trusted


def residuals(rows, target, values, voltage, readings, present):
    cdef Arrays arrays = Arrays()
    cdef Size channels = len(readings), columns = len(voltage), count = max(len(target), channels), k
    cdef const Phasor* wanted = read(arrays, target, count)
    cdef const Phasor* value = read(arrays, values, count)
    cdef const Phasor* at = read(arrays, voltage, columns)
    cdef const Phasor* reading = read(arrays, readings, channels)
    cdef const Flag* is_present = arrays.read_flags(present, max(len(present), channels))
    cdef const Index* column = arrays.read_indices(rows.channel_column, channels, columns)
    residual, aligned = new_complexes(count), new_complexes(channels)
    cdef Phasor* left = write(arrays, residual, count)
    cdef Phasor* turned = write(arrays, aligned, channels)
    cdef Phasor back
    for k in range(count):
        left[k] = minus(wanted[k], value[k])
    for k in range(channels):
        if k == 0 or column[k] != column[k - 1]:
            back = turning_back(at[column[k]])
        turned[k] = times(reading[k], back) if is_present[k] else scaled(left[k], -1)
        left[k] = plus(left[k], turned[k])
    return residual, aligned


cdef struct Jacobian:
    # A row's two parts have one pattern, and follow each other.
    Size rows, variables
    const Index* starts
    const Index* columns
    const double* values


cdef Jacobian read_jacobian(Arrays arrays, object model, Size rows) except *:
    matrix = model.jacobian
    cdef Jacobian jacobian
    cdef Size entries = len(matrix.data), k
    jacobian.rows, jacobian.variables = max(rows, len(model.weights)), len(model.state_variance)
    jacobian.starts = arrays.read_indices(matrix.indptr, 2 * jacobian.rows + 1, entries + 1)
    jacobian.columns = arrays.read_indices(matrix.indices, entries, jacobian.variables)
    jacobian.values = arrays.read(matrix.data, entries)
    for k in range(rows):
        if 2 * jacobian.starts[2 * k + 1] != jacobian.starts[2 * k] + jacobian.starts[2 * k + 2]:
            raise ValueError("a row's two parts differ in their pattern")
    return jacobian


def _pull(model, residual):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(residual), k, entry, length
    cdef Jacobian j = read_jacobian(arrays, model, rows)
    cdef const double* left = arrays.read_complex(residual, rows)
    cdef const double* weights = arrays.read(model.weights, 2 * j.rows)
    pull = new_floats(j.variables)
    cdef double* total = arrays.write(pull, j.variables)
    cdef double x, y
    for k in range(0, 2 * rows, 2):
        x, y, length = left[k] * weights[k], left[k + 1] * weights[k + 1], j.starts[k + 1] - j.starts[k]
        for entry in range(j.starts[k], j.starts[k + 1]):
            total[j.columns[entry]] += j.values[entry] * x + j.values[entry + length] * y
    return pull


def left_by(model, residual, step):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(residual), k, entry, length
    cdef Jacobian j = read_jacobian(arrays, model, rows)
    cdef const double* before = arrays.read_complex(residual, rows)
    cdef const double* change = arrays.read(step, j.variables)
    left = new_complexes(rows)
    cdef double* after = arrays.write_complex(left, rows)
    cdef double x, y
    for k in range(0, 2 * rows, 2):
        x, y, length = 0, 0, j.starts[k + 1] - j.starts[k]
        for entry in range(j.starts[k], j.starts[k + 1]):
            x += j.values[entry] * change[j.columns[entry]]
            y += j.values[entry + length] * change[j.columns[entry]]
        after[k], after[k + 1] = before[k] - x, before[k + 1] - y
    return left


def step_size(step, leeway):
    cdef Arrays arrays = Arrays()
    cdef Size count = len(step), k
    cdef const double* change = arrays.read(step, count)
    cdef const double* allowed = arrays.read(leeway, count)
    cdef double most = 0
    for k in range(count):
        most = greater(most, fabs(change[k]) - allowed[k])
    return most


def top_score(left, variance):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(left), k
    cdef const Phasor* r = read(arrays, left, rows)
    cdef const double* spread = arrays.read(variance, 2 * rows)
    cdef double most = 0
    for k in range(rows):
        most = greater(most, r[k].x * r[k].x / spread[2 * k] + r[k].y * r[k].y / spread[2 * k + 1])
    return most


# fast/rotation.py


def _turn_islands(rotation, voltage, readings, trusted, double gain, double most):
    cdef Arrays arrays = Arrays()
    cdef Size columns = len(voltage), channels = len(readings), count = len(rotation._voltages), k
    cdef const Phasor* before = read(arrays, voltage, columns)
    cdef const Phasor* reading = read(arrays, readings, channels)
    cdef const Flag* is_trusted = arrays.read_flags(trusted, max(len(trusted), channels))
    cdef const Index* channel = arrays.read_indices(rotation._voltages, count, channels)
    cdef const Index* column = arrays.read_indices(rotation._columns, count, columns)
    cdef const Index* island = arrays.read_indices(rotation.island, columns, columns)
    cdef const double* was = arrays.read(rotation.usual, columns)
    cdef Phasor* total = <Phasor*>arrays.zeros(2 * columns)
    turned, led, excesses, usual = (
        new_complexes(columns), new_flags(columns), new_floats(columns), new_floats(columns)
    )
    cdef Phasor* after = write(arrays, turned, columns)
    cdef Flag* is_led = arrays.write_flags(led, columns)
    cdef double* excess = arrays.write(excesses, columns)
    cdef double* rate = arrays.write(usual, columns)
    cdef Phasor lead, unit
    cdef double turn = 0
    for k in range(count):
        if is_trusted[channel[k]]:
            lead = times(reading[channel[k]], mirrored(before[column[k]]))
            total[island[column[k]]] = plus(total[island[column[k]]], lead)
    for k in range(columns):
        lead = total[island[k]]
        is_led[k] = lead.x != 0 or lead.y != 0
        if not (k and is_led[k] and island[k] == island[k - 1]):
            turn = atan2(lead.y, lead.x) if is_led[k] else was[k]
            unit = turning(turn)
        after[k], excess[k] = times(before[k], unit), turn - was[k]
        rate[k] = was[k] + gain * clip(excess[k], -most, most)
    return turned, led, excesses, usual


def distance(rotation, voltage, other, leeway):
    cdef Arrays arrays = Arrays()
    cdef Size columns = len(voltage), k
    cdef const Phasor* one = read(arrays, voltage, columns)
    cdef const Phasor* two = read(arrays, other, columns)
    cdef const Index* root = arrays.read_indices(rotation._root, columns, columns)
    cdef const double* allowed = arrays.read(leeway, max(len(leeway), 2 * columns))
    cdef Phasor back, gap
    cdef double most = 0
    for k in range(columns):
        if k == 0 or root[k] != root[k - 1]:
            back = turning_back(over(one[root[k]], two[root[k]]))
        gap = minus(times(over(one[k], two[k]), back), Phasor(1, 0))
        most = greater(most, sqrt(square(gap)) - allowed[2 * k])
    return most


# fast/spikes.py


def _compare(watch, phasors, turn, trusted, noise, double sigmas):
    cdef Arrays arrays = Arrays()
    cdef Size channels = len(phasors), columns = len(turn), k
    cdef const Phasor* phasor = read(arrays, phasors, channels)
    cdef const Phasor* last = read(arrays, watch._last, channels)
    cdef const double* angle = arrays.read(turn, columns)
    cdef const double* sigma = arrays.read(noise, channels)
    cdef const double* share = arrays.read(watch._shares, channels)
    cdef const Flag* is_judged = arrays.read_flags(trusted, max(len(trusted), channels))
    cdef const Index* column = arrays.read_indices(watch._rows.channel_column, channels, columns)
    expected, kept, jumped = new_complexes(channels), new_complexes(channels), new_flags(channels)
    cdef Phasor* guess = write(arrays, expected, channels)
    cdef Phasor* keep = write(arrays, kept, channels)
    cdef Flag* has_jumped = arrays.write_flags(jumped, channels)
    cdef Phasor unit
    cdef double bound
    for k in range(channels):
        if k == 0 or angle[column[k]] != angle[column[k - 1]]:
            unit = turning(angle[column[k]])
        guess[k] = times(last[k], unit)
        keep[k] = phasor[k] if is_judged[k] else guess[k]
        bound = sigmas * sigma[k] + share[k] * sqrt(square(guess[k]))
        has_jumped[k] = is_judged[k] and square(minus(phasor[k], guess[k])) > bound * bound
    return expected, kept, jumped


# between/neighbours.py


def _log_gaps(fusion, voltage, step, theirs, double least, double most):
    cdef Arrays arrays = Arrays()
    cdef Size count = len(fusion.columns), columns = len(voltage), k
    cdef const Phasor* ours = read(arrays, voltage, columns)
    cdef const Phasor* change = <const Phasor*>arrays.read(step, max(len(step), 2 * columns))
    cdef const Phasor* heard = <const Phasor*>arrays.read(theirs, 2 * count)
    cdef const Index* column = arrays.read_indices(fusion.columns, count, columns)
    cdef const Index* order = arrays.read_indices(fusion.order, 2 * count, 2 * count)
    cdef Phasor* gap = <Phasor*>arrays.scratch(2 * count)
    cdef Phasor total = Phasor(0, 0), ratio
    for k in range(count):
        gap[k] = over(within_range(heard[k], least, most), ours[column[k]])
        total = plus(total, gap[k])
    cdef double turn = atan2(total.y, total.x)
    cdef Phasor back = turning_back(total)
    for k in range(count):
        ratio = times(gap[k], back)
        gap[k] = minus(Phasor(log(square(ratio)) / 2, atan2(ratio.y, ratio.x) + turn), change[column[k]])
    gaps = new_floats(2 * count)
    cdef double* ordered = arrays.write(gaps, 2 * count)
    for k in range(2 * count):
        ordered[k] = (<double*>gap)[order[k]]
    return gaps
