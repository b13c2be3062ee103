"""A run's curves as one figure: magnitudes, angles, the error and the quality, over the same time."""

from datetime import UTC, datetime, timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gridhorizon.results.plotting.curves import Curves
from topology.grid import Floats

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31")
_WASH = "#eceff3"
_GAP_STEPS = 5


class _Pen:
    """Draws named curves, broken where the file has a gap in time."""

    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        steps = np.diff(curves.times)
        usual_step = np.median(steps) if len(steps) else 0.0
        self._gaps = 1 + np.flatnonzero(steps > _GAP_STEPS * usual_step)
        self._seconds = self._broken(curves.times - curves.times[0])

    def _broken(self, values: Floats) -> Floats:
        return np.insert(values, self._gaps, np.nan)

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self._curves.high[name]).any())

    def line(
        self, axes: Axes, name: str, column: int, colour: str, label: str = "", style: str = "-"
    ) -> None:
        if self.has(name):
            ends = [self._broken(side[name][:, column]) for side in (self._curves.low, self._curves.high)]
            seconds, values = self._seconds.repeat(2), np.column_stack(ends).ravel()
            marker = "o" if len(self._seconds) == 1 else ""
            axes.plot(seconds, values, color=colour, label=label, linestyle=style, linewidth=1, marker=marker)

    def band(self, axes: Axes, below: str, above: str, column: int, colour: str, alpha: float) -> None:
        ends = self._curves.low[below][:, column], self._curves.high[above][:, column]
        low, high = map(self._broken, ends)
        axes.fill_between(self._seconds, low, high, color=colour, alpha=alpha, linewidth=0)


def draw_run(curves: Curves, title: str) -> Figure:
    pen = _Pen(curves)
    heights = {"magnitude": 3.0, "angle": 3.0}
    heights |= {"error": 2.0} if pen.has("error") or pen.has("stated_error") else {}
    heights |= {"quality": 1.0} if pen.has("degraded") else {}
    figure = Figure(figsize=(10, 1 + 0.85 * sum(heights.values())), dpi=130, layout="constrained")
    stack = figure.subplots(len(heights), sharex=True, height_ratios=list(heights.values()))
    panels: dict[str, Axes] = dict(zip(heights, stack, strict=True))

    pen.band(panels["magnitude"], "lowest", "highest", 0, _WASH, alpha=1)
    for name in ("magnitude", "angle"):
        for column, (bus, colour) in enumerate(zip(curves.buses, _COLOURS, strict=False)):
            pen.band(panels[name], f"{name}_below", f"{name}_above", column, colour, alpha=0.22)
            pen.line(panels[name], name, column, colour, f"Bus {bus}" if name == "magnitude" else "")
            pen.line(panels[name], f"{name}_true", column, "black", style="--")
    panels["magnitude"].set_ylabel("Magnitude, pu")
    panels["angle"].set_ylabel(f"Angle against bus {curves.reference}, °")
    if error := panels.get("error"):
        pen.line(error, "error", 0, _COLOURS[0], f"Against the truth\n(mean {curves.mean_error_pu:.3g})")
        pen.line(error, "stated_error", 0, "black", "As the estimator\nstates it", style=":")
        error.set_ylabel("RMS error, pu")
        error.set_ylim(bottom=0)
    if quality := panels.get("quality"):
        pen.line(quality, "degraded", 0, _COLOURS[4], "Degraded")
        pen.line(quality, "unobservable", 0, _COLOURS[1], "Unobservable", style="--")
        quality.set_ylabel("Buses")
        quality.set_ylim(top=max(1.1, quality.get_ylim()[1]))
        quality.yaxis.set_major_locator(MaxNLocator(3, integer=True))

    for name, axes in panels.items():
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#d8dee7", linewidth=0.5)
        axes.margins(x=0)
        axes.ticklabel_format(useOffset=False)
        handles = axes.get_legend_handles_labels()[0]
        if name == "magnitude":
            handles += [Patch(color="#555", alpha=0.3, linewidth=0, label="±2σ")] * pen.has("magnitude_above")
            handles += [Line2D([], [], color="k", ls="--", lw=1, label="Truth")] * pen.has("magnitude_true")
            handles += [Patch(color=_WASH, label="Range of all buses")]
        if handles:
            axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=curves.times[0])
    stack[-1].set_xlabel(f"Seconds from {start:%Y-%m-%d %H:%M:%S} UTC")
    frames = f"{curves.frames:,} frame{'s' * (curves.frames > 1)}"
    stack[0].set_title(f"{title}: {frames}", loc="left", fontweight="bold", parse_math=False)
    figure.align_ylabels()
    return figure
