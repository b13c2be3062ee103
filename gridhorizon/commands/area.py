"""`gridhorizon area`: one live area."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridhorizon.commands.method_flags import with_method_flags
from gridhorizon.commands.options import (
    BadDataOption,
    EventsOption,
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
        Path | None, typer.Option("--output", "-o", help="Append the estimates here; - is standard output.")
    ] = None,
    events: EventsOption = None,
    flows: FlowsOption = None,
    bad_data: BadDataOption = None,
    record: Annotated[Path | None, typer.Option(help="Append what came in here, as a recording.")] = None,
    rotate_mb: Annotated[
        float | None,
        typer.Option(min=0.01, help="At this size, rename each output to NAME.1, replacing the one before."),
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save the estimator's state here every second, and resume from it.")
    ] = None,
    keys: KeysOption = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow listening beyond loopback without keys.")
    ] = False,
    *,
    options: "Options",
) -> None:
    """Run one live area until SIGTERM or Ctrl-C."""
    from gridhorizon.jobs.stop_signal import stop_on_signals

    stop = stop_on_signals()

    from area_agent.operations.logs import configure_logging
    from area_agent.plan import working_area
    from area_agent.process import AreaProcess
    from gridhorizon.jobs.live_area import serve_area
    from gridhorizon.jobs.method_choice import find_method, hint_at_method, method_name
    from gridhorizon.results.result_files import ResultFiles
    from topology.loading import load_system

    log = configure_logging().bind(area=area)
    loaded = load_system(system)
    chosen = find_method(method_name(loaded, method))
    working = working_area(loaded, chosen, area)
    files = ResultFiles(output, events, flows, bad_data)
    files.check(loaded, others=[record, checkpoint])
    folder = keys_folder(loaded, keys)
    with AreaProcess(loaded, working, chosen, options, log, keys=folder, insecure=insecure) as process:
        process.serve_health()
        if checkpoint:
            process.keep_checkpoints(checkpoint)
        hint_at_method(loaded, method, log.info)
        serve_area(process, loaded, working, files, record, rotate_mb, stop, log)
