"""`gridhorizon init`."""

from pathlib import Path
from typing import Annotated

import typer

from gridhorizon.commands.options import OutputOption


def command(
    case: Annotated[
        Path,
        typer.Argument(metavar="CASE", help="MATPOWER, PSS/E RAW or RAWX, pandapower, CGMES, UCTE or XIIDM."),
    ],
    areas: Annotated[
        str, typer.Option(metavar="K|case", help="How many areas to make, or `case` for the case's own.")
    ],
    output: OutputOption = Path("-"),
    pmus: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="PMUs that you have: their bus numbers, or [[pmu]] blocks."),
    ] = None,
    no_new_pmus: Annotated[
        bool, typer.Option("--no-new-pmus", help="Use just those PMUs; `hybrid` infers the other buses.")
    ] = False,
    redundant: Annotated[
        bool, typer.Option("--redundant", help="Place enough PMUs to survive the loss of any one.")
    ] = False,
    frequency: Annotated[
        int | None, typer.Option(metavar="50|60", help="In Hz. Default: the case's, or else 60.")
    ] = None,
    rate: Annotated[
        int | None, typer.Option(min=1, max=240, help="Frames a second. Default: half the frequency.")
    ] = None,
) -> None:
    """Write a system file for your grid: areas, and your PMUs or the fewest that observe each."""
    from gridhorizon.jobs.new_system import write_new_system

    write_new_system(
        case,
        output,
        areas=areas,
        pmus=pmus,
        new_pmus=not no_new_pmus,
        redundant=redundant,
        frequency=frequency,
        rate=rate,
    )
