"""What the grid is asked to do at each instant: loads, dispatch, voltage set points and frequency."""

import math
from dataclasses import dataclass

import numpy as np

from pmu_stream.synthetic.scenarios import FieldScenario
from topology.grid import Complexes, Floats
from topology.system import System

FLICKER_SHARE, FLICKER_S = 0.003, 1.0  # each load's quick, random part, and how long it remembers
SWING_SHARE, SWING_HZ = 0.002, 0.3  # the areas' oscillation against each other
WANDER_HZ, WANDER_HZ_S = 0.015, 8.0
SET_POINT_PU = 0.005
# Between generators that are all but joined, set points that differ freely would drive absurd currents.
SET_POINT_CURRENT_PU = 0.3
_LEAST_SHARE = 0.05  # of a load or a generator's output that always remains


@dataclass(frozen=True, eq=False)
class Demand:
    """For each bus, in per unit."""

    load: Complexes
    generation: Complexes
    set_point: Floats


class Wander:
    """Smooth curves of unit deviation, each through a fresh random value every `period_s`."""

    def __init__(self, random: np.random.Generator, shape: tuple[int, ...], period_s: float) -> None:
        self._random, self._period_s, self._passed = random, period_s, 0
        self._from, self._to = random.normal(size=shape), random.normal(size=shape)

    def at(self, seconds: float) -> Floats:
        """Time must not go back."""
        periods, part = divmod(seconds / self._period_s, 1)
        while self._passed < periods:
            self._from, self._to = self._to, self._random.normal(size=self._to.shape)
            self._passed += 1
        turn = math.pi / 2 * part**2 * (3 - 2 * part)
        return math.cos(turn) * self._from + math.sin(turn) * self._to


class Schedule:
    """Departures from the case, as shares: of each bus's P load, Q load, dispatch and set point."""

    def __init__(
        self, system: System, case: Demand, scenario: FieldScenario, random: np.random.Generator
    ) -> None:
        self._case, self._scenario, self._period_s = case, scenario, 1 / system.rate
        self._area, count = system.area_of_bus, system.grid.bus_count
        self._flicker_random, of_buses, of_areas, of_frequency = random.spawn(4)
        self._buses = Wander(of_buses, (4, count), scenario.wander_s)
        self._areas = Wander(of_areas, (len(system.area_names) + 1,), 2 * scenario.wander_s)
        self._frequency = Wander(of_frequency, (1,), WANDER_HZ_S)
        self._swing_phase = random.uniform(0, math.tau, len(system.area_names))

        # What stands still and what wanders add up to the declared deviation.
        stale = math.sqrt(max(system.spec.uncertainty.load**2 - scenario.bus_share**2, 0))
        stiffness = np.abs(system.grid.bus_admittance().diagonal()) + 1e-9
        set_point_pu = np.minimum(SET_POINT_PU, SET_POINT_CURRENT_PU * system.grid.typical_power / stiffness)
        self._standing = random.normal(size=(4, count)) * np.array([stale, stale, stale, 0])[:, None]
        self._standing[3] = set_point_pu * random.normal(size=count)
        self._wandering = np.full((4, count), scenario.bus_share)
        self._wandering[3] = set_point_pu / 2
        self._flicker = self._flicker_random.normal(0, FLICKER_SHARE, (2, count))
        self._shares = np.zeros((4, count))
        self.offset_hz = 0.0
        self.advance(0.0)

    def advance(self, seconds: float) -> None:
        """Once a frame."""
        kept = math.exp(-self._period_s / FLICKER_S)
        fresh = self._flicker_random.normal(0, FLICKER_SHARE * math.sqrt(1 - kept**2), self._flicker.shape)
        self._flicker = kept * self._flicker + fresh
        curves = self._scenario.area_share * self._areas.at(seconds)
        of_area = curves[:-1] + SWING_SHARE * np.sin(math.tau * SWING_HZ * seconds + self._swing_phase)
        self._shares = self._standing + self._wandering * self._buses.at(seconds)
        # A load's Q mostly follows its P.
        self._shares[1] = 0.9 * self._shares[0] + 0.44 * self._shares[1]
        self._shares[:2] += self._flicker + of_area[self._area]
        self._shares[:3] += curves[-1]
        self.offset_hz = WANDER_HZ * float(self._frequency.at(seconds)[0])

    def demand(self, reach: float) -> Demand:
        """With every departure from the case scaled by `reach`."""
        case = self._case
        p, q, dispatch, set_point = np.maximum(1 + reach * self._shares, _LEAST_SHARE)
        load = p * case.load.real + 1j * (q * case.load.imag)
        return Demand(load, dispatch * case.generation, set_point * case.set_point)
