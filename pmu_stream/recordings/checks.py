"""Mistakes of unit and sign that a recording's first frames give away.

Each check looks at medians over frames and over channels, or asks whether a correction makes the
phasors fit the network, so that outliers, a bad channel or an open line do not set it off.
What is certain is refused. What is only likely is a warning.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from pmu_stream.recordings.network_fit import MOST_ROUNDS, NetworkFit, Reversal
from topology.channels import channel_bases
from topology.grid import Bools, Complexes, Floats, Ints
from topology.power_flow import solve_power_flow
from topology.system import System
from user_files.errors import InputError, listing
from user_files.tables import TableSource

Units = Literal["pu", "si"]

JUDGED_FRAMES = 31
USUAL_VOLTAGE_PU = (0.5, 1.5)
LARGEST_USUAL_DROP_PU = 0.7  # along the median branch
OTHER_UNIT_PU = 10.0  # a voltage, or the drop along a branch, that no error of measurement explains
MODEL_ERROR = 0.01  # of each phasor: instrument transformers and line data
_IN_SI = "With --units si, give volts line to neutral and amperes."


def check_scale(
    system: System, magnitudes: Floats, units: Units, place: str, warn: Callable[[str], None]
) -> None:
    """Volts as per unit and the like. `magnitudes` is (frames, channels), taken to be per unit."""
    typical, is_voltage = _median(magnitudes), _is_voltage(system)
    voltages = is_voltage & (typical > 0) & np.isfinite(typical)
    level = _middle(typical[voltages]) if voltages.any() else 1.0
    if not USUAL_VOLTAGE_PU[0] <= level <= USUAL_VOLTAGE_PU[1]:
        bases = channel_bases(system.grid, system.channels)[voltages]
        _explain_level(typical[voltages], bases, units, place, warn)

    currents = np.flatnonzero(~is_voltage & ~_is_feeder(system) & (typical > 0))
    branches = [system.grid.branch_end[system.channels[row].branch_end][0] for row in currents]
    drops = typical[currents] * np.abs(system.grid.branches.impedance[branches])
    if len(drops) >= 3 and _middle(drops) > LARGEST_USUAL_DROP_PU:
        cause = f"currents of about {_middle(typical[currents]):.4g} pu are more than the lines could carry"
        if units == "si":
            raise InputError(place, cause, f"{_IN_SI} Check the system's base kV too.")
        cure = "Give voltages and currents both in per unit, or in volts and amperes with --units si."
        raise InputError(place, f"{cause}: they look like amperes", cure)

    strays = [*np.flatnonzero(voltages & (typical > OTHER_UNIT_PU)), *currents[drops > OTHER_UNIT_PU]]
    if strays and units == "pu":
        names = listing(system.channels[row].name for row in strays)
        warn(f"{place}: {names} cannot be per unit like the other columns. Convert from volts or amperes.")


def _explain_level(
    voltages: Floats, bases: Floats, units: Units, place: str, warn: Callable[[str], None]
) -> None:
    written = voltages * bases if units == "si" else voltages
    readings: dict[str, Floats | float] = {
        "per unit": 1.0,
        "volts": bases,
        "volts line to line": bases * math.sqrt(3),
        "kV": bases / 1e3,
        "kV line to line": bases * math.sqrt(3) / 1e3,
        "per cent": 100.0,
    }
    unit = next((name for name, one in readings.items() if 0.8 < _middle(written / one) < 1.25), None)
    level, value = _middle(voltages), f"voltages of about {_middle(written):.6g}"
    if unit is None and units == "pu" and level > 1000:
        unit = "volts"  # the case has no base kV, or a wrong one
    if unit is None and 0.05 < level < 1:
        warn(f"{place}: the first frames have voltages of about {level:.2f} pu. Check units and base kV.")
    elif units == "si":
        cure = "Leave out --units si." if unit == "per unit" else f"{_IN_SI} Check the system's base kV too."
        cause = f"look like {unit}" if unit else f"would be {level:.3g} pu"
        raise InputError(place, f"{value} {cause}, but they were read as volts line to neutral", cure)
    else:
        cure = "Add --units si." if unit == "volts" else f"Convert them to per unit. {_IN_SI}"
        cause = f"look like {unit}, not per unit" if unit else "are not per unit"
        raise InputError(place, f"{value} {cause}", cure)


def check_against_network(
    system: System,
    magnitudes: Floats,
    angles: Floats,
    place: str,
    warn: Callable[[str], None],
    tags: TableSource | None = None,
    *,
    lenient: bool = False,
) -> None:
    """Radians as degrees, and reversed currents. Both arrays are (frames, channels), NaN where missing."""
    is_voltage = _is_voltage(system)
    phasors, spread = _steady(magnitudes, np.radians(angles), is_voltage)
    # The network says nothing of a feeder's current.
    frames = np.isfinite(magnitudes + angles).sum(axis=0) * ~_is_feeder(system)
    # A declared noise may be far below what the voltage transformers add.
    noise = np.maximum(system.sigma(system.channels), is_voltage * system.transformer_share(system.channels))
    # A current of nothing but noise may be that of an open line, which the model has closed.
    used = (frames > 0) & (np.nan_to_num(_median(magnitudes)) > 4 * noise)
    if not (used & is_voltage).any():
        return
    # The medians of channels that move about may come from different frames, and need not fit together.
    restless = spread > 3 * noise
    calm = (frames >= 3) & (~restless | (spread < 0.1 * np.abs(phasors)))
    # A median of many frames is less noisy than one frame; a median of few may be an outlier.
    noise = noise * np.select([frames >= 15, frames >= 5], [0.5, 1.5], 5.0) + restless * spread
    fit = NetworkFit(system.h, np.hypot(noise, MODEL_ERROR * np.abs(phasors) * ~is_voltage), used)

    as_degrees = fit.loss(phasors)
    as_radians = fit.loss(_steady(magnitudes, angles, is_voltage)[0])
    cure = "Give angles in degrees: multiply radians by 57.29578."
    if tags:
        cure = f"Check which angles are deg and which rad in {tags}."
    if _far_worse(as_degrees, as_radians):
        raise InputError(place, "the angles fit the network as radians, but not as degrees", cure)
    widest = np.nan_to_num(np.abs(angles[:, used])).max()
    if 2 < widest <= math.tau + 1e-3 and used.sum() >= 6 and not _far_worse(as_radians, as_degrees):
        warn(f"{place}: no angle is beyond ±{widest:.2f}, so they may be radians. {cure}")
        return

    pmu_of_channel = np.repeat(np.arange(len(system.pmus)), [len(pmu.channels) for pmu in system.pmus])
    reversals, others = fit.reversals(phasors, np.where(is_voltage, -1, pmu_of_channel))
    one_mended = phasors.copy()
    if reversals:
        one_mended[list(reversals[0].rows)] *= -1
    # On lines with no resistance these two mistakes look alike.
    all_reversed, mirrored = fit.loss(np.where(is_voltage, phasors, -phasors)), fit.loss(phasors.conj())
    mended = min(all_reversed, mirrored)
    if _far_worse(as_degrees, mended) and mended < fit.loss(one_mended) / 2:
        if mirrored < all_reversed:
            cure = "A phasor that leads has a positive angle: change the sign of every angle."
            if tags:
                cure = (
                    f"A phasor that leads has a positive angle: give every angle a `scale` of -1 in {tags}."
                )
            raise InputError(place, "the angles fit the network only with the opposite sign", cure)
        cure = "I3-1 is the current that leaves bus 3 into its branch: add 180° to every current's angle."
        if tags:
            cure = f"A current leaves its bus into the branch: give each magnitude a `scale` of -1 in {tags}."
        raise InputError(place, "the currents fit the network only when all of them are reversed", cure)

    many_wrong = others >= min(MOST_ROUNDS, max(4, used.sum() // 6))
    if many_wrong and _middle(np.abs(fit.residual(phasors))[used & is_voltage]) > 8:
        cure = "Check the case, the units, the sign of the angles and which column is which."
        warn(f"{place}: the first frames do not fit the network model. {cure}")
    elif reversals := reversals or _against_power_flow(system, phasors, calm, pmu_of_channel):
        are_few = 2 * sum(len(reversal.rows) for reversal in reversals) <= (used & ~is_voltage).sum()
        _report_reversals(system, reversals, place, warn, tags, may_refuse=not (lenient and are_few))


def _against_power_flow(system: System, phasors: Complexes, seen: Bools, pmu_of: Ints) -> list[Reversal]:
    """Reversed currents that no other channel checks, found when the grid runs much as in its case.

    Such a current is the opposite of the case's, and puts the sum of the currents at its bus out by
    twice itself. Switching may turn a flow round too, but leaves that sum alone.
    """
    try:
        expected = system.h @ solve_power_flow(system.grid)
    except InputError:
        return []
    is_voltage, grid = _is_voltage(system), system.grid
    expected *= np.exp(1j * np.angle(np.vdot(expected[is_voltage & seen], phasors[is_voltage & seen])))
    size, excess = np.abs(expected), np.where(is_voltage, 0, phasors - expected)
    large = seen & ~is_voltage & (size > 10 * system.noise.current)
    if not large.any() or _middle(np.abs(excess[large]) / size[large]) > 0.25:
        return []
    degree = np.bincount(grid.branches.ends[grid.branches.in_service].ravel(), minlength=grid.bus_count)
    found = []
    for row in np.flatnonzero(large & (np.abs(phasors + expected) < 0.3 * size)).tolist():
        at_bus = (pmu_of == pmu_of[row]) & ~is_voltage & seen
        complete = at_bus.sum() >= degree[grid.position[system.channels[row].bus]]
        if complete and abs(excess[at_bus].sum() - 2 * phasors[row]) < 0.5 * size[row]:
            found.append(Reversal((row,)))
    return found


def _far_worse(loss: float, other: float) -> bool:
    return loss > 4 * other + 10


def _report_reversals(
    system: System,
    found: list[Reversal],
    place: str,
    warn: Callable[[str], None],
    tags: TableSource | None,
    *,
    may_refuse: bool,
) -> None:
    names = listing(
        " or ".join(system.channels[index].name for index in (row, *reversal.rivals))
        for reversal in found
        for row in reversal.rows
    )
    cause = f"reversed current in {names}: it fits the network only with the opposite polarity"
    cure = "A current leaves its bus into the branch. Add 180° to its angle"
    leave_out = "put # before its two column names"
    if tags:
        cure = f"A current leaves its bus into the branch. Give its magnitude a `scale` of -1 in {tags}"
        leave_out = "empty its channel"
    if may_refuse and any(reversal.certain for reversal in found):
        raise InputError(place, cause, f"{cure}, or {leave_out} to leave it out.")
    warn(f"{place}: probably a {cause}. {cure} if so.")


def _is_voltage(system: System) -> Bools:
    return np.array([channel.is_voltage for channel in system.channels], bool)


def _is_feeder(system: System) -> Bools:
    return np.array([bool(channel.feeder) for channel in system.channels], bool)


def _middle(values: Floats) -> float:
    return float(_median(values[:, None])[0])


def _median(values: Floats) -> Floats:
    """Of each column, without its NaNs. Always one of the values, so never a blend of two states."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.take_along_axis(np.sort(values, axis=0), np.maximum(counts - 1, 0)[None] // 2, axis=0)[0]


def _steady(magnitudes: Floats, angles_rad: Floats, is_voltage: Bools) -> tuple[Complexes, Floats]:
    """Each channel's median, less the turning that all share, and its median distance from that.

    Both are 0 for a channel that is always missing.
    """
    phasors = magnitudes * np.exp(1j * angles_rad)
    voltages = phasors[:, is_voltage]
    if voltages.size:
        fullest = np.isfinite(voltages).sum(axis=1).argmax()
        turned = (voltages * voltages[fullest].conj()).T
        phasors *= np.exp(-1j * np.angle(_median(turned.real) + 1j * _median(turned.imag)))[:, None]
    median = np.nan_to_num(_median(phasors.real) + 1j * _median(phasors.imag))
    return median, np.nan_to_num(_median(np.abs(phasors - median)))
