"""A calibration as one figure: the worst errors beside their class, and how the first few have settled."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridhorizon.results.calibration_table import ErrorRow, error_rows, open_calibrations

_WORST, _FOLLOWED = 20, 4
_WASH, _PLAIN, _OFF, _UNSURE = "#eceff3", "#0072b2", "#d55e00", "#8a94a3"
_WIDEST = 8  # declared deviations; a reversed channel is hundreds away, and would flatten the rest


def draw_calibration_files(paths: Sequence[Path]) -> Figure:
    rows = error_rows([open_calibrations(path) for path in paths])
    title = "".join(c if c.isprintable() else "?" for c in paths[0].name)
    return draw_calibration(rows, title + f" and {len(paths) - 1} more" * (len(paths) > 1))


def draw_calibration(rows: Sequence[ErrorRow], title: str) -> Figure:
    """`rows` come worst first."""
    figure = Figure(figsize=(11, 7), dpi=130, layout="constrained")
    grid = figure.add_gridspec(_FOLLOWED, 2, width_ratios=(5, 4))
    _draw_worst(figure.add_subplot(grid[:, 0]), rows[:_WORST])
    for place, row in enumerate(rows[:_FOLLOWED]):
        _draw_settling(figure.add_subplot(grid[place, 1]), row)
    figure.axes[-1].set_xlabel("Turns of the slow loop")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    heading = f"{title}: the worst {min(_WORST, len(rows))} of {len(rows):,} errors, ±2σ"
    figure.suptitle(heading, x=0.01, ha="left", fontweight="bold", parse_math=False)
    return figure


def _colour(row: ErrorRow) -> str:
    return {"undetermined": _UNSURE, "none": _PLAIN, "slight": _PLAIN}.get(row.finding, _OFF)


def _draw_worst(axes: Axes, rows: Sequence[ErrorRow]) -> None:
    axes.axvspan(-2, 2, color=_WASH)
    axes.axvline(0, color="black", linewidth=0.5)
    for height, row in enumerate(rows):
        size, spread = np.array([row.error, 2 * row.std]) / (row.declared or np.finfo(float).eps)
        if abs(size) > _WIDEST:
            axes.plot(np.sign(size) * _WIDEST, height, ">" if size > 0 else "<", color=_colour(row))
        else:
            axes.errorbar(size, height, xerr=min(spread, _WIDEST), fmt="o", color=_colour(row), markersize=4)
    labels = [f"{row.name}  {row.scale * row.error:+.3g} {row.unit}" for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=9, parse_math=False)
    axes.invert_yaxis()
    axes.set_xlabel("Error in declared deviations; the band is its class")


def _draw_settling(axes: Axes, row: ErrorRow) -> None:
    turns, (error, std) = [reading.turn for reading in row.entry.history], row.history.T
    if row.quantity == "phase":  # a reversed channel may be at +180° one turn and at −180° the next
        error = error[-1] + (error - error[-1] + 180) % 360 - 180
    axes.fill_between(turns, error - 2 * std, error + 2 * std, color=_colour(row), alpha=0.22, linewidth=0)
    axes.plot(turns, error, ".-", color=_colour(row), linewidth=1, markersize=3)
    rival = f", hard to tell from {row.rival}" if row.rival else ""
    axes.set_title(f"{row.name}: {row.finding}{rival}", loc="left", fontsize=9, parse_math=False)
    axes.set_ylabel(row.unit)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", integer=True)
