"""The demo's simulated grids, and a method's score on one of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, tee

import numpy as np

from area_agent.in_process import run_in_process
from area_agent.model import area_model
from area_agent.plan import working_areas
from gridhorizon.commands.progress import progress_bar
from gridhorizon.jobs.demo.scoreboard import Score, rms_error
from gridhorizon.jobs.method_choice import find_method
from pmu_stream.sample import Sample
from pmu_stream.simulation import simulate, simulate_field
from pmu_stream.synthetic.scenarios import Noise
from state_estimators.protocol import Options
from state_estimators.static.weighted_wls import WeightedWls
from topology.grid import Complexes
from topology.loading import load_system


@dataclass(frozen=True)
class World:
    system: str
    scenario: str
    description: str
    noise: Noise | None = None


FIELD = World(
    "ieee118-field",
    "field-day",
    "IEEE 118 as in the field: every instrument transformer and line is a little off,\n"
    "white noise is slight, and the loads wander as they would over a day.",
)
MOVING = World(
    "ieee118", "demo", "IEEE 118 off nominal frequency, with load swings, load steps and outliers."
)
PAPERS = World(
    "ieee118",
    "constant",
    "The papers' data: a still grid, an exact model, large white noise and outliers.",
    "heavy",
)


@dataclass(frozen=True)
class Run:
    """One stretch of a world. Every method is given the same frames."""

    world: World
    seed: int
    start: float
    frames: int

    def score(self, name: str) -> Score:
        """Of a method, run in this process."""
        system, method, score = load_system(self.world.system), find_method(name), Score()
        simulator = simulate(
            system, self.world.scenario, seed=self.seed, start=self.start, noise=self.world.noise
        )
        measured, true = tee(self._shown(simulator, name))
        areas = working_areas(system, method)
        frames = run_in_process(system, (sample for sample, _ in measured), method, Options())
        for reports, (_, truth) in zip(frames, true, strict=True):
            score.add(areas, reports, truth)
        return score

    def weighted_wls(self) -> Score:
        """On field data. It is told the true white noise, which the other methods are not."""
        system = load_system(self.world.system)
        simulator = simulate_field(system, self.world.scenario, seed=self.seed, start=self.start)
        white_noise = np.sqrt(np.mean(simulator.errors.white_noise**2, axis=1))
        wls = WeightedWls(area_model(system, system.whole), white_noise)
        frames = self._shown(simulator, "weighted wls")
        return Score([rms_error(wls.solve(sample.phasors), truth) for sample, truth in frames])

    def _shown(
        self, simulator: Iterator[tuple[Sample, Complexes]], name: str
    ) -> Iterator[tuple[Sample, Complexes]]:
        with progress_bar(f"Comparing with {name}", self.frames) as show:
            for done, frame in enumerate(islice(simulator, self.frames), 1):
                yield frame
                show(done)
