"""`gridhorizon plot`: a picture of a finished run."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    estimates: Annotated[Path, typer.Argument(metavar="EST.csv", help="The estimates; - is standard input.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file; - is PNG on standard output.")
    ],
    truth: Annotated[
        Path | None, typer.Option(metavar="TRUTH.csv", help="The true voltages, from `simulate --truth`.")
    ] = None,
    bus: Annotated[
        list[int] | None,
        typer.Option(help="A bus to draw; up to 8. Default: the lowest, middle and highest in magnitude."),
    ] = None,
    reference: Annotated[
        int | None, typer.Option(help="The bus that angles are shown against. Default: the file's first.")
    ] = None,
) -> None:
    """Draw a run's magnitudes, angles, error and quality over time."""
    from gridhorizon.results.plotting.files import plot_file

    plot_file(estimates, truth, output, bus or (), reference)
