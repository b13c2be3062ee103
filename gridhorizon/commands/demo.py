"""`gridhorizon demo`: the main job, with nothing to set up."""

from typing import Annotated

import typer

from gridhorizon.commands.options import MethodOption
from gridhorizon.defaults import DEFAULT_METHOD


def command(
    frames: Annotated[int, typer.Option(min=1, help="How many frames to run, at 30 a second.")] = 300,
    method: MethodOption = DEFAULT_METHOD,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulated noise.")] = 0,
) -> None:
    """Run six IEEE 118 areas live, and score them against the truth."""
    from gridhorizon.demo.show import run_demo

    run_demo(method, seed, frames)
