"""From an estimates file to a picture file."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gridhorizon.commands.progress import progress_bar
from gridhorizon.errors import RunError
from gridhorizon.results.plotting.curves import read_curves
from gridhorizon.results.voltage_tables import VoltageFrame, read_voltages
from user_files.errors import InputError
from user_files.output import STANDARD_STREAM, refuse_overwriting, replacing

FORMATS = ("png", "svg", "pdf")
MOST_BUSES = 8


def plot_file(
    estimates: Path, truth: Path | None, output: Path, buses: Sequence[int], reference: int | None
) -> None:
    kind = "png" if output == STANDARD_STREAM else output.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(output, "this names no picture format", "End the name in .png, .svg or .pdf.")
    if output == STANDARD_STREAM and sys.stdout.isatty():
        raise InputError("-o -", "a picture cannot go to a terminal", "Name a file, or use a pipe.")
    if estimates == truth == STANDARD_STREAM:
        raise InputError("--truth -", "the estimates already come from standard input", "Name a file.")
    if len(set(buses)) > MOST_BUSES:
        raise InputError(
            "--bus", f"{len(set(buses))} buses are too many to read", f"Give up to {MOST_BUSES}."
        )
    if find_spec("matplotlib") is None:
        raise RunError(
            "plots need matplotlib. Install gridhorizon's `plot` extra, or `pip install matplotlib`."
        )
    from gridhorizon.results.plotting.figure import draw_run

    refuse_overwriting([output], [estimates, truth])
    with nullcontext(sys.stdout.buffer) if output == STANDARD_STREAM else replacing(output) as target:
        with progress_bar("Reading", None) as show, np.errstate(all="ignore"):
            truths = read_voltages(truth, warn=_warn) if truth else ()
            curves = read_curves(
                _counted(read_voltages(estimates, warn=_warn), show), truths, buses, reference
            )
        if truth and math.isnan(curves.mean_error_pu):
            cure = "Give the truth that was written with this run's recording."
            raise InputError(truth, f"it shares no time and bus with {estimates}", cure)
        title = "Estimates" if estimates == STANDARD_STREAM else estimates.name
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the font may lack a letter of the file's name
            figure = draw_run(curves, "".join(c if c.isprintable() else "?" for c in title))
            figure.savefig(target, format=kind)


def _counted(frames: Iterator[VoltageFrame], show: Callable[[float], None]) -> Iterator[VoltageFrame]:
    for count, frame in enumerate(frames):
        show(count)
        yield frame


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)
