"""Mistakes of unit and sign that touch a whole table. A robust fit would hide them or drown in them."""

from collections.abc import Callable

import numpy as np

from scada_stream.measurements import AT_BUS, Kind, Measurements
from topology.grid import Floats, Grid
from user_files.errors import InputError

_SI_CURE = "For kV, MW, Mvar and A give `--units si`, or name each row's unit in a column `unit`."
_LARGEST_USUAL_DROP_PU = 0.6  # across a branch; about 35°
_UNLIKE_THE_CASE = 5.0  # a ratio of loads that no time of day explains
_FEWEST = 3


def check_plausible(grid: Grid, m: Measurements, place: str, warn: Callable[[str], None]) -> None:
    _check_voltages(m, place)
    _check_transfers(grid, m, place)
    _check_against_loads(grid, m, place, warn)
    angles = m.value[m.kind == Kind.VA]
    spread = np.angle(grid.buses.voltage[m.bus[m.kind == Kind.VA]])
    if len(angles) >= _FEWEST and 20 * np.ptp(angles) < np.ptp(spread) > 0.05:
        warn(f"{place}: the angles differ far less than the case's. They are read as degrees, not radians.")


def _check_voltages(m: Measurements, place: str) -> None:
    rows = (m.kind == Kind.VM) & (m.value > 0)  # 0 is what a dead transducer sends
    if not rows.any() or ((m.value[rows] > 0.7) & (m.value[rows] < 1.4)).mean() >= 0.5:
        return
    typical = float(np.median(m.value[rows]))
    cause = f"the voltages come to about {typical:.3g} per unit"
    if np.median(m.unit[rows]) == 1:
        raise InputError(place, f"{cause}, so they seem to be in kV or in percent", _SI_CURE)
    if 0.5 < typical < 0.66:
        raise InputError(place, f"{cause}, so they seem to be line to neutral", "Give them line to line.")
    if 0.7 < np.median((m.value * m.unit)[rows]) < 1.4:
        cure = "Leave out `--units si`, or mark them `pu` in a column `unit`."
        raise InputError(place, f"{cause}, so they seem to be in per unit already", cure)
    raise InputError(place, cause, "Give them in kV line to line, and check the base kV of the case.")


def _check_transfers(grid: Grid, m: Measurements, place: str) -> None:
    """Power times impedance is the voltage across a branch, which physics keeps well below 1."""
    rows = m.of(Kind.P, Kind.Q) & (m.value != 0)
    closed = grid.branches.in_service
    strength = closed / np.abs(grid.branches.impedance)
    at_bus = np.bincount(grid.branches.ends.ravel(), np.repeat(strength, 2), grid.bus_count)
    carrying = np.where(m.branch == AT_BUS, at_bus[m.bus], np.append(strength, 0)[m.branch])
    rows &= carrying > 0
    drop = np.abs(m.value[rows]) / carrying[rows]
    if len(drop) >= _FEWEST and (drop > _LARGEST_USUAL_DROP_PU).mean() > 0.3:
        raise _too_large(m, place, "the powers are far more than the branches can carry")


def _check_against_loads(grid: Grid, m: Measurements, place: str, warn: Callable[[str], None]) -> None:
    only_load = ~np.isin(np.arange(grid.bus_count), grid.generators.bus) & (grid.buses.load.real > 0)
    rows = (m.kind == Kind.P) & (m.branch == AT_BUS) & only_load[m.bus] & (m.value != 0)
    ratio: Floats = -m.value[rows] / grid.buses.load.real[m.bus[rows]]
    if len(ratio) < _FEWEST:
        return
    size = float(np.median(np.abs(ratio)))
    cause = f"the loads are about {size:.3g} times those of the case"
    if size > _UNLIKE_THE_CASE and 0.3 < size / grid.base_mva < 3:
        raise _too_large(m, place, cause)
    if not 1 / (4 * _UNLIKE_THE_CASE) < size < _UNLIKE_THE_CASE:
        warn(f"{place}: {cause}. Check their unit; the case's base is {grid.base_mva:g} MVA.")
    if (ratio < 0).mean() > 0.8:
        warn(f"{place}: nearly every load reads as generation. An injection is generation minus load.")


def _too_large(m: Measurements, place: str, cause: str) -> InputError:
    if np.median(m.unit[m.of(Kind.P, Kind.Q)]) == 1:
        return InputError(place, f"{cause}, so they seem to be in MW and Mvar, not per unit", _SI_CURE)
    return InputError(place, cause, "Give them in MW and Mvar, or name each row's unit in a column `unit`.")
