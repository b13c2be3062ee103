"""What the loops estimate of the grid, and how a solved step moves it."""

from dataclasses import dataclass

import numpy as np

from grid_math.compiled import kernels_in
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Complexes, Floats

kernel = kernels_in("state_estimators.compiled.hybrid")

RANGE_PU = P.lowest_voltage_pu, P.highest_voltage_pu


@dataclass(slots=True, eq=False)  # never changed, but made too often to be frozen
class State:
    """A step holds each voltage's relative change of size and its turn, then the extras' changes."""

    voltage: Complexes  # (columns,)
    extras: Floats  # feeders' admittances, two levels, taps over the case's, clocks


def moved(state: State, step: Floats) -> State:
    """Linear in each voltage, as the phasor rows are, so that one step fits them however far it goes."""
    return State(*_advanced(state, step, False, *RANGE_PU))


def stepped(state: State, step: Floats) -> State:
    """In the logarithm of each voltage, in which a turn of any size is exact."""
    return State(*_advanced(state, step, True, *RANGE_PU))


@kernel
def _advanced(
    state: State, step: Floats, is_log: bool, least: float, most: float
) -> tuple[Complexes, Floats]:
    count = 2 * len(state.voltage)
    change = step[:count].view(complex)
    factor = np.exp(np.minimum(step[:count], 2 * np.pi).view(complex)) if is_log else 1 + change
    return within_range(state.voltage * factor, least, most), state.extras + step[count:]


def within_range(voltage: Complexes, least: float, most: float) -> Complexes:
    size = np.abs(voltage)
    clipped = np.clip(size, least, most)
    return np.where(size == clipped, voltage, clipped * np.exp(1j * np.angle(voltage)))


@kernel
def largest(step: Floats, count: int) -> float:
    """In size, of its first `count` entries."""
    return float(np.abs(step[:count]).max(initial=0))


@kernel
def largest_move(state: State, other: State, start: int, stop: int) -> float:
    """Of these extras."""
    return float(np.abs(state.extras - other.extras)[start:stop].max(initial=0))
