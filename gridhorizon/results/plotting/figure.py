"""Curves as one figure: magnitudes, angles, the error, the quality and flows, over the same time.

A bus or a branch has a colour, and a run a style of line.
"""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gridhorizon.results.plotting.curves import COUNTED_QUALITIES, Curves, Traces
from gridhorizon.results.plotting.flows import FlowCurves
from topology.grid import Floats

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31")
_QUALITY_COLOURS = dict(zip(COUNTED_QUALITIES, (_COLOURS[4], _COLOURS[1], _COLOURS[5], "#555"), strict=True))
_RUN_STYLES = ("-", (0, (1, 1)), "-.", (0, (5, 1, 1, 1, 1, 1)))
_WASH = "#eceff3"
_GAP_STEPS = 5


class _Pen:
    """Draws one run's named curves, broken where its files have a gap in time."""

    def __init__(self, curves: Traces, start: float, run: int) -> None:
        self._curves, self.style = curves, _RUN_STYLES[run]
        steps = np.diff(curves.times)
        usual_step = np.median(steps) if len(steps) else 0.0
        self._gaps = 1 + np.flatnonzero(steps > _GAP_STEPS * usual_step)
        self._seconds = self._broken(curves.times - start)

    def _broken(self, values: Floats) -> Floats:
        return np.insert(values, self._gaps, np.nan)

    def line(
        self, axes: Axes, name: str, column: int, colour: str, label: str = "", style: Any = None
    ) -> None:
        if self._curves.has(name):
            ends = [self._broken(side[name][:, column]) for side in (self._curves.low, self._curves.high)]
            seconds, values = self._seconds.repeat(2), np.column_stack(ends).ravel()
            marker = "o" if len(self._seconds) == 1 else ""
            axes.plot(seconds, values, color=colour, label=label, ls=style or self.style, lw=1, marker=marker)

    def band(self, axes: Axes, below: str, above: str, column: int, colour: str, alpha: float) -> None:
        ends = self._curves.low[below][:, column], self._curves.high[above][:, column]
        low, high = map(self._broken, ends)
        axes.fill_between(self._seconds, low, high, color=colour, alpha=alpha, linewidth=0)


def draw_run(curves: Curves, title: str) -> Figure:
    return draw_runs({title: curves}, {})


def draw_runs(estimates: Mapping[str, Curves], flows: Mapping[str, FlowCurves]) -> Figure:
    """Both are by the run's name. All runs have the same buses, and the same branches."""
    heights = {"magnitude": 3.0, "angle": 3.0} if estimates else {}
    if any(curves.has("error") or curves.has("stated_error") for curves in estimates.values()):
        heights["error"] = 2.0
    if any(curves.has("degraded") for curves in estimates.values()):
        heights["quality"] = 1.0
    heights |= {"p": 2.5, "q": 2.5} if flows else {}
    figure = Figure(figsize=(10, 1 + 0.85 * sum(heights.values())), dpi=130, layout="constrained")
    stack = figure.subplots(len(heights), sharex=True, height_ratios=list(heights.values()))
    panels: dict[str, Axes] = dict(zip(heights, stack, strict=True))
    runs: dict[str, Traces] = {**estimates, **flows}
    start = min(curves.times[0] for curves in runs.values())

    keys: dict[str, list[Artist]] = {}
    for run, (name, curves) in enumerate(estimates.items()):
        pen = _Pen(curves, start, run)
        _draw_voltages(panels, curves, pen, is_first=not run)
        _draw_error_and_quality(panels, curves, pen, name if len(estimates) > 1 else "", run)
        if not run:
            keys["magnitude"] = _voltage_keys(curves)
            keys["angle"] = _run_keys(estimates)
    for run, flow in enumerate(flows.values()):
        _draw_flows(panels, flow, _Pen(flow, start, run), is_first=not run)
        keys["q"] = _run_keys(flows)

    for name, axes in panels.items():
        _finish(axes, keys.get(name, []))
    if error := panels.get("error"):
        error.set_ylim(bottom=0)
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=start)
    stack[-1].set_xlabel(f"Seconds from {moment:%Y-%m-%d %H:%M:%S} UTC")
    count = max(curves.frames for curves in runs.values())
    title = f"{_shortened(', '.join(runs), 80)}: {count:,} frame{'s' * (count > 1)}"
    stack[0].set_title(title, loc="left", fontweight="bold", parse_math=False)
    figure.align_ylabels()
    return figure


