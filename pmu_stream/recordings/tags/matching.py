"""Which PMU each station is, and which channel each of its phasors.

Names decide where they can: a PMU's `station`, a bus's name in the case, or a bus number. Otherwise
the values are held against the case's power flow: a voltage's level, and each current's size and its
angle to the voltage.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmu_stream.recordings.tags.signal_names import words_of
from pmu_stream.recordings.tags.stations import Phasor, Station, Words
from pmu_stream.recordings.tags.table import CURRENT_UNITS, VOLTAGE_UNITS
from topology.channels import channel_bases
from topology.grid import Complexes, Floats
from topology.power_flow import solve_power_flow
from topology.system import Pmu, System
from user_files.errors import InputError

NO_MATCH = 0.6  # a mismatch is 0 for equal phasors, and 1 for opposite ones
_FLOOR_PU = 0.05  # small currents say little
_VOLTAGE_WEIGHT = 3.0


class Match(NamedTuple):
    channel: str
    unit: str
    by_name: bool


class Matcher:
    def __init__(self, system: System) -> None:
        self._system = system
        try:
            voltage = solve_power_flow(system.grid)
        except InputError:
            voltage = system.grid.buses.voltage
        local = voltage[[system.grid.position[channel.bus] for channel in system.channels]]
        self._expected = system.h @ voltage * np.exp(-1j * np.angle(local))
        self._bases = channel_bases(system.grid, system.channels)
        self._rows: dict[tuple[int, str], list[int]] = {}
        for row, channel in enumerate(system.channels):
            self._rows.setdefault((channel.bus, "V" if channel.is_voltage else "I"), []).append(row)
        self._names: dict[int, set[Words]] = {
            bus: {tuple(words_of(name))} - {()}
            for bus, name in zip(system.buses.tolist(), system.grid.buses.name.tolist(), strict=True)
        }
        for pmu in system.pmus:
            self._names[pmu.bus] |= {tuple(words_of(pmu.spec.station or ""))} - {()}

    def place(self, stations: Sequence[Station]) -> dict[Station, tuple[Pmu, bool]]:
        """Each station's PMU, and whether a name says so."""
        pmus = self._system.pmus
        named = {
            station: [pmu for pmu in pmus if self._is_named(station.words, pmu.bus)] for station in stations
        }
        costs = np.full((len(stations), len(pmus)), 1e6)
        at = {pmu: column for column, pmu in enumerate(pmus)}
        for row, station in enumerate(stations):
            measured = _against_voltage(station)
            for pmu in named[station] or pmus:
                costs[row, at[pmu]] = self._cost(station, measured, pmu) - 100 * bool(named[station])
        placed = {
            stations[row]: (pmus[column], len(named[stations[row]]) == 1)
            for row, column in zip(*linear_sum_assignment(costs), strict=True)
            if costs[row, column] < 1e6
        }
        # Stations name each other in their currents' names.
        starts = [station.words[:1] for station in placed]
        common = 1 if len(placed) > 1 and len(set(starts)) == 1 else 0
        for station, (pmu, _) in placed.items():
            own = tuple(word for word in station.words[common:] if word != "bus")
            self._names[pmu.bus] |= {own} - {()}
        return placed

    def channels(self, station: Station, pmu: Pmu) -> dict[Phasor, Match]:
        measured, matches = _against_voltage(station), {}
        for kind in "VI":
            phasors = [phasor for phasor in station.phasors if phasor.kind == kind]
            rows = self._rows.get((pmu.bus, kind), [])
            if not phasors or not rows:
                continue
            unit, mismatch = self._best_unit(phasors, measured, rows)
            named = np.array([[self._leads_to(station, p, row) for row in rows] for p in phasors])
            for one, other in zip(*linear_sum_assignment(mismatch - 10 * named), strict=True):
                by_name = named[one, other] and named[one].sum() == 1 and named[:, other].sum() == 1
                is_only = len(phasors) == len(rows) == 1
                if named[one, other] or is_only or kind == "V" or mismatch[one, other] < NO_MATCH:
                    name = self._system.channels[rows[other]].name
                    matches[phasors[one]] = Match(name, unit, bool(by_name or (is_only and kind == "V")))
        return matches

    def _is_named(self, words: Words, bus: int) -> bool:
        text = f" {' '.join(words)} "
        numbers = re.findall(r" (?:bus|b|pmu|sub|to)? ?0*(\d+)(?= )", text)
        return numbers[-1:] == [str(bus)] or any(f" {' '.join(name)} " in text for name in self._names[bus])

    def _leads_to(self, station: Station, phasor: Phasor, row: int) -> bool:
        """Whether a current's name holds that of its branch's far end."""
        channel, grid = self._system.channels[row], self._system.grid
        words = list(phasor.signals[0].meaning.place)
        for word in station.words:
            if word in words:
                words.remove(word)
        if not channel.is_on_branch:
            return ":" in channel.name and any(
                word.startswith(channel.name.partition(":")[2]) for word in words
            )
        branch, end = grid.branch_end[channel.branch_end]
        return self._is_named(tuple(words), int(grid.buses.number[grid.branches.ends[branch, 1 - end]]))

    def _cost(self, station: Station, measured: Mapping[Phasor, complex], pmu: Pmu) -> float:
        cost = 0.0
        for kind, weight in (("V", _VOLTAGE_WEIGHT), ("I", 1.0)):
            phasors = [phasor for phasor in station.phasors if phasor.kind == kind]
            rows = self._rows.get((pmu.bus, kind), [])
            cost += NO_MATCH * abs(len(phasors) - len(rows))
            if phasors and rows:
                cost += weight * _least(self._best_unit(phasors, measured, rows)[1])
        return cost

    def _best_unit(
        self, phasors: Sequence[Phasor], measured: Mapping[Phasor, complex], rows: list[int]
    ) -> tuple[str, Floats]:
        """The unit in which the phasors fit these channels best, and the mismatch of each with each."""
        units = VOLTAGE_UNITS if phasors[0].kind == "V" else CURRENT_UNITS
        stated = phasors[0].stated_unit
        choices = [unit for unit in units if stated in (unit, unit.removesuffix("-LL"))] or list(units)
        values = np.array([measured[phasor] for phasor in phasors])[:, None]
        fits = {
            unit: _mismatch(
                values if unit == "pu" else values * (units[unit] / self._bases[rows]), self._expected[rows]
            )
            for unit in choices
        }
        if np.isnan(self._bases[rows]).any() and np.abs(values).max() > 20 and len(choices) > 1:
            fits.pop("pu", None)  # the trial reading then asks for the base kV
        best = min(fits, key=lambda unit: fits[unit].min(axis=1).sum())
        return best, fits[best]


def _mismatch(values: Complexes, expected: Complexes) -> Floats:
    apart = np.abs(values - expected) / (np.abs(values) + np.abs(expected) + _FLOOR_PU)
    return np.nan_to_num(apart, nan=1.0)


def _least(mismatch: Floats) -> float:
    return float(mismatch[linear_sum_assignment(mismatch)].sum())


def _against_voltage(station: Station) -> dict[Phasor, complex]:
    """Each phasor's usual size, and its usual angle to the station's largest voltage."""
    voltages = [phasor for phasor in station.phasors if phasor.kind == "V"]
    reference = max(voltages, key=lambda phasor: phasor.size).values if voltages else {}
    measured = {}
    for phasor in station.phasors:
        angles = [
            np.angle(value / reference[time]) for time, value in phasor.values.items() if time in reference
        ]
        turn = np.exp(1j * np.array(angles)) if angles else np.ones(1, complex)
        angle = math.atan2(np.median(turn.imag), np.median(turn.real))
        measured[phasor] = complex(phasor.size * np.exp(1j * angle))
    return measured
