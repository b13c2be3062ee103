"""`gridhorizon estimate` and `gridhorizon compare`, in memory."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from area_agent.plan import working_areas
from gridhorizon.api.arrays import are_dates, bare_samples, has_labels, labelled_frames, retimed
from gridhorizon.api.messages import python_errors, warn, warning_log
from gridhorizon.api.recordings import Reading, tables_of, zone_name
from gridhorizon.api.results import Estimates, Run
from gridhorizon.api.simulation import Simulation, require_count, truth_columns
from gridhorizon.api.systems import File, as_method, as_options, as_system
from gridhorizon.jobs import comparison
from gridhorizon.jobs.estimating import Scans, estimating
from gridhorizon.results.data_frames import table_of_rows
from pmu_stream.recordings.checks import Units
from state_estimators.methods import Method
from state_estimators.protocol import Options
from topology.system import System
from user_files.errors import InputError
from user_files.labels import in_memory, table_source
from user_files.output import refuse_overwriting
from user_files.tables import TableSource

if TYPE_CHECKING:
    from pandas import DataFrame


@python_errors()
def estimate(
    system: System | File,
    times: Any = None,
    phasors: Any = None,
    *,
    recording: Any = None,
    hertz: Any = None,
    method: str | Method | None = None,
    options: Options | None = None,
    units: Units = "pu",
    tags: Any = None,
    timezone: str | None = None,
    scada: Any = None,
    scada_units: Units | None = None,
    calibration: File | None = None,
    every: int = 1,
) -> Estimates:
    """Every bus voltage at every frame: `estimate(system, recording)`, or `(system, times, phasors)`.

    A recording is a file's name, a table with a time column or index, a list or dict of these, or a
    `Simulation`. It is read by its labels, and its units and polarity are checked. So are labelled `phasors`
    and `hertz`. As bare arrays they are (frames, channels) and (frames, PMUs), in the system's order, complex
    per unit and Hz, and are not checked. NaN is a missing value, and frames that are skipped are predicted.

    `method` is by default the system's, or else "fused". `scada` is a file's name or a table of scans, and
    `calibration` a file to start from and keep up to date; both are for "hybrid". The other arguments are as
    the command's flags. Bad input raises `InputError`, and odd input gives an `InputWarning`.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=30, scada=True)
    >>> result = gridhorizon.estimate("ieee14", day.recording_table(), method="hybrid", scada=day.scada)
    >>> bool(abs(result.voltage - day.truth).max() < 0.01)
    True
    >>> gridhorizon.estimate("ieee14", day.times, day.phasors, method="wls").vm_pu.shape
    (30, 14)
    """
    system = as_system(system)
    require_count("every", every, 1)
    timezone = zone_name(timezone)
    chosen, reading = as_method(system, method), Reading(units, tags, timezone)
    tables = _tables(system, times, phasors, hertz, recording, reading)
    if tables:
        samples = reading.samples(system, tables, lenient=chosen.infers)
        if phasors is not None and not are_dates(times):
            samples = retimed(samples, times)
    else:
        samples = bare_samples(system, times, phasors, hertz)
    kept = None if calibration is None else Path(calibration)
    inputs = [system.path, system.path.parent / system.spec.case, *tables, tags, scada]
    refuse_overwriting([kept], [Path(path) for path in inputs if isinstance(path, str | Path)])
    run, scans = Run(system, working_areas(system, chosen)), Scans(scada, scada_units or units, timezone)
    with (
        closing(samples),
        estimating(system, samples, chosen, as_options(options), scans, kept, warning_log()) as frames,
    ):
        return run.estimates(frames, every)


def _tables(
    system: System, times: Any, phasors: Any, hertz: Any, recording: Any, reading: Reading
) -> list[TableSource]:
    """Empty for bare arrays."""
    is_apart = phasors is not None or hertz is not None
    if (recording is not None and (is_apart or times is not None)) or (is_apart and times is None):
        raise InputError(
            "estimate", "these arguments do not go together", "Give a recording, or `times` and `phasors`."
        )
    if not is_apart:
        return tables_of(times if recording is None else recording)
    has_tags = reading.tags is not None
    if has_labels(phasors, hertz) or are_dates(times) or has_tags or reading.units != "pu":
        return [in_memory("phasors", labelled_frames(system, times, phasors, hertz, has_tags=has_tags))]
    return []


def truth_source(truth: Any) -> TableSource:
    return table_source("truth", truth_columns(truth) if isinstance(truth, Simulation) else truth)


@python_errors()
def compare(
    system: System | File,
    recording: Any,
    truth: Any = None,
    *,
    methods: Iterable[str | Method] | str = (),
    options: Options | None = None,
    skip: int = 0,
    units: Units = "pu",
    tags: Any = None,
    timezone: str | None = None,
) -> "DataFrame":
    """Score methods on one recording, as `gridhorizon compare` does: by default all that accept the system.

    `truth` is a file or a table of `time`, `bus`, `vm_pu` and `va_deg`; a `Simulation` brings its own.
    `skip` leaves so many frames at the start unscored.

    >>> day = gridhorizon.simulate("ieee14", frames=30)
    >>> scores = gridhorizon.compare("ieee14", day, methods=["wls", "mpmhe"]).set_index("method")
    >>> scores.amse_pu.idxmin()
    'mpmhe'
    """
    system, options = as_system(system), as_options(options)
    require_count("skip", skip, 0)
    if truth is None and not isinstance(recording, Simulation):
        raise InputError("truth", "there is none", "Give the true voltages of this recording.")
    chosen: dict[str, Method] = {}
    for method in [methods] if isinstance(methods, str | Method) else methods:
        if isinstance(method, str):
            chosen |= comparison.chosen_methods([method], system, options, warn)
        else:
            chosen[as_method(system, method).name] = method
    chosen = chosen or comparison.chosen_methods([], system, options, warn)
    lenient = all(method.infers for method in chosen.values())
    truth = truth_source(recording if truth is None else truth)
    with (
        closing(
            Reading(units, tags, timezone).samples(system, tables_of(recording), lenient=lenient)
        ) as samples,
        threadpool_limits(1),
    ):
        table = comparison.compare(system, samples, truth, chosen, options, skip_frames=skip, warn=warn)
    return table_of_rows(table.header, table.rows, [])
