"""`gridhorizon study`: the tables and figures of the published papers, measured again."""

from pathlib import Path
from typing import Annotated

import typer

_OUTPUT_HELP = "A folder for NAME.md, NAME.csv and NAME.png. The Markdown is printed in any case."


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A study, or all. Leave it out for the list.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=2, max=10_000, help="Simulated runs behind each figure.")] = 20,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="DIR", help=_OUTPUT_HELP)] = None,
) -> None:
    """Reproduce a table or figure of the published papers."""
    from gridhorizon.studies.running import list_studies, run_studies

    if name is None or name == "list":
        list_studies()
    else:
        run_studies(name, seeds, output)
