"""What the PMUs read of the true grid."""

import math
from collections.abc import Collection

import numpy as np

from pmu_stream.sample import Sample
from pmu_stream.synthetic.feeder_currents import FeederCurrents
from pmu_stream.synthetic.field.faults import Fault
from pmu_stream.synthetic.field.planted import PlantedErrors
from pmu_stream.synthetic.field.true_grid import TrueGrid
from pmu_stream.synthetic.noise import SIGMA_HZ, corrupted, unit_noise
from topology.grid import Complexes, Floats
from topology.system import System


class Instruments:
    def __init__(
        self, system: System, errors: PlantedErrors, random: np.random.Generator, *, heavy: bool
    ) -> None:
        self._system, self._errors, self._random, self._heavy = system, errors, random, heavy
        grid, channels = system.grid, system.channels
        self._is_voltage = np.array([channel.is_voltage for channel in channels], bool)
        self._bus = np.array([grid.position[channel.bus] for channel in channels], np.int64)
        self._on_branch = np.flatnonzero([channel.is_on_branch for channel in channels])
        ends = [grid.branch_end[channels[row].branch_end] for row in self._on_branch]
        self._branch, self._end = np.array(ends, np.int64).reshape(-1, 2).T
        self._feeders = FeederCurrents(system)
        self._channel_row = {channel.name: row for row, channel in enumerate(channels)}
        self._pmu_buses = np.array([grid.position[pmu.bus] for pmu in system.pmus], np.int64)
        self._breakers = {end: grid.branch_end[end][0] for pmu in system.pmus for end in pmu.spec.breakers}
        self._last_voltage: Complexes | None = None

    def true_phasors(self, true: TrueGrid) -> Complexes:
        phasors = true.voltage[self._bus]
        phasors[self._on_branch] = true.branch_currents()[self._branch, self._end]
        if len(self._feeders.rows):
            phasors[self._feeders.rows] = self._feeders.at(true.voltage, true.injections(), true.loads())
        return phasors

    def read(self, time: float, true: TrueGrid, faults: Collection[Fault]) -> Sample:
        phasors, hertz = self._errors.gain * self.true_phasors(true), self._hertz(true)
        position = self._system.grid.position
        for fault in faults:
            if fault.kind == "miswire":
                phasors[self._channel_row[fault.subject]] *= fault.amount
            elif fault.kind == "corrupt":
                phasors[self._channel_row[fault.subject]] = corrupted(
                    phasors[self._channel_row[fault.subject]]
                )
            elif fault.kind == "clock":
                phasors[self._bus == position[int(fault.subject)]] *= np.exp(1j * math.radians(fault.amount))
        noise = self._errors.white_noise * unit_noise(self._random, self._is_voltage, heavy=self._heavy)
        phasors += noise.view(complex)[:, 0] * np.exp(1j * np.angle(phasors))
        for bus in (position[int(fault.subject)] for fault in faults if fault.kind == "silence"):
            phasors[self._bus == bus], hertz[self._pmu_buses == bus] = complex(np.nan, np.nan), np.nan
        closed = true.grid.branches.in_service
        return Sample(time, phasors, hertz, {end: bool(closed[at]) for end, at in self._breakers.items()})

    def _hertz(self, true: TrueGrid) -> Floats:
        """How fast each PMU's own angle moved since the last frame; missing where there was no voltage."""
        voltage = true.voltage[self._pmu_buses]
        moved = voltage * (voltage if self._last_voltage is None else self._last_voltage).conj()
        turns = np.angle(moved) / math.tau
        offset_hz = true.offset_hz if self._last_voltage is None else turns * self._system.rate
        self._last_voltage = voltage
        noise = self._random.normal(0, SIGMA_HZ, len(voltage))
        return np.where(moved == 0, np.nan, self._system.frequency + offset_hz + noise)
