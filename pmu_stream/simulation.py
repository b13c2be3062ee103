"""Synthetic PMU frames with their truth, from a grid that can be disturbed while it runs."""

import math
import threading
from collections.abc import Collection, Iterable
from typing import get_args

import numpy as np

from pmu_stream.sample import Sample, frame_number
from pmu_stream.synthetic.feeder_currents import FeederCurrents
from pmu_stream.synthetic.field.faults import Fault as Fault
from pmu_stream.synthetic.field.simulator import FieldSimulator as FieldSimulator
from pmu_stream.synthetic.noise import CORRUPTION_PU as CORRUPTION_PU
from pmu_stream.synthetic.noise import OUTLIER_SHARE as OUTLIER_SHARE
from pmu_stream.synthetic.noise import OUTLIER_SIGMAS as OUTLIER_SIGMAS
from pmu_stream.synthetic.noise import SIGMA_HZ, corrupted, unit_noise
from pmu_stream.synthetic.scenarios import FIELD_SCENARIOS, SCENARIOS, Noise
from pmu_stream.synthetic.simulated_grid import SimulatedGrid, islands
from topology.grid import Complexes, Floats
from topology.system import System
from user_files.errors import InputError, suggestion

# A free random walk leaves every plausible voltage within the hour. This pull holds it near
# 0.07 pu, and changes the variance of a frame's move by 5 parts in 100,000.
WALK_PULL = 1e-4


class Simulator:
    """An endless iterator of (sample, true bus voltages), from the first frame at or near `start`.

    One thread iterates. Any thread may disturb it; a disturbance shows from the next frame on.
    A disturbance that cannot be made raises InputError and changes nothing.
    """

    def __init__(
        self, system: System, scenario: str, *, seed: int, start: float, noise: Noise | None = None
    ) -> None:
        _check(system, scenario, SCENARIOS, noise)
        self._system = system
        self._scenario = SCENARIOS[scenario]
        self._heavy = (noise or self._scenario.noise) == "heavy"
        # Apart, so that one seed gives the same truth whatever the noise and the PMUs.
        self._walk_random, self._noise_random = np.random.default_rng(seed).spawn(2)
        self._first_frame = frame_number(start, system.rate)
        self._frames_made = 0

        grid, channels = system.grid, system.channels
        self._sigma = system.sigma(channels)
        self._is_voltage = np.array([channel.is_voltage for channel in channels], bool)
        self._currents = np.flatnonzero([channel.is_on_branch for channel in channels])
        self._current_branch = np.array(
            [grid.branch_end[channels[row].branch_end][0] for row in self._currents], np.int64
        )
        self._feeders = FeederCurrents(system)
        self._channel_row = {channel.name: row for row, channel in enumerate(channels)}
        self._pmu_buses = np.array([grid.position[pmu.bus] for pmu in system.pmus], np.int64)

        # Disturbances replace these two whole, so making a frame takes no lock and never waits.
        self._grid = self._solve_intact()
        self._corrupted: frozenset[str] = frozenset()
        self._disturbing = threading.Lock()
        self._walked = np.zeros(grid.bus_count, complex)
        self._last_voltage = self._grid.voltage(-1 / system.rate, self._walked)[self._pmu_buses]

    def __iter__(self) -> "Simulator":
        return self

    def __next__(self) -> tuple[Sample, Complexes]:
        system, grid, frame = self._system, self._grid, self._frames_made
        self._frames_made += 1
        if self._scenario.walk_pu:
            move = self._walk_random.normal(0, self._scenario.walk_pu, 2 * len(self._walked))
            self._walked = (1 - WALK_PULL) * self._walked + move.view(complex)
        truth = grid.voltage(frame / system.rate, self._walked)

        phasors = system.h @ truth
        phasors[self._currents[~grid.closed[self._current_branch]]] = 0
        if len(self._feeders.rows):
            phasors[self._feeders.rows] = self._feeders.at(truth, *grid.injections_and_loads(truth))
        for name in self._corrupted:
            row = self._channel_row[name]
            phasors[row] = corrupted(phasors[row])
        time = (self._first_frame + frame) / system.rate
        return Sample(time, phasors + self._noise(), self._hertz(truth)), truth

    @property
    def corrupted(self) -> tuple[str, ...]:
        """The channels that read wrong."""
        return tuple(sorted(self._corrupted, key=self._channel_row.__getitem__))

    @property
    def tripped(self) -> tuple[str, ...]:
        """The lines that `trip` has opened, each named from its from end."""
        grid = self._system.grid
        opened = np.flatnonzero(grid.branches.in_service & ~self._grid.closed)
        return tuple(grid.end_names[branch][0] for branch in opened)

    def corrupt(self, channel: str) -> None:
        """Make a channel such as "V3" read high: by 40 %, and by no less than 0.4 pu."""
        with self._disturbing:
            self._corrupted |= {self._known_channel(channel)}

    def restore(self, channel: str) -> None:
        with self._disturbing:
            self._corrupted -= {self._known_channel(channel)}

    def trip(self, line: str) -> None:
        """Open a branch such as "49-54#2" at both ends. No breaker reports it."""
        self._switch(line, close=False)

    def reclose(self, line: str) -> None:
        self._switch(line, close=True)

    def _solve_intact(self) -> SimulatedGrid:
        system = self._system
        try:
            return SimulatedGrid(system, self._scenario, system.grid.branches.in_service)
        except InputError as error:
            raise InputError(system.path, f"cannot simulate: {error.cause}", error.cure) from None

    def _known_channel(self, channel: str) -> str:
        if channel not in self._channel_row:
            cure = suggestion(channel, self._channel_row)
            raise InputError(f"channel {channel}", "no PMU measures it", cure)
        return channel

    def _switch(self, line: str, *, close: bool) -> None:
        grid, place = self._system.grid, f"line {line}"
        if line not in grid.branch_end:
            raise InputError(place, "the grid has no such branch", suggestion(line, grid.branch_end))
        branch, _ = grid.branch_end[line]
        if close and not grid.branches.in_service[branch]:
            raise InputError(place, "the case has it out of service", "Reclose a line that was tripped.")
        with self._disturbing:
            closed = self._grid.closed.copy()
            if closed[branch] == close:
                return
            closed[branch] = close
            if islands(grid, closed).max() > islands(grid, self._grid.closed).max():
                raise InputError(place, "opening it would split the grid", "Choose another line.")
            try:
                self._grid = SimulatedGrid(self._system, self._scenario, closed)
            except InputError:
                cause = f"the grid has no power flow with it {'closed' if close else 'open'}"
                raise InputError(place, cause, "Choose another line.") from None

    def _noise(self) -> Complexes:
        parts = unit_noise(self._noise_random, self._is_voltage, heavy=self._heavy)
        return self._sigma * parts.view(complex)[:, 0]

    def _hertz(self, truth: Complexes) -> Floats:
        """What a PMU reports: how fast its own bus's angle moved since the last frame."""
        voltage = truth[self._pmu_buses]
        turns = np.angle(voltage * self._last_voltage.conj()) / math.tau
        self._last_voltage = voltage
        noise = self._noise_random.normal(0, SIGMA_HZ, len(voltage))
        return self._system.frequency + turns * self._system.rate + noise


