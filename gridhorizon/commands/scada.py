"""`gridhorizon scada`: one snapshot from power and magnitude measurements."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gridhorizon.commands.options import BadDataOption, OutputOption


def command(
    case: Annotated[
        str,
        typer.Argument(
            metavar="CASE", help="A case file, a system file, or ieee14, ieee57, ieee118 or ieee300."
        ),
    ],
    measurements: Annotated[
        Path,
        typer.Argument(
            metavar="MEAS.csv",
            help="Columns kind,element,value,sigma. Kinds: vm, p, q; va, im, ia for phasors. "
            "Elements: a bus (5) or a branch end (5-6, 49-54#2). - is standard input.",
        ),
    ],
    output: OutputOption,
    method: Annotated[
        Literal["arctan", "wls"], typer.Option("--method", "-m", help="M-Arctan, or plain least squares.")
    ] = "arctan",
    tuning: Annotated[
        str | None,
        typer.Option(
            metavar="LAMBDA", help="M-Arctan's width in sigmas, 2 if not given, or a rule: mad, percentile."
        ),
    ] = None,
    units: Annotated[
        Literal["pu", "si"], typer.Option(help="Per unit, or kV line to line, MW, Mvar and A.")
    ] = "pu",
    max_iterations: Annotated[int, typer.Option(min=1, help="Fail after this many steps.")] = 300,
    bad_data: BadDataOption = None,
) -> None:
    """Estimate one snapshot from SCADA measurements, and report the suspects."""
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.jobs.any_case import load_case
    from gridhorizon.jobs.scada.estimation import estimate_scada
    from gridhorizon.jobs.scada.report import report, suspect_table, voltage_table
    from user_files.output import STANDARD_STREAM, open_output, refuse_overwriting

    def warn(message: str) -> None:
        print("warning:", "".join(c if c.isprintable() else "?" for c in message), file=sys.stderr)

    grid, sources = load_case(case)
    refuse_overwriting([output, bad_data], [measurements, *sources])
    rule: Any = tuning
    with ExitStack() as stack:
        voltages = stack.enter_context(open_output(output))
        suspects = stack.enter_context(open_output(bad_data)) if bad_data else None
        with progress_bar("Estimating", None):
            estimate = estimate_scada(
                grid,
                measurements,
                method=method,
                tuning=rule,
                units=units,
                max_iterations=max_iterations,
                warn=warn,
            )
        voltages.writelines(voltage_table(estimate, grid.buses.name))
        if suspects:
            suspects.writelines(suspect_table(estimate))
    print(
        *report(estimate), sep="\n", file=sys.stderr if STANDARD_STREAM in (output, bad_data) else sys.stdout
    )
