"""The network's equations and their derivatives, on plain arrays.

A branch is a π section behind an ideal transformer at its from end. `ends` is (branches, 2), the from and
to buses. Where a matrix has a row for each branch end, the from end of branch k is row 2k.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from grid_math.arrays import Complexes, Floats, Ints


def branch_admittance(
    series: Complexes, half_charging: Complexes, tap: Complexes, end_shunt: Complexes
) -> Complexes:
    """(branches, 2, 2): the currents into a branch at its two ends, from their voltages."""
    driving = series + half_charging
    own_from, own_to = driving / np.abs(tap) ** 2 + end_shunt[:, 0], driving + end_shunt[:, 1]
    return np.stack([own_from, -series / tap.conj(), -series / tap, own_to], axis=1).reshape(-1, 2, 2)


def end_currents(admittance: Complexes, ends: Ints, bus_count: int) -> sp.csr_array:
    """(branch ends, buses): the same currents, from all the voltages."""
    return sparse_rows(admittance.reshape(-1, 2), np.repeat(ends, 2, axis=0), bus_count)


def end_currents_by_errors(
    impedance: Complexes, charging: Complexes, tap: Complexes, end_voltages: Complexes, shares: Floats
) -> sp.csr_array:
    """(branch ends, 3 branches): how each current moves with its branch's R, X and B, by these shares."""
    inner, far = end_voltages[:, 0] / tap, end_voltages[:, 1]
    series = ((far - inner) / impedance**2)[:, None] * np.c_[impedance.real, 1j * impedance.imag]
    half = 0.5j * charging.imag
    at_from, at_to = np.c_[series, half * inner] / tap.conj()[:, None], np.c_[-series, half * far]
    columns = np.repeat(np.arange(at_to.size).reshape(-1, 3), 2, axis=0)
    return sparse_rows(np.stack([at_from * shares, at_to * shares], axis=1), columns, at_to.size)


def injected_power(admittance: sp.csr_array, voltage: Complexes) -> Complexes:
    """S = V conj(Y V)."""
    return voltage * (admittance @ voltage).conj()


def power_jacobian(admittance: sp.csr_array, voltage: Complexes) -> sp.csr_array:
    """∂(P, Q)/∂(angle, magnitude) of the injected power."""
    own = sp.diags_array(injected_power(admittance, voltage))
    mutual = sp.diags_array(voltage) @ admittance.conj() @ sp.diags_array(voltage.conj())
    by_angle = 1j * (own - mutual)
    by_magnitude = (own + mutual) @ sp.diags_array(1 / np.abs(voltage))
    blocks = [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]]
    return sp.block_array(blocks, format="csr")


def sparse_rows(values: NDArray[Any], columns: Ints, width: int) -> sp.csr_array:
    """A matrix with the same number of entries in every row, at these `columns`."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(columns), width))