def simulate(
    system: System, scenario: str, *, seed: int, start: float, noise: Noise | None = None
) -> Simulator | FieldSimulator:
    """Endless (sample, true bus voltages). Noise is Gaussian unless asked for, or the scenario is `demo`."""
    _check(system, scenario, [*SCENARIOS, *FIELD_SCENARIOS], noise)
    if scenario in FIELD_SCENARIOS:
        return simulate_field(system, scenario, seed=seed, start=start, noise=noise)
    return Simulator(system, scenario, seed=seed, start=start, noise=noise)


def simulate_field(
    system: System,
    scenario: str = "field",
    *,
    seed: int,
    start: float,
    noise: Noise | None = None,
    faults: Iterable[Fault] = (),
    error_seed: int | None = None,
) -> FieldSimulator:
    """Field data. Runs with the same `error_seed` (by default `seed`) are other days of the same grid."""
    _check(system, scenario, FIELD_SCENARIOS, noise)
    return FieldSimulator(
        system,
        FIELD_SCENARIOS[scenario],
        seed=seed,
        start=start,
        heavy=noise == "heavy",
        faults=faults,
        error_seed=error_seed,
    )


def _check(system: System, scenario: str, known: Collection[str], noise: Noise | None) -> None:
    if scenario not in known:
        raise InputError("--scenario", f"there is no '{scenario}'", suggestion(scenario, known))
    if noise is not None and noise not in get_args(Noise):
        raise InputError("--noise", f"there is no '{noise}'", suggestion(noise, get_args(Noise)))
    if system.spec.bundle is not None:
        cause = f"this bundle holds only area {system.spec.bundle}, so it has no power flow"
        raise InputError(system.path, cause, "Simulate with the full system file.")
