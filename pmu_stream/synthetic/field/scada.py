"""SCADA scans of the simulated grid: each substation every few seconds, late, and with its own errors."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pmu_stream.synthetic.field.simulator import FieldSimulator

SCAN_S = (2.0, 4.0)  # each substation has its own period
DELAY_S = (0.2, 1.5)  # and its own delay
# A reading's deviation is a share of it, plus for powers a floor. Most of that is fixed.
VOLTAGE_SHARE, POWER_SHARE, POWER_FLOOR_PU = 0.003, 0.01, 0.002
FIXED_PART, WHITE_PART = 0.8, 0.6


class ScadaValue(NamedTuple):
    """A row of a table of scans, in per unit."""

    time: float  # of its arrival
    kind: str
    element: str
    value: float
    sigma: float


class ScadaScanner:
    """At every bus: the voltage, the injection where there is one, and the flow into each branch."""

    def __init__(self, simulator: FieldSimulator, *, seed: int) -> None:
        self._true, system = simulator.true, simulator.system
        self._random = random = np.random.default_rng(seed).spawn(4)[3]
        grid, count = system.grid, system.grid.bus_count
        buses, ends = (
            [str(bus) for bus in system.buses.tolist()],
            [e for pair in grid.end_names for e in pair],
        )
        self._meters = [("vm", bus) for bus in buses] + [(k, e) for k in "pq" for e in (*buses, *ends)]

        has_station = ~np.isin(system.buses, list(grid.internal))
        injects = (grid.buses.load != 0) | np.isin(np.arange(count), grid.generators.bus)
        power_bus = np.r_[np.arange(count), grid.branches.ends.ravel()]
        has_power = np.r_[injects, np.repeat(grid.branches.in_service, 2)]
        self._bus = np.r_[np.arange(count), power_bus, power_bus]
        self._is_metered = np.r_[np.ones(count, bool), has_power, has_power] & has_station[self._bus]
        self._floor_pu = POWER_FLOOR_PU * grid.typical_power
        self._is_voltage = np.arange(len(self._bus)) < count
        self._fixed = FIXED_PART * random.normal(size=len(self._bus))

        def frames(least_s: float, most_s: float) -> np.ndarray:
            return np.ceil(system.rate * random.uniform(least_s, most_s, count)).astype(np.int64)

        self._period, self._delay = frames(*SCAN_S), frames(*DELAY_S)
        self._phase = random.integers(self._period)
        self._frame = 0
        self._under_way: dict[int, list[tuple[int, float, float]]] = defaultdict(list)

    def arrived(self, time: float) -> list[ScadaValue]:
        """Call once after each frame, with its time. The first brings a scan of everything."""
        frame = self._frame
        self._frame += 1
        due = (frame % self._period == self._phase) | (frame == 0)
        rows = np.flatnonzero(self._is_metered & due[self._bus])
        power = np.r_[self._true.injections(), self._true.flows().ravel()]
        true = np.r_[np.abs(self._true.voltage), power.real, power.imag][rows]
        apparent = np.r_[np.zeros(len(due)), np.abs(power), np.abs(power)][rows]
        is_voltage = self._is_voltage[rows]
        sigma = np.where(is_voltage, VOLTAGE_SHARE, self._floor_pu + POWER_SHARE * apparent)
        value = true + sigma * (self._fixed[rows] + WHITE_PART * self._random.normal(size=len(rows)))
        value = np.where(is_voltage, np.abs(value), value)
        arrival = frame + self._delay[self._bus[rows]] * (frame > 0)
        for at, row, reading, deviation in zip(
            arrival.tolist(), rows.tolist(), value.tolist(), sigma.tolist(), strict=True
        ):
            self._under_way[at].append((row, reading, deviation))
        return [ScadaValue(time, *self._meters[row], *rest) for row, *rest in self._under_way.pop(frame, [])]
