"""`gridhorizon plot`, as matplotlib figures."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gridhorizon.api.calibration import rows_of
from gridhorizon.api.estimation import truth_source
from gridhorizon.api.messages import python_errors, warn
from gridhorizon.api.results import Estimates
from gridhorizon.results.plotting.files import draw_tables, require_matplotlib
from user_files.errors import InputError
from user_files.labels import table_source

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@python_errors()
def plot(
    results: Any,
    *,
    truth: Any = None,
    buses: Iterable[int] = (),
    reference: int | None = None,
    branches: Iterable[str] = (),
) -> "Figure":
    """The figure of `gridhorizon plot`: magnitudes, angles, error and quality, and flows for `branches`.

    `results` is what `estimate` gave, a table of estimates or flows, or such a file's name; or a list of
    these, or a dict of them by name, to join or compare. `truth` is a `Simulation`, a table or a file's name.

    >>> day = gridhorizon.simulate("ieee14", "swing", frames=30)
    >>> runs = {method: gridhorizon.estimate("ieee14", day, method=method) for method in ("wls", "fused")}
    >>> gridhorizon.plot(runs, truth=day, buses=[4, 14], branches=["1-2"]).savefig("runs.svg")
    """
    require_matplotlib()
    ends = [branches] if isinstance(branches, str) else list(branches)
    if isinstance(results, list | tuple):
        results = {f"Run {number}": each for number, each in enumerate(results, 1)}
    sources = []
    for name, each in (results if isinstance(results, Mapping) else {"Estimates": results}).items():
        tables = [each]
        if isinstance(each, Estimates):
            tables = [each._columns(None, each.times), *([each.flow_table()] if ends else [])]
        sources += [table_source(str(name), table) for table in tables]
    if not sources:
        raise InputError("results", "there are none", "Give what `estimate` returned.")
    chosen = list(buses) if isinstance(buses, Iterable) else [buses]
    return draw_tables(sources, None if truth is None else truth_source(truth), chosen, reference, ends, warn)


@python_errors()
def plot_calibration(source: Any) -> "Figure":
    """The worst errors beside their class, and how they have settled. See `calibration_table` for `source`.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=30)
    >>> result = gridhorizon.estimate("ieee14", day, method="hybrid")
    >>> gridhorizon.plot_calibration(result).savefig("errors.svg")
    """
    require_matplotlib()
    from gridhorizon.results.plotting.calibration import draw_calibration

    return draw_calibration(rows_of(source), "Calibration")
