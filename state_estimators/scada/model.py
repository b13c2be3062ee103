"""The polar measurement model and its analytic Jacobian.

Every meter watches one phasor u = Σₖ aₖVₖ, a bus voltage or a current, and reads a simple function
of it. So all rows share one derivative, Re(w·du), and differ only in the factor w. A reactive power is
the active power of j·u, and a part of a phasor along any direction is the real part of a turned u.

The state holds the angles of all buses in radians, then their magnitudes.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from state_estimators.protocol import Complexes, Floats, Ints


class Reading(IntEnum):
    MAGNITUDE = 0  # |u|
    ANGLE = 1  # arg u
    POWER = 2  # Re(V conj u), with V the voltage at the meter
    PART = 3  # Re u


def voltage_of(state: Floats) -> Complexes:
    angle, magnitude = state.reshape(2, -1)
    return magnitude * np.exp(1j * angle)


class PolarModel:
    """`phasors` is complex (rows, buses) and gives each row's u; `bus` is where each meter stands."""

    def __init__(self, phasors: sp.csr_array, reading: Ints, bus: Ints) -> None:
        count = len(bus)
        entries = phasors.tocoo()
        # The meter's own bus always has an entry, even on an open branch, so the pattern never changes.
        places = np.r_[entries.row, :count], np.r_[entries.col, bus]
        self.phasors = sp.csr_array((np.r_[entries.data, np.zeros(count, complex)], places), phasors.shape)
        self.reading, self.bus, self.bus_count = reading, bus, phasors.shape[1]
        self._row = np.repeat(np.arange(count), np.diff(self.phasors.indptr))
        self._column = self.phasors.indices.astype(np.int64)
        self._own = np.flatnonzero((self._column == bus[self._row]) & (reading[self._row] == Reading.POWER))
        self._magnitudes, self.angles, self._powers = (np.flatnonzero(reading == r) for r in range(3))
        self._indices = np.c_[self._column, self._column + self.bus_count].ravel()

    def predict(self, state: Floats) -> Floats:
        voltage = voltage_of(state)
        u = self.phasors @ voltage
        values = u.real.copy()
        values[self._magnitudes] = np.abs(u[self._magnitudes])
        values[self.angles] = np.angle(u[self.angles])
        values[self._powers] = (voltage[self.bus[self._powers]] * u[self._powers].conj()).real
        return values

    def response(self, state: Floats) -> Complexes:
        """w for each row: a change du of its phasor changes its reading by Re(w·du)."""
        voltage = voltage_of(state)
        u = self.phasors @ voltage
        size = np.maximum(np.abs(u), 1e-12)  # a phasor of zero has no direction, and w is then zero
        w = np.ones(len(u), complex)
        w[self._magnitudes] = (u.conj() / size)[self._magnitudes]
        w[self.angles] = -1j * u[self.angles].conj() / size[self.angles] ** 2
        w[self._powers] = voltage[self.bus[self._powers]].conj()
        return w

    def jacobian(self, state: Floats) -> sp.csr_array:
        """(rows, 2 buses), always with the same entries in the same order."""
        angle, magnitude = state.reshape(2, -1)
        direction = np.exp(1j * angle)
        by_voltage = self.response(state)[self._row] * self.phasors.data
        by_voltage[self._own] += (self.phasors @ (magnitude * direction))[self._powers].conj()
        turned = by_voltage * direction[self._column]
        data = np.c_[-turned.imag * magnitude[self._column], turned.real].ravel()
        shape = len(self.bus), 2 * self.bus_count
        return sp.csr_array((data, self._indices.copy(), 2 * self.phasors.indptr), shape)

    def hessian(self, state: Floats, weights: Floats) -> sp.csr_array:
        """Second derivatives of the weighted sum of the readings, but for the magnitudes of currents."""
        voltage, inverse = voltage_of(state), sp.diags_array(1 / state[self.bus_count :])
        powers = self._powers
        shape = self.bus_count, len(self.bus)
        at_meter = sp.csr_array(
            (weights[powers] * voltage[self.bus[powers]], (self.bus[powers], powers)), shape
        )
        # The sum is that of the real parts of these terms, each a multiple of Vₚ·conj(Vₖ) or of Vₖ alone.
        pairs = at_meter @ self.phasors.conj() @ sp.diags_array(voltage.conj())
        single = voltage * (self.phasors.T @ (weights * (self.reading == Reading.PART)))
        even, odd = (pairs + pairs.T).real, (pairs - pairs.T).imag
        by_angles = even - sp.diags_array(even.sum(axis=1) + single.real)
        mixed = -(odd + sp.diags_array(odd.sum(axis=1) + single.imag)) @ inverse
        return sp.block_array([[by_angles, mixed], [mixed.T, inverse @ even @ inverse]], format="csr")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its readings. Residuals and their Jacobian are in units of sigma."""

    model: PolarModel
    value: Floats
    sigma: Floats
    free: Ints  # the parts of the state to estimate: all but the angles of the reference buses

    def residuals(self, state: Floats) -> Floats:
        difference, angles = self.value - self.model.predict(state), self.model.angles
        difference[angles] = (difference[angles] + np.pi) % (2 * np.pi) - np.pi
        return difference / self.sigma

    def jacobian(self, state: Floats) -> sp.csr_array:
        """Of the predicted readings: (rows, free)."""
        jacobian = self.model.jacobian(state)
        jacobian.data /= np.repeat(self.sigma, np.diff(jacobian.indptr))
        return jacobian[:, self.free].sorted_indices()

    def hessian(self, state: Floats, weights: Floats) -> sp.csr_array:
        """Of the weighted sum of the predicted readings: (free, free)."""
        return self.model.hessian(state, weights / self.sigma)[self.free][:, self.free]

    def moved(self, state: Floats, step: Floats) -> Floats:
        state = state.copy()
        state[self.free] += step
        return state
