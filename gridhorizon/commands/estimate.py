"""`gridhorizon estimate`: every area in one process, on a recording."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from gridhorizon.commands.method_flags import with_method_flags
from gridhorizon.commands.options import (
    BadDataOption,
    CalibrationOption,
    EventsOption,
    EveryOption,
    FlowsOption,
    MethodOption,
    RecordingArgument,
    ResultOption,
    ScadaOption,
    ScadaUnitsOption,
    SystemArgument,
    TagsOption,
    TimezoneOption,
    UnitsOption,
)

if TYPE_CHECKING:
    from state_estimators.protocol import Options


@with_method_flags
def command(
    system: SystemArgument,
    recording: RecordingArgument,
    output: ResultOption,
    method: MethodOption = None,
    units: UnitsOption = "pu",
    tags: TagsOption = None,
    timezone: TimezoneOption = None,
    events: EventsOption = None,
    flows: FlowsOption = None,
    bad_data: BadDataOption = None,
    every: EveryOption = 1,
    calibration: CalibrationOption = None,
    scada: ScadaOption = None,
    scada_units: ScadaUnitsOption = None,
    *,
    options: "Options",
) -> None:
    """Estimate the bus voltages of a recording, all areas in one process."""
    from area_agent.operations.logs import configure_logging
    from area_agent.plan import working_areas
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.jobs.estimating import Scans, estimating
    from gridhorizon.jobs.method_choice import find_method, hint_at_method, method_name
    from gridhorizon.results.result_files import ResultFiles
    from pmu_stream.recordings.files import RecordingFiles
    from pmu_stream.recordings.reading import open_recording
    from pmu_stream.sample import Sample
    from topology.loading import load_system

    log = configure_logging()
    loaded = load_system(system)
    chosen = find_method(method_name(loaded, method))
    files = ResultFiles(output, events, flows, bad_data, every)
    recorded = RecordingFiles(tuple(recording), tags, timezone)
    files.check(loaded, inputs=[*recorded.inputs, *filter(None, [scada])], others=[calibration])
    areas = working_areas(loaded, chosen)

    def samples() -> Iterator[Sample]:
        with open_recording(recorded, loaded, units=units, lenient=chosen.infers, warn=log.warning) as source:
            for sample in source:
                show(source.fraction_read or 0)
                yield sample

    scans = Scans(scada, scada_units or units, timezone)
    with (
        estimating(loaded, samples(), chosen, options, scans, calibration, log) as frames,
        progress_bar("Estimating", 1) as show,
    ):
        files.write(loaded, areas, frames, log)
    hint_at_method(loaded, method, log.info)
