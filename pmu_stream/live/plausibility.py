"""Holds a live PMU back until its voltage has once looked like a voltage of its bus.

A wrong base, ratio or phase order scales every reading alike, so the estimate would follow it with small
residuals. After one plausible reading the PMU is trusted, and a real fault or outage passes through.

A method that names and corrects such channels itself can do so only against sound ones. It gets them all
once most of the area's voltages have been plausible.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmu_stream.sample import Sample
from topology.grid import Ints
from topology.system import Area, System
from user_files.errors import InputError

LOWEST_PU, HIGHEST_PU = 0.7, 1.3
_FREQUENCY_BAND = 0.25  # of nominal. Devices report 0, or the deviation, where the standard wants hertz.
_LIKELY_CAUSES = (
    (math.sqrt(3), "That looks like line-to-line volts: set ratio = 0.57735 in its `map`."),
    (math.sqrt(2), "That looks like peak volts: set ratio = 0.70711 in its `map`."),
    (1e-3, "It may be in kilovolts or secondary volts: set `ratio` in its `map`."),
)


class Plausibility:
    def __init__(self, system: System, area: Area, rows: Ints) -> None:
        """`rows` are the channels that the source has."""
        self._system, self._area = system, area
        self._pmu_of = np.repeat(np.arange(len(area.pmus)), [len(pmu.channels) for pmu in area.pmus] or 0)
        self._unproven = rows[np.array([area.channels[row].is_voltage for row in rows.tolist()], bool)]
        self.proven_count = 0
        self._strikes = np.zeros(len(area.channels), int)
        self._to_report: list[tuple[int, float]] = []

    def screen(self, sample: Sample) -> Sample:
        nominal = self._system.frequency
        hertz = np.where(np.abs(sample.hertz - nominal) <= _FREQUENCY_BAND * nominal, sample.hertz, np.nan)
        if not self._unproven.size:
            return replace(sample, hertz=hertz)
        magnitude = np.abs(sample.phasors[self._unproven])
        is_wrong = (magnitude < LOWEST_PU) | (magnitude > HIGHEST_PU)
        wrong = self._unproven[is_wrong]
        self._strikes[wrong] += 1
        # A second's worth, so that one outlier in the first frame raises no alarm.
        self._to_report += [
            (row, abs(sample.phasors[row])) for row in wrong[self._strikes[wrong] == self._system.rate]
        ]
        self.proven_count += int((~is_wrong & ~np.isnan(magnitude)).sum())
        self._unproven = self._unproven[is_wrong | np.isnan(magnitude)]
        is_held = np.zeros(len(hertz), bool)
        is_held[self._pmu_of[self._unproven[self._strikes[self._unproven] > 0]]] = True
        phasors = np.where(is_held[self._pmu_of], np.nan, sample.phasors)
        return replace(sample, phasors=phasors, hertz=np.where(is_held, np.nan, hertz))

    @property
    def held_count(self) -> int:
        return int(np.count_nonzero(self._strikes[self._unproven]))

    def let_through(self) -> None:
        self._unproven = self._unproven[self._strikes[self._unproven] == 0]

    def new_problems(self) -> Iterator[InputError]:
        while self._to_report:
            row, magnitude = self._to_report.pop(0)
            channel, grid = self._area.channels[row], self._area.grid
            base_kv = grid.buses.base_kv[grid.position[channel.bus]]
            cause = f"{channel.name} reads {magnitude:.3g} pu on a base of {base_kv:g} kV, so it is left out"
            cure = "If the bus is live, check `base_kv`, and the `ratio` and order of `phases` in its `map`."
            cure = next((text for size, text in _LIKELY_CAUSES if 0.88 < magnitude / size < 1.12), cure)
            yield InputError(f"{self._system.path}, PMU at bus {channel.bus}", cause, cure)
