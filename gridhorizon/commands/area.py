"""`gridhorizon area`: one live area."""

import signal
from contextlib import ExitStack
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
    KeysOption,
    MethodOption,
    SystemArgument,
    keys_folder,
)

if TYPE_CHECKING:
    from state_estimators.protocol import Options


@with_method_flags
def command(
    system: SystemArgument,
    area: Annotated[str, typer.Option(metavar="NAME", help="The area to run.")],
    method: MethodOption = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Append the estimates here: CSV, or NAME.parquet; - is standard output."
        ),
    ] = None,
    events: EventsOption = None,
    flows: FlowsOption = None,
    bad_data: BadDataOption = None,
    every: EveryOption = 1,
    record: Annotated[Path | None, typer.Option(help="Append what came in here, as a recording.")] = None,
    rotate_mb: Annotated[
        float | None,
        typer.Option(min=0.01, help="At this size, rename each output to NAME.1 and begin anew."),
    ] = None,
    keep_files: Annotated[
        int,
        typer.Option(min=1, max=10_000, help="How many files --rotate-mb keeps: NAME.1, NAME.2 and so on."),
    ] = 1,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save the estimator's state here every second, and resume from it.")
    ] = None,
    calibration: CalibrationOption = None,
    keys: KeysOption = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow listening beyond loopback without keys.")
    ] = False,
    *,
    options: "Options",
) -> None:
    """Run one live area until SIGTERM or Ctrl-C. SIGHUP reopens its outputs and reloads its model."""
    from gridhorizon.jobs.stop_signal import event_on, stop_on_signals

    stop, hangup = stop_on_signals(), event_on(signal.SIGHUP)

    from area_agent.calibration.keeper import CalibrationKeeper
    from area_agent.operations.logs import configure_logging
    from area_agent.plan import working_area
    from area_agent.process import AreaProcess
    from gridhorizon.jobs.live_area import LiveArea
    from gridhorizon.jobs.method_choice import find_method, hint_at_method, method_name
    from gridhorizon.results.live_files import Rotation
    from gridhorizon.results.result_files import ResultFiles
    from topology.loading import load_system

    log = configure_logging().bind(area=area)
    loaded = load_system(system)
    chosen = find_method(method_name(loaded, method))
    working = working_area(loaded, chosen, area)
    files = ResultFiles(output, events, flows, bad_data, every)
    files.check(loaded, others=[record, checkpoint, calibration])
    folder = keys_folder(loaded, keys)
    with ExitStack() as stack:
        process = AreaProcess(loaded, working, chosen, options, log, keys=folder, insecure=insecure)
        stack.enter_context(process).serve_health()
        live = LiveArea(process, loaded, working, Rotation(rotate_mb, keep_files), log)
        if calibration:
            keeper = CalibrationKeeper(calibration, loaded, [working], chosen, options, log)
            live.keep_calibration(stack.enter_context(keeper))
        elif process.vitals.agent.calibrates:
            log.info(
                "calibration_not_kept", detail="Give --calibration FILE, or a restart begins to learn anew."
            )
        if checkpoint:
            process.keep_checkpoints(checkpoint)
        live.write_results(files)
        if record:
            live.record(record)
        hint_at_method(loaded, method, log.info)
        live.serve(stop, hangup)
