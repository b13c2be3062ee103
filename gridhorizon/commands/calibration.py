"""`gridhorizon calibration`: which instrument transformer or line is off, by how much, and how surely."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="What --calibration wrote; several if each area has its own."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="TABLE.csv", help="Write every row; - is standard output."),
    ] = None,
    case: Annotated[
        Path | None, typer.Option(metavar="OUT.m", help="Write the case with the learnt R, X and B.")
    ] = None,
    system: Annotated[
        str | None,
        typer.Option("--system", metavar="SYSTEM", help="Correct this system's case, not the one in FILE."),
    ] = None,
) -> None:
    """Show the learnt errors of instrument transformers and lines, worst first."""
    from gridhorizon.jobs.calibration_report import report_calibration

    report_calibration(files, output, case, system)