def _draw_voltages(panels: Mapping[str, Axes], curves: Curves, pen: _Pen, *, is_first: bool) -> None:
    if is_first:
        pen.band(panels["magnitude"], "lowest", "highest", 0, _WASH, alpha=1)
    for name in ("magnitude", "angle"):
        for column, (bus, colour) in enumerate(zip(curves.buses, _COLOURS, strict=False)):
            pen.line(panels[name], name, column, colour, f"Bus {bus}" * (is_first and name == "magnitude"))
            if is_first:
                pen.band(panels[name], f"{name}_below", f"{name}_above", column, colour, alpha=0.22)
                pen.line(panels[name], f"{name}_true", column, "black", style="--")
    panels["magnitude"].set_ylabel("Magnitude, pu")
    panels["angle"].set_ylabel(f"Angle against bus {curves.reference}, °")


def _draw_error_and_quality(
    panels: Mapping[str, Axes], curves: Curves, pen: _Pen, name: str, run: int
) -> None:
    if error := panels.get("error"):
        label = f"{_shortened(name) or 'Against the truth'}\n(mean {curves.mean_error_pu:.3g})"
        pen.line(error, "error", 0, _COLOURS[run], label)
        stated = "As the estimator\nstates it" * (not run)
        pen.line(error, "stated_error", 0, "black", stated, style=None if name else ":")
        error.set_ylabel("RMS error, pu")
    if quality := panels.get("quality"):
        for word, colour in _QUALITY_COLOURS.items():
            if word in ("degraded", "unobservable") or (curves.high[word] > 0).any():
                label = word.capitalize()
                is_new = label not in quality.get_legend_handles_labels()[1]
                pen.line(
                    quality, word, 0, colour, label * is_new, "--" * (word == "unobservable" and not name)
                )
        quality.set_ylabel("Buses")
        quality.update_datalim([(0, 1.1)])
        quality.yaxis.set_major_locator(MaxNLocator(3, integer=True))


def _draw_flows(panels: Mapping[str, Axes], curves: FlowCurves, pen: _Pen, *, is_first: bool) -> None:
    for name, label in (("p", "Active power, MW"), ("q", "Reactive power, Mvar")):
        for column, (end, colour) in enumerate(zip(curves.ends, _COLOURS, strict=False)):
            pen.line(panels[name], name, column, colour, f"Branch {end}" * (is_first and name == "p"))
        panels[name].set_ylabel(label)


def _voltage_keys(curves: Curves) -> list[Artist]:
    return [
        *[Patch(color="#555", alpha=0.3, linewidth=0, label="±2σ")] * curves.has("magnitude_above"),
        *[Line2D([], [], color="k", ls="--", lw=1, label="Truth")] * curves.has("magnitude_true"),
        Patch(color=_WASH, label="Range of all buses"),
    ]


def _run_keys(runs: Mapping[str, Traces]) -> list[Artist]:
    styles: Any = _RUN_STYLES if len(runs) > 1 else ()
    return [
        Line2D([], [], color="#555", ls=style, lw=1, label=_shortened(name))
        for name, style in zip(runs, styles, strict=False)
    ]


def _shortened(name: str, most: int = 28) -> str:
    """Matplotlib leaves a label that starts with an underscore out of the legend."""
    text = name if len(name) <= most else f"…{name[1 - most :]}"
    return f" {text}" if text.startswith("_") else text


def _finish(axes: Axes, more_keys: list[Artist]) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#d8dee7", linewidth=0.5)
    axes.margins(x=0)
    axes.ticklabel_format(useOffset=False)
    if handles := [*axes.get_legend_handles_labels()[0], *more_keys]:
        legend = axes.legend(
            handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
