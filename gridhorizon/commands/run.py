"""`gridhorizon run`: one process an area plus the replayer, on a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridhorizon.commands.method_flags import with_method_flags
from gridhorizon.commands.options import (
    BadDataOption,
    CalibrationOption,
    EventsOption,
    EveryOption,
    FlowsOption,
    MethodOption,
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
    recording: Annotated[list[Path], typer.Option(metavar="REC", help="The PMU recording to replay.")],
    output: ResultOption,
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[REC]...", help="More files of it, joined on time.")
    ] = None,
    method: MethodOption = None,
    live: Annotated[
        bool, typer.Option("--live", help="Pace the frames, with deadlines, instead of running lossless.")
    ] = False,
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
    """Estimate a recording with one process an area, over sockets."""
    from area_agent.calibration.keeper import keeping
    from area_agent.operations.logs import configure_logging
    from area_agent.plan import working_areas
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.jobs.method_choice import find_method, hint_at_method, method_name
    from gridhorizon.jobs.recorded_scans import using_scans
    from gridhorizon.launcher import notes
    from gridhorizon.launcher.cluster import Cluster
    from gridhorizon.results.result_files import ResultFiles
    from pmu_stream.recordings.files import RecordingFiles
    from topology.loading import load_system

    log = configure_logging()
    loaded = load_system(system)
    chosen = method_name(loaded, method)
    files = ResultFiles(output, events, flows, bad_data, every)
    recorded = RecordingFiles((*recording, *(more or ())), tags, timezone)
    files.check(loaded, inputs=[*recorded.inputs, *filter(None, [scada])], others=[calibration])
    found = find_method(chosen)
    misses: dict[str, int] = {}

    def on_note(note: notes.Note) -> None:
        if isinstance(note, notes.Published):
            misses[note.report.area] = note.deadline_misses
        elif isinstance(note, notes.Progress):
            show(note.fraction)
        elif isinstance(note, notes.Warned):
            log.warning(note.text)

    source = notes.Recorded(recorded, units, lenient=found.infers)
    scanning = using_scans(
        scada, loaded, found, units=scada_units or units, timezone=timezone, warn=log.warning
    )
    with (
        scanning as (scans, watch_times),
        keeping(calibration, loaded, working_areas(loaded, found), found, options, log) as (recalled, watch),
        Cluster(loaded, source, chosen, options, live=live, calibrations=recalled, scans=scans) as cluster,
        progress_bar("Running", 1) as show,
    ):
        files.write(loaded, cluster.areas, watch(watch_times(cluster.frames(on_note))), log)
    if live:
        log.info("finished", deadline_misses=misses)
    hint_at_method(loaded, method, log.info)
