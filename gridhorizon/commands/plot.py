"""`gridhorizon plot`: a picture of a finished run."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    estimates: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Estimates or flows; - is standard input. Areas and periods are joined, and runs compared. "
            "Or what --calibration wrote.",
        ),
    ],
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
    branch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="3-1",
            help="A flow to draw, as it leaves the first bus; up to 8. Default: the largest three.",
        ),
    ] = None,
) -> None:
    """Draw a run's magnitudes, angles, error, quality and flows over time; or a calibration."""
    from gridhorizon.results.plotting.files import plot_files

    plot_files(estimates, truth, output, bus or (), reference, branch or ())
