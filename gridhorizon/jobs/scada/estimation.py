"""`estimate_scada`: one snapshot, from the case and the table to the estimate and its suspects."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gridhorizon.errors import RunError
from gridhorizon.jobs.any_case import as_grid
from gridhorizon.jobs.scada.diagnosis import diagnose
from gridhorizon.jobs.scada.formulation import flat_start, formulate, reference_buses, require_observable
from gridhorizon.jobs.scada.results import ScadaEstimate
from scada_stream.measurements import Kind, Measurements
from scada_stream.table import measurements_from_rows, read_measurements, source_name
from state_estimators.scada.model import voltage_of
from state_estimators.scada.objective import DEFAULT_WIDTH, LEAST_SQUARES, Tuning
from state_estimators.scada.screening import Screening, deviations, eased
from state_estimators.scada.trust_region import MAX_ITERATIONS, minimise
from topology.grid import Bools, Floats, Grid, Ints
from user_files.errors import InputError, listing, suggestion
from user_files.labels import table_source

METHODS = ("arctan", "wls")
UNSEEN_SIGMAS = 50
_WIDTHS = (0.1, 1e6)


def estimate_scada(
    case: Any,
    measurements: str | Path | Iterable[Sequence[object]],
    *,
    method: str = "arctan",
    tuning: float | Literal["mad", "percentile"] | None = None,
    units: Literal["pu", "si"] = "pu",
    max_iterations: int = MAX_ITERATIONS,
    warn: Callable[[str], None] = warnings.warn,
) -> ScadaEstimate:
    """Estimate the bus voltages from one snapshot of power, magnitude and phasor measurements.

    `case` is a case file, a system file, a bundled name, a system, a pandapower network or a MATPOWER dict.
    `measurements` is a table's path, a DataFrame with its columns, or rows of (kind, element, value, sigma),
    each with a unit as a fifth item if it needs one.
    `tuning` is M-Arctan's λ in sigmas, 2 by default, or the rule that finds it. `units="si"` reads kV,
    MW, Mvar and A. Raises InputError for bad or unobservable input, and RunError without convergence.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=1, scada=True)
    >>> snapshot = gridhorizon.estimate_scada("ieee14", day.scada_table().drop(columns="time"))
    >>> snapshot.voltage_table().shape
    (14, 5)
    """
    chosen = _tuning(method, tuning)
    if max_iterations < 1:
        raise InputError("max_iterations", f"{max_iterations} is too few", "Allow at least 1.")
    grid = as_grid(case)
    if (
        isinstance(measurements, str | Path)
        or hasattr(measurements, "columns")
        or isinstance(measurements, Mapping)
    ):
        table = table_source("measurements", measurements)
        place, read = source_name(str(table)), read_measurements(table, grid, units, warn)
    else:
        place, read = "measurements", measurements_from_rows(measurements, grid, units, warn)
    return estimate_snapshot(grid, read, chosen, max_iterations=max_iterations, place=place, warn=warn)


def estimate_snapshot(
    grid: Grid,
    measurements: Measurements,
    tuning: Tuning = DEFAULT_WIDTH,
    *,
    max_iterations: int = MAX_ITERATIONS,
    place: str = "measurements",
    warn: Callable[[str], None] = warnings.warn,
) -> ScadaEstimate:
    require_observable(grid, measurements, place)
    problem, turn = formulate(grid, measurements)
    fit = minimise(problem, flat_start(grid, measurements), tuning, max_iterations)
    if not fit.converged:
        worst = measurements.line[np.argsort(-np.abs(fit.residuals))[:5]].tolist()
        cure = "Try the method `arctan`" if tuning == LEAST_SQUARES else "Allow more iterations"
        raise RunError(
            f"{place}: the estimate did not converge in {fit.iterations} iterations; the readings furthest "
            f"from it are on lines {listing(worst)}. {cure}, and check the units, the signs, and that the "
            "table belongs to this case."
        )
    problem = eased(problem)
    diagnosis = diagnose(grid, measurements, problem, turn, fit)
    found = diagnosis.screening
    for remark in _remarks(measurements, found):
        warn(f"{place}: {remark}")
    angle_std, magnitude_std = deviations(problem, fit.state, found, diagnosis.rivals).reshape(2, -1)
    return ScadaEstimate(
        grid.buses.number.copy(),
        voltage_of(fit.state),
        magnitude_std,
        np.degrees(np.minimum(angle_std, np.pi)),
        tuple(grid.buses.number[reference_buses(grid, measurements)].tolist()),
        fit.iterations,
        len(measurements),
        diagnosis.suspects,
        diagnosis.branches,
        tuple(measurements.line[_unchecked(measurements.kind, problem.sigma, found)].tolist()),
    )


def _tuning(method: str, tuning: Tuning | None) -> Tuning:
    if method not in METHODS:
        raise InputError("method", f"there is no method '{method}' for SCADA", suggestion(method, METHODS))
    if tuning is None:
        return LEAST_SQUARES if method == "wls" else DEFAULT_WIDTH
    if method == "wls":
        raise InputError("tuning", "least squares has no λ", "Leave it out, or use the method `arctan`.")
    if tuning in ("mad", "percentile"):
        return tuning
    try:
        width = float(tuning)
    except ValueError:
        width = math.nan
    if not _WIDTHS[0] <= width <= _WIDTHS[1]:
        cure = f"Give a number of sigmas from {_WIDTHS[0]} to {_WIDTHS[1]:,.0f}, `mad` or `percentile`."
        raise InputError("tuning", f"'{tuning}' is not a usable λ", cure)
    return width


def _unchecked(kinds: Ints, sigma: Floats, found: Screening) -> Bools:
    """The readings that could be grossly wrong and pass. A nearly exact one is held to its kind's sigma."""
    usual = sigma.copy()
    for kind in np.unique(kinds):
        usual[kinds == kind] = np.maximum(sigma[kinds == kind], np.percentile(sigma[kinds == kind], 75))
    unseen = found.smallest_seen * sigma > UNSEEN_SIGMAS * found.noise * usual
    return unseen & (found.doubt == 0)


def _remarks(measurements: Measurements, found: Screening) -> Iterable[str]:
    """What is wrong with the table as a whole, rather than with single readings."""
    if found.noise > 1:
        yield (
            f"the readings scatter {found.noise:.2f} times as much as their sigmas say, and the deviations "
            "are widened to match. Check the sigmas, the units, and that the table belongs to this case."
        )
    for kind in Kind:
        doubted = found.doubt[measurements.kind == kind] > 0
        if doubted.sum() >= max(3, len(doubted) / 3):
            what = (
                "in degrees, on one time base" if kind in (Kind.VA, Kind.IA) else "in the right unit and sign"
            )
            count = f"{doubted.sum()} of the {len(doubted)} `{kind.name.lower()}` readings"
            yield f"{count} are in doubt. Check that they are {what}."
