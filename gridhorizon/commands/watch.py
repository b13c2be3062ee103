"""`gridhorizon watch`: the web dashboard."""

from typing import Annotated

import typer

from gridhorizon.commands.options import KeysOption, SystemArgument, keys_folder


def command(
    system: SystemArgument,
    host: Annotated[str, typer.Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8080,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A further name that browsers use for this machine. Repeatable."),
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Serve a live dashboard of the running areas, until stopped."""
    from gridhorizon.dashboard.serving import watch
    from topology.loading import load_system

    loaded = load_system(system)
    watch(loaded, host, port, allow_host or (), keys_folder(loaded, keys))
