"""The values of some rows at a state, and their derivatives by the state and by the fixed errors."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from grid_math.least_squares import runs
from grid_math.power_equations import branch_admittance
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import State, kernel
from state_estimators.protocol import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Circuit:
    """The branches with their errors mended. Everything of an open branch is zero."""

    series: Complexes  # (branches,) admittance
    half_charging: Complexes
    end_shunt: Complexes  # (branches, 2)
    conducting: Bools

    @staticmethod
    def of(rows: Rows, errors: Floats, conducting: Bools) -> "Circuit":
        plate = rows.nameplate
        resistance, reactance, charging = 1 + errors[2 * rows.channels.stop :].reshape(-1, 3).T
        impedance = plate.impedance.real * resistance + 1j * plate.impedance.imag * reactance
        series, half_charging, end_shunt = (
            np.where(conducting, part, 0j)
            for part in (
                1 / impedance,
                (plate.charging.real + 1j * plate.charging.imag * charging) / 2,
                plate.end_shunt.T,
            )
        )
        return Circuit(series, half_charging, np.ascontiguousarray(end_shunt.T), conducting)

    def admittance(self, tap: Complexes) -> Complexes:
        """(branches, 2, 2)."""
        return branch_admittance(self.series, self.half_charging, tap, self.end_shunt)


def taps_at(rows: Rows, state: State) -> Complexes:
    tap = rows.nameplate.tap.astype(complex)
    tap[rows.tapped] *= 1 + state.extras[rows.tap_extras]
    return tap


class Equations:
    """For all hard rows and the chosen soft ones. A Jacobian has two real rows for each, and one pattern."""

    def __init__(self, rows: Rows, soft: Ints) -> None:
        self.rows, self.chosen = rows, np.r_[np.arange(rows.hard), soft]
        self._terms, self._frame = rows.terms[self.chosen], rows.frame[self.chosen]
        self._from, self._to = rows.model.branch_ends.T
        self._loads = np.flatnonzero((self.chosen >= rows.loads.start) & (self.chosen < rows.loads.stop))
        buses, plate = self.chosen[self._loads] - rows.loads.start, rows.nameplate
        self._by_level = plate.load[buses, None].conj() - plate.generation[buses, None].real * [1, 0]
        self._powers = np.flatnonzero(self.chosen >= rows.loads.start)

    def values(self, state: State, circuit: Circuit) -> Complexes:
        values = self._summed_terms(state, circuit)
        if len(self._loads):
            values[self._loads] += self._by_level @ state.extras[self.rows.level_extras]
        return values

    def by_state(self, state: State, circuit: Circuit) -> sp.csr_array:
        rows, voltage, tap = self.rows, state.voltage, taps_at(self.rows, state)
        shares = circuit.admittance(tap) * voltage[rows.model.branch_ends][:, None, :]
        at_feeders = voltage[rows.feeder_column] * rows.feeder_unit
        by_voltage = (
            voltage,
            shares.ravel(),
            rows.model.shunt * voltage[: rows.own],
            self._feeders(state) * at_feeders,
            at_feeders,
            np.ones(1),
        )
        from_end = 2 * (shares[:, 0, 0] - circuit.end_shunt[:, 0] * voltage[self._from]) + shares[:, 0, 1]
        by_tap = -np.c_[from_end, shares[:, 1, 0]][rows.tapped] / (1 + state.extras[rows.tap_extras, None])
        of_terms = (
            both_parts(np.concatenate(by_voltage)),
            by_tap.ravel(),
            np.ones(rows.hard - rows.taps.start),
        )
        factors, values = self._factors(state), self._summed_terms(state, circuit)
        direct = both_parts(values[self._powers], -1j), 1j * values[rows.channels], self._by_level.ravel()
        return self._state_pattern.filled(np.concatenate(of_terms), factors, np.concatenate(direct))

    def by_errors(self, state: State, circuit: Circuit) -> sp.csr_array:
        """A gain's two errors are relative: a change of ratio, and a turn."""
        rows, plate, tap = self.rows, self.rows.nameplate, taps_at(self.rows, state)
        inner, far = state.voltage[self._from] / tap, state.voltage[self._to]
        by_impedance = -(circuit.series**2) * (inner - far)
        by_r, by_x = by_impedance * plate.impedance.real, by_impedance * 1j * plate.impedance.imag
        by_b = 0.5j * plate.charging.imag * circuit.conducting
        of_terms = np.c_[np.c_[by_r, by_x, by_b * inner] / tap.conj()[:, None], -by_r, -by_x, by_b * far]
        direct = both_parts(self.values(state, circuit)[rows.channels])
        return self._error_pattern.filled(of_terms.ravel(), self._factors(state), direct)

    @kernel
    def _summed_terms(self, state: State, circuit: Circuit) -> Complexes:
        return (self._terms @ self._term_values(state, circuit)) * self._factors(state)

    def _feeders(self, state: State) -> Complexes:
        return state.extras[self.rows.feeder_extras].view(complex)

    def _term_values(self, state: State, circuit: Circuit) -> Complexes:
        rows, voltage, tap = self.rows, state.voltage, taps_at(self.rows, state)
        near, far = voltage[self._from], voltage[self._to]
        inner = near / tap
        through = circuit.series * (inner - far)
        currents = circuit.end_shunt * voltage[rows.model.branch_ends]
        currents[:, 0] += (through + circuit.half_charging * inner) / tap.conj()
        currents[:, 1] += circuit.half_charging * far - through
        feeders = self._feeders(state) * rows.feeder_unit * voltage[rows.feeder_column]
        plain = state.extras[rows.tap_extras.start :], state.extras[rows.level_extras].view(complex)
        return np.concatenate(
            (voltage, currents.ravel(), rows.model.shunt * voltage[: rows.own], feeders, *plain)
        )

    def _factors(self, state: State) -> Complexes:
        rows, mirrored = self.rows, state.voltage.conj()
        factors: Complexes = np.concatenate((mirrored / np.abs(mirrored), mirrored, (1,)))[self._frame]
        factors[rows.channels] *= np.exp(1j * state.extras[rows.clock_extras])[rows.model.channel_pmu]
        return factors

    @cached_property
    def _state_pattern(self) -> "_Pattern":
        """In the order of the derivatives in `by_state`."""
        rows, ends = self.rows, self.rows.model.branch_ends
        columns, feeders, held = rows.columns, len(rows.feeder_column), rows.hard - rows.taps.start
        first_shunt = columns + 2 * rows.branches
        feeder_terms = first_shunt + rows.own + np.arange(feeders)
        first_held = first_shunt + rows.own + feeders
        level, first_tap = columns + feeders, 2 * columns + rows.tap_extras.start
        # The feeders' and the levels' variables come in pairs too, and are numbered on from the columns.
        paired_terms = np.r_[
            :columns,
            np.repeat(np.arange(columns, first_shunt), 2),
            first_shunt : first_shunt + rows.own,
            feeder_terms,
            feeder_terms,
            first_held + held,
        ]
        pairs = np.r_[:columns, np.tile(ends, 2).ravel(), : rows.own, rows.feeder_column, columns : level + 1]
        tap_terms = columns + both_indices(rows.tapped)
        taps = first_tap + np.repeat(np.arange(len(rows.tapped)), 2)
        clocks = 2 * columns + rows.clock_extras.start + rows.model.channel_pmu
        return _Pattern(
            self._terms,
            rows.variables,
            np.r_[np.repeat(paired_terms, 2), tap_terms, first_held : first_held + held],
            np.r_[both_indices(pairs), taps, first_tap : first_tap + held],
            np.r_[np.repeat(self._powers, 2), : rows.channels.stop, np.repeat(self._loads, 2)],
            np.r_[
                both_indices(self._frame[self._powers] - columns),
                clocks,
                both_indices(np.full(len(self._loads), level)),
            ],
        )

    @cached_property
    def _error_pattern(self) -> "_Pattern":
        rows, gains = self.rows, np.arange(2 * self.rows.channels.stop)
        ends = rows.columns + np.repeat(np.arange(2 * rows.branches), 3)
        errors = len(gains) + np.tile(np.arange(3 * rows.branches).reshape(-1, 3), 2).ravel()
        return _Pattern(self._terms, rows.errors, ends, errors, gains // 2, gains)


class _Pattern:
    """Gathers a Jacobian from derivatives of terms, which every row that sums them shares, and of rows."""

    def __init__(
        self, terms: sp.csr_array, size: int, term: Ints, term_variable: Ints, row: Ints, row_variable: Ints
    ) -> None:
        by_term = terms.tocsc()
        self._source, entry = runs(by_term.indptr[term], np.diff(by_term.indptr)[term])
        self._source_row = by_term.indices[entry].astype(np.int64)
        keys = np.r_[self._source_row * size + term_variable[self._source], row * size + row_variable]
        entries, self._place = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(entries, np.arange(terms.shape[0] + 1) * size)
        lengths = np.repeat(np.diff(starts), 2)
        real_row, entry = runs(np.repeat(starts[:-1], 2), lengths)
        self._order, self._count = entry + len(entries) * (real_row % 2), len(entries)
        structure = (np.zeros(len(entry)), entries[entry] % size, np.r_[0, np.cumsum(lengths)])
        self._empty = sp.csr_array(structure, (len(lengths), size))

    def filled(self, of_terms: Complexes, factors: Complexes, of_rows: Complexes) -> sp.csr_array:
        values = np.concatenate((of_terms[self._source] * factors[self._source_row], of_rows))
        parts = [np.bincount(self._place, part, self._count) for part in (values.real, values.imag)]
        jacobian = copy(self._empty)  # shares the pattern, and is far quicker than building one
        jacobian.data = np.concatenate(parts, dtype=float)[self._order]
        return jacobian


def both_parts(values: Complexes, turn: complex = 1j) -> Complexes:
    """The derivatives by a relative change of size and by a turn, side by side."""
    return (values[:, None] * np.array([1, turn])).ravel()


def both_indices(pairs: Ints) -> Ints:
    return (2 * pairs[:, None] + np.arange(2)).ravel()
