"""`gridhorizon demo`: the main job, with nothing to set up."""

from typing import Annotated

import typer

from gridhorizon.defaults import FIELD_METHOD

_DEFAULT_FRAMES = 300


def command(
    frames: Annotated[
        int | None,
        typer.Option(min=1, help=f"How many frames to run, at 30 a second; {_DEFAULT_FRAMES} unless given."),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            "--method",
            "-m",
            help="hybrid runs on field data; any other, on a moving grid with the papers' noise.",
        ),
    ] = FIELD_METHOD,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0,
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve the dashboard, with buttons for faults, until stopped.")
    ] = False,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Of the dashboard; a free one unless given.")
    ] = None,
) -> None:
    """Run six IEEE 118 areas live, and score them against the truth."""
    if watch and frames is not None:
        raise typer.BadParameter("--watch runs until stopped. Leave one out.", param_hint="--frames")
    if port is not None and not watch:
        raise typer.BadParameter("it is the dashboard's port. Add --watch.", param_hint="--port")
    if watch:
        from gridhorizon.jobs.demo.watched import run_watched_demo

        run_watched_demo(method, seed, port or 0)
    else:
        from gridhorizon.jobs.demo.show import run_demo

        run_demo(method, seed, frames or _DEFAULT_FRAMES)
