"""A published figure of error against frame, with or without planted gross errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridhorizon.results.text_table import Cell, TextTable
from gridhorizon.studies.trials import TRUTHS, Setting, Trial, Variant, mean_and_error
from topology.grid import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE_STYLES = ("-", "--", "-.")  # several methods give nearly the same curve


@dataclass(frozen=True)
class GrossError:
    frame: int  # counted from 1
    channel: str
    part: complex  # 1 for the real part, 1j for the imaginary part
    share: float = 0.0  # of that part's reading
    offset_pu: float = 0.0

    def plant(self, trial: Trial) -> None:
        at = self.frame - 1, [channel.name for channel in trial.system.channels].index(self.channel)
        reading = (trial.phasors[at] / self.part).real
        trial.phasors[at] += self.part * (self.share * reading + self.offset_pu)


@dataclass(frozen=True)
class ErrorCurves:
    title: str
    source: str
    settings: tuple[Setting, ...]
    variants: tuple[Variant, ...]
    frames: int
    tabled_frames: tuple[int, ...]
    gross_errors: tuple[GrossError, ...] = ()

    def measure(self, seeds: int, show: Callable[[float], None]) -> "MeasuredCurves":
        errors = np.empty((len(self.settings), len(TRUTHS), len(self.variants), self.frames, seeds))
        cases = list(np.ndindex(len(self.settings), len(TRUTHS), seeds))
        for done, (setting, truth, seed) in enumerate(cases, 1):
            trial = Trial(self.settings[setting], list(TRUTHS)[truth], seed, self.frames)
            for gross_error in self.gross_errors:
                gross_error.plant(trial)
            errors[setting, truth, :, :, seed] = [trial.run(variant).errors for variant in self.variants]
            show(done / len(cases))
        return MeasuredCurves(self, errors)


@dataclass(frozen=True, eq=False)
class MeasuredCurves:
    study: ErrorCurves
    errors: Floats  # (settings, truths, variants, frames, seeds) in 1e-3 pu

    def _panels(self) -> list[tuple[Setting, str, dict[str, Floats]]]:
        labels = [variant.label for variant in self.study.variants]
        return [
            (setting, truth, dict(zip(labels, self.errors[row, column], strict=True)))
            for row, setting in enumerate(self.study.settings)
            for column, truth in enumerate(TRUTHS)
        ]

    def markdown(self) -> str:
        frames = self.study.tabled_frames
        seeds = self.errors.shape[-1]
        text = f"A frame's RMS error in 1e-3 pu: the mean of {seeds} seeds ± its standard error.\n"
        for setting, truth, curves in self._panels():
            rows = [
                [label, *("{:.2f} ± {:.2f}".format(*mean_and_error(curve[frame - 1])) for frame in frames)]
                for label, curve in curves.items()
            ]
            table = TextTable(["method", *(f"frame {frame}" for frame in frames)], rows)
            text += f"\n## {setting}, {TRUTHS[truth]}\n\n{table.markdown()}"
        return text

    def csv(self) -> str:
        rows: list[list[Cell]] = [
            [setting.system, setting.noise, truth, label, frame, *mean_and_error(1e-3 * by_seed)]
            for setting, truth, curves in self._panels()
            for label, curve in curves.items()
            for frame, by_seed in enumerate(curve, 1)
        ]
        return TextTable(
            ["system", "noise", "truth", "label", "frame", "error_pu", "standard_error_pu"], rows
        ).csv()

    def draw(self, figure: "Figure") -> None:
        study = self.study
        figure.set_size_inches(12, 1.2 + 3.4 * len(study.settings))
        panels = figure.subplots(len(study.settings), len(TRUTHS), sharey="row", squeeze=False).ravel()
        for (setting, truth, curves), axes in zip(self._panels(), panels, strict=True):
            for frame in {gross_error.frame for gross_error in study.gross_errors}:
                axes.axvline(frame, color="0.85", linewidth=4)
            for number, (label, curve) in enumerate(curves.items()):
                style = _LINE_STYLES[number % len(_LINE_STYLES)]
                axes.plot(range(1, study.frames + 1), curve.mean(axis=1), style, label=label, linewidth=1.3)
            axes.set_title(f"{setting}, {TRUTHS[truth]}", fontsize="medium")
            axes.set(xlabel="frame", ylabel="RMS error (1e-3 pu)", xlim=(1, study.frames))
        for axes in panels:
            if np.ptp(np.log10(self.errors.mean(axis=-1))) > 1.5:
                axes.set_yscale("log")
            else:
                axes.set_ylim(bottom=0)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
