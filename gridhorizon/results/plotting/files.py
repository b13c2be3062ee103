"""From files of estimates, flows or calibrations to a picture file."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from area_agent.calibration.file import looks_like_calibrations
from gridhorizon.commands.progress import progress_bar
from gridhorizon.errors import RunError
from gridhorizon.results.plotting.curves import Curves, read_curves
from gridhorizon.results.plotting.flows import FLOW_COLUMNS, FlowCurves, read_flow_curves, read_flows
from gridhorizon.results.plotting.runs import Frame, joined, split_into_runs
from gridhorizon.results.voltage_tables import TRUTH_COLUMNS, read_voltages, voltages_of
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, refuse_overwriting, replacing
from user_files.tables import Table, TableSource, open_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf")
MOST_CURVES = 8
MOST_RUNS = 4


def plot_files(
    paths: Sequence[Path],
    truth: Path | None,
    output: Path,
    buses: Sequence[int] = (),
    reference: int | None = None,
    branches: Sequence[str] = (),
) -> None:
    """Each file holds estimates or flows, as its header shows."""
    paths = list(dict.fromkeys(paths))
    kind = "png" if output == STANDARD_STREAM else output.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(output, "this names no picture format", "End the name in .png, .svg or .pdf.")
    if output == STANDARD_STREAM and sys.stdout.isatty():
        raise InputError("-o -", "a picture cannot go to a terminal", "Name a file, or use a pipe.")
    if truth == STANDARD_STREAM and truth in paths:
        raise InputError("--truth -", "the estimates already come from standard input", "Name a file.")
    for path in filter(None, [*paths, truth] if len(paths) > 1 else ()):
        if path == STANDARD_STREAM or path.is_fifo():
            raise InputError(path, "with several files, each is read twice", "Save this one to a file.")
    require_matplotlib()
    refuse_overwriting([output], [*paths, truth])
    with nullcontext(sys.stdout.buffer) if output == STANDARD_STREAM else replacing(output) as target:
        if any(map(looks_like_calibrations, paths)):
            from gridhorizon.results.plotting.calibration import draw_calibration_files

            if truth or buses or branches or reference is not None:
                cure = "Leave out --truth, --bus, --reference and --branch."
                raise InputError(listing(paths), "a calibration is drawn by itself, worst first", cure)
            figure = draw_calibration_files(paths)
        else:
            with progress_bar("Reading", None) as show:
                figure = draw_tables(paths, truth, buses, reference, branches, _warn, show)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the font may lack a letter of the file's name
            figure.savefig(target, format=kind)


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise RunError(
            "plots need matplotlib. Install gridhorizon's `plot` extra, or `pip install matplotlib`."
        )


def draw_tables(
    sources: Sequence[TableSource],
    truth: TableSource | None,
    buses: Sequence[int],
    reference: int | None,
    branches: Sequence[str],
    warn: Callable[[str], None],
    show: Callable[[float], None] = lambda _: None,
) -> "Figure":
    from gridhorizon.results.plotting.figure import draw_runs

    for flag, what, count in (
        ("--bus", "buses", len(set(buses))),
        ("--branch", "branches", len(set(branches))),
    ):
        if count > MOST_CURVES:
            raise InputError(flag, f"{count} {what} are too many to read", f"Give up to {MOST_CURVES}.")
    with ExitStack() as stack, np.errstate(all="ignore"):
        tables = _Tables(sources, stack, warn, show)
        given = (("--truth", truth), ("--bus", buses), ("--reference", reference is not None))
        for flag in (flag for flag, value in given if value and not tables.of_voltages):
            raise InputError(flag, "none of the files holds estimates", "Name the estimates too.")
        if branches and not tables.of_flows:
            raise InputError("--branch", "none of the files holds flows", "Name one that --flows wrote.")
        estimates = _estimate_curves(tables, truth, buses, reference)
        flows: dict[str, FlowCurves] = {}
        for name, frames in tables.runs(tables.of_flows, read_flows):
            flows[name] = read_flow_curves(frames, branches)
            branches = flows[name].ends
    return draw_runs(estimates, flows)


class _Tables:
    """The files by kind. A lone one stays open, since it may be a pipe."""

    def __init__(
        self,
        paths: Sequence[TableSource],
        stack: ExitStack,
        warn: Callable[[str], None],
        show: Callable[[float], None],
    ) -> None:
        self.warn, self._show, self._paths = warn, show, paths
        self._lone = stack.enter_context(self._open(paths[0], None)) if len(paths) == 1 else None
        self.of_voltages: list[TableSource] = []
        self.of_flows: list[TableSource] = []
        for path in paths:
            with self._open(path, self._lone) as table:
                (self.of_voltages if table.find(FLOW_COLUMNS[0]) is None else self.of_flows).append(path)

    def _open(self, path: TableSource, opened: Table | None) -> AbstractContextManager[Table]:
        return (
            nullcontext(opened) if opened else open_table(path, TRUTH_COLUMNS + FLOW_COLUMNS, warn=self.warn)
        )

    def runs(
        self, paths: Sequence[TableSource], read: Callable[[Table], Iterator[Frame]]
    ) -> Iterator[tuple[str, Iterator[Frame]]]:
        """Each run's name and frames."""

        def frames(path: TableSource) -> Iterator[Frame]:
            with self._open(path, self._lone) as table:
                for count, frame in enumerate(read(table)):
                    self._show(count)
                    yield frame

        runs = split_into_runs(paths, frames)
        if len(runs) > MOST_RUNS:
            cause = f"these are {len(runs)} runs over the same time, which are too many to read"
            raise InputError(listing(run[0] for run in runs), cause, f"Give up to {MOST_RUNS}.")
        for run in runs:
            yield self._name(run[0]) + f" and {len(run) - 1} more" * (len(run) > 1), joined(map(frames, run))

    def _name(self, path: TableSource) -> str:
        if path == STANDARD_STREAM:
            return "Flows" if self.of_flows else "Estimates"
        is_unique = sum(other.name == path.name for other in self._paths) == 1
        return "".join(c if c.isprintable() else "?" for c in (path.name if is_unique else str(path)))


def _estimate_curves(
    tables: _Tables, truth: TableSource | None, buses: Sequence[int], reference: int | None
) -> dict[str, Curves]:
    """The first run settles the buses for all."""
    runs = {}
    for name, frames in tables.runs(tables.of_voltages, voltages_of):
        truths = read_voltages(truth, warn=tables.warn) if truth else ()
        runs[name] = curves = read_curves(frames, truths, buses, reference)
        buses, reference = curves.buses, curves.reference
        if truth and math.isnan(curves.mean_error_pu):
            cure = "Give the truth that was written with this run's recording."
            raise InputError(truth, f"it shares no time and bus with {name}", cure)
    return runs


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)
