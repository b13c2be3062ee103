"""One simulated run of the papers' experiment, and what a method makes of it."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridhorizon.api import estimate
from pmu_stream.simulation import simulate
from pmu_stream.synthetic.scenarios import Noise
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from topology.grid import BusKind, Complexes, Floats
from topology.loading import load_system
from topology.system import System

# The papers do not say how their true state moves, so every study runs both.
TRUTHS = {"constant": "constant state", "walk": "random walk"}
NOISES: dict[Noise, str] = {"gaussian": "Gaussian noise", "heavy": "heavy-tailed noise"}
_BOUNDS = {"ieee14": (0.9, 1.2, -0.35, 0.01), "ieee118": (0.85, 1.1, -0.4, 0.4)}


@dataclass(frozen=True)
class Variant:
    """A method with the settings of one row of a paper."""

    label: str
    method: str
    options: Options


@dataclass(frozen=True)
class Setting:
    system: str
    noise: Noise

    def __str__(self) -> str:
        system = papers_system(self.system)
        return f"IEEE {system.grid.bus_count}, {len(system.pmus)} PMUs, {NOISES[self.noise]}"


class Outcome(NamedTuple):
    errors: Floats  # (frames,) RMS over the real and imaginary parts of all buses, in 1e-3 pu
    frame_ms: Floats  # (frames,) of the slowest area


@cache
def papers_system(name: str) -> System:
    """A bundled system with its slack bus turned to 0°, which the papers' bounds assume."""
    system = load_system(name)
    buses = system.grid.buses
    slack = buses.voltage[buses.kind == BusKind.REFERENCE][0]
    turned = replace(buses, voltage=buses.voltage * abs(slack) / slack)
    return replace(system, grid=replace(system.grid, buses=turned))


class Trial:
    def __init__(self, setting: Setting, truth: str, seed: int, frames: int) -> None:
        self.system = papers_system(setting.system)
        run = list(islice(simulate(self.system, truth, seed=seed, start=0, noise=setting.noise), frames))
        self._times = [sample.time for sample, _ in run]
        self._truth = np.array([voltage for _, voltage in run])
        self.phasors: Complexes = np.array([sample.phasors for sample, _ in run])
        # A random walk leaves the box, which would then only add error.
        self._bounds = _BOUNDS[setting.system.removesuffix("-minimal")] if truth == "constant" else None

    def run(self, variant: Variant) -> Outcome:
        method = METHODS[variant.method]
        options = replace(variant.options, bounds=self._bounds if method.takes_bounds else None)
        result = estimate(self.system, self._times, self.phasors, method=method, options=options)
        errors = np.sqrt(np.mean(np.abs(result.voltage - self._truth) ** 2, axis=1) / 2)
        return Outcome(1e3 * errors, 1e3 * result.step_seconds.max(axis=1))


def mean_and_error(by_seed: Floats) -> tuple[float, float]:
    """The mean over seeds and its standard error."""
    return float(by_seed.mean()), float(by_seed.std(ddof=1) / np.sqrt(len(by_seed)))
