"""A published table of errors, with ours beside each figure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridhorizon.results.text_table import Cell, TextTable
from gridhorizon.studies.trials import TRUTHS, Setting, Trial, Variant, mean_and_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOLERATED_RATIO = 1.15


@dataclass(frozen=True)
class Row:
    variant: Variant
    published: tuple[float, ...]  # AMSE in 1e-3 pu, for each setting
    published_ms: tuple[float, ...] = ()


class Measured(NamedTuple):
    amse: float
    standard_error: float
    frame_ms: float


@dataclass(frozen=True)
class AmseTable:
    title: str
    source: str
    settings: tuple[Setting, ...]
    rows: tuple[Row, ...]
    frames: int
    unscored_frames: int

    def measure(self, seeds: int, show: Callable[[float], None]) -> "MeasuredTable":
        cells = {}
        cases = [(setting, truth) for setting in self.settings for truth in TRUTHS]
        for done, (setting, truth) in enumerate(cases):
            outcomes = []
            for seed in range(seeds):
                trial = Trial(setting, truth, seed, self.frames)
                outcomes.append([trial.run(row.variant) for row in self.rows])
                show((done + (seed + 1) / seeds) / len(cases))
            scored = np.array(outcomes)[..., self.unscored_frames :]
            for row, (errors, frame_ms) in zip(self.rows, scored.transpose(1, 2, 0, 3), strict=True):
                measured = Measured(*mean_and_error(errors.mean(axis=1)), float(np.median(frame_ms)))
                cells[setting, row.variant.label, truth] = measured
        return MeasuredTable(self, seeds, cells)


@dataclass(frozen=True)
class MeasuredTable:
    study: AmseTable
    seeds: int
    cells: Mapping[tuple[Setting, str, str], Measured]  # by setting, row label and truth

    def markdown(self) -> str:
        study = self.study
        text = (
            f"AMSE in 1e-3 pu over frames {study.unscored_frames + 1} to {study.frames}: the mean of "
            f"{self.seeds} seeds ± its standard error.\nA percentage marks a figure more than 15 % above the "
            "published one. Times are medians, of the slowest area where there are several.\n"
        )
        timed = any(row.published_ms for row in study.rows)
        header = ["method", "published", *TRUTHS.values(), "ms a frame", *["published ms"] * timed]
        for column, setting in enumerate(study.settings):
            rows = [self._markdown_row(row, column)[: len(header)] for row in study.rows]
            text += f"\n## {setting}\n\n{TextTable(header, rows).markdown()}"
        return text

    def _markdown_row(self, row: Row, column: int) -> list[Cell]:
        published, ours = row.published[column], []
        measured = [self.cells[self.study.settings[column], row.variant.label, truth] for truth in TRUTHS]
        for amse, error, _ in measured:
            excess = f" ({amse / published - 1:+.0%})" if amse > _TOLERATED_RATIO * published else ""
            ours.append(f"{amse:.2f} ± {error:.2f}{excess}")
        published_ms = f"{row.published_ms[column]:g}" if row.published_ms else ""
        return [row.variant.label, f"{published:.1f}", *ours, f"{measured[0].frame_ms:.2f}", published_ms]

    def csv(self) -> str:
        header = "system,noise,truth,label,method,published_amse_pu,amse_pu,standard_error_pu,frame_ms,seeds"
        rows: list[list[Cell]] = []
        for column, setting in enumerate(self.study.settings):
            for row in self.study.rows:
                for truth in TRUTHS:
                    amse, error, frame_ms = self.cells[setting, row.variant.label, truth]
                    names = [setting.system, setting.noise, truth, row.variant.label, row.variant.method]
                    errors = [1e-3 * value for value in (row.published[column], amse, error)]
                    rows.append([*names, *errors, frame_ms, self.seeds])
        return TextTable(header.split(","), rows).csv()

    def draw(self, figure: "Figure") -> None:
        study = self.study
        labels, places = [row.variant.label for row in study.rows], np.arange(len(study.rows))
        down = len(study.settings) // 2
        figure.set_size_inches(11, 1 + down * (1 + 0.3 * len(labels)))
        panels = figure.subplots(down, 2, sharey=True, squeeze=False).ravel()
        for column, (setting, axes) in enumerate(zip(study.settings, panels, strict=True)):
            published = [row.published[column] for row in study.rows]
            axes.barh(places, published, color="0.85", label="published")
            for (truth, name), marker, shift in zip(TRUTHS.items(), "os", (-0.17, 0.17), strict=True):
                amse, error, _ = np.array([self.cells[setting, label, truth] for label in labels]).T
                axes.errorbar(amse, places + shift, xerr=error, fmt=marker, markersize=4, label=name)
            axes.set(title=str(setting), xlabel="AMSE (1e-3 pu)", ylim=(len(labels) - 0.5, -0.5))
            axes.set_yticks(places, labels)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
