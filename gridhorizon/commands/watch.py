"""`gridhorizon watch`: the web dashboard."""

from pathlib import Path
from typing import Annotated

import typer

from gridhorizon.commands.options import KeysOption, SystemArgument, keys_folder


def command(
    system: SystemArgument,
    more_results: Annotated[list[Path] | None, typer.Argument(metavar="FILE", hidden=True)] = None,
    results: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...",
            help="Show a finished run instead: its estimates, and any flows, events and calibration.",
        ),
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8080,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A further name that browsers use for this machine. Repeatable."),
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Serve a dashboard of the running areas, or of finished results, until stopped."""
    if more_results and not results:
        raise typer.BadParameter("put --results before the files of a finished run.", param_hint="FILE")
    from gridhorizon.dashboard.serving import watch
    from topology.loading import load_system

    loaded = load_system(system)
    watch(
        loaded,
        host,
        port,
        allow_host or (),
        keys_folder(loaded, keys),
        [*(results or ()), *(more_results or ())],
    )
