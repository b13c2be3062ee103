"""M-Arctan against least squares on SCADA snapshots with bad data and a wrong model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridhorizon.results.text_table import Cell, TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridhorizon.studies.scada_experiments import Experiment
    from state_estimators.scada.objective import Tuning

_LEAST_SQUARES, _FIXED, _PERCENTILE = "least squares", "arctan, fixed at 2", "arctan, percentile"
_ESTIMATORS: dict[str, "Tuning"] = {
    _LEAST_SQUARES: math.inf,
    _FIXED: 2.0,
    "arctan, MAD": "mad",
    _PERCENTILE: "percentile",
}
_IEEE14, _IEEE300 = "IEEE 14, as published", "IEEE 300, as published"
_PUBLISHED_RATIO = {(_IEEE14, _FIXED): 28.3 / 68.6, (_IEEE14, _PERCENTILE): 13.6 / 68.6}
_PUBLISHED_ITERATIONS = {(_IEEE14, name): "under 20" for name in (_LEAST_SQUARES, _FIXED, _PERCENTILE)}
_PUBLISHED_ITERATIONS[_IEEE300, _FIXED] = "37"


class Row(NamedTuple):
    experiment: str
    estimator: str
    magnitude_error_pu: float
    magnitude_ratio: float
    published_ratio: float | str
    phasor_error_pu: float
    phasor_ratio: float
    median_iterations: int
    most_iterations: int
    published_iterations: str
    converged: int


def _experiments() -> dict[str, "Experiment"]:
    from gridhorizon.studies.scada_experiments import gross_errors, ieee14, ieee300

    return {
        _IEEE14: ieee14,
        "IEEE 14, voltages read to 1 %": partial(ieee14, voltage_noise=0.01),
        "IEEE 14, every flow and injection metered": partial(ieee14, every_meter=True),
        _IEEE300: ieee300,
        **{f"IEEE {n}, 5 % gross errors": partial(gross_errors, f"ieee{n}") for n in (57, 118, 300)},
    }


class ArctanStudy:
    title = "M-Arctan against least squares on SCADA measurements"
    source = (
        "Y. Hassaine, B. Delourme, P. Hausheer, P. Panciatici and E. Walter, "
        '"M-Arctan estimator based on the trust-region method"'
    )

    def measure(self, seeds: int, show: Callable[[float], None]) -> "ArctanResult":
        experiments, rows = _experiments(), []
        experiments[_IEEE300](0)  # without the extra, fail before the work
        for done, (name, experiment) in enumerate(experiments.items()):
            outcomes = np.empty((len(_ESTIMATORS), 4, seeds))
            for seed in range(seeds):
                trial = experiment(seed)
                outcomes[..., seed] = [trial.run(tuning) for tuning in _ESTIMATORS.values()]
                show((done + (seed + 1) / seeds) / len(experiments))
            baseline = outcomes[0, :2].mean(axis=1)
            for estimator, (magnitude, phasor, steps, converged) in zip(_ESTIMATORS, outcomes, strict=True):
                rows.append(
                    Row(
                        name,
                        estimator,
                        magnitude.mean(),
                        magnitude.mean() / baseline[0],
                        _PUBLISHED_RATIO.get((name, estimator), ""),
                        phasor.mean(),
                        phasor.mean() / baseline[1],
                        math.ceil(np.median(steps)),
                        int(steps.max()),
                        _PUBLISHED_ITERATIONS.get((name, estimator), ""),
                        int(converged.sum()),
                    )
                )
        return ArctanResult(seeds, tuple(rows))


@dataclass(frozen=True)
class ArctanResult:
    seeds: int
    rows: tuple[Row, ...]

    def markdown(self) -> str:
        text = (
            f"Errors are norms over all buses in pu, the mean of {self.seeds} seeds, from a flat start. "
            "Ratios are to least squares.\nIterations are the median and the most.\n"
        )
        header = "estimator,magnitudes,ratio,published,phasors,ratio,iterations,published,converged"
        for name in dict.fromkeys(row.experiment for row in self.rows):
            cells: list[list[Cell]] = [
                [
                    *row[1:7],
                    f"{row.median_iterations}, {row.most_iterations}",
                    row.published_iterations,
                    f"{row.converged} of {self.seeds}",
                ]
                for row in self.rows
                if row.experiment == name
            ]
            text += f"\n## {name}\n\n{TextTable(header.split(','), cells).markdown()}"
        return text

    def csv(self) -> str:
        return TextTable([*Row._fields, "seeds"], [[*row, self.seeds] for row in self.rows]).csv()

    def draw(self, figure: "Figure") -> None:
        names = list(dict.fromkeys(row.experiment for row in self.rows))
        figure.set_size_inches(9, 5)
        axes = figure.subplots()
        for slot, estimator in enumerate(list(_ESTIMATORS)[1:]):
            rows = [row for row in self.rows if row.estimator == estimator]
            places = np.arange(len(names)) + (slot - 1) / 4
            axes.barh(places, [row.magnitude_ratio for row in rows], 0.24, label=estimator)
            if published := _PUBLISHED_RATIO.get((_IEEE14, estimator)):
                axes.plot(published, places[0], "kd", label=None if slot else "published")
        axes.axvline(1, color="0.4")
        axes.set(xlabel="error of the magnitudes, over that of least squares", ylim=(len(names) - 0.5, -0.5))
        axes.set_yticks(range(len(names)), names)
        axes.legend(loc="lower right")
