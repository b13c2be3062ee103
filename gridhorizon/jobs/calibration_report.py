"""What `gridhorizon calibration` prints and writes."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from area_agent.calibration.file import Content
from area_agent.operations.array_file import UnusableError
from gridhorizon.results.calibration_table import (
    ErrorRow,
    corrected_grid,
    error_rows,
    full_table,
    open_calibrations,
    short_table,
    summary,
)
from topology.formats.matpower_script import parse_matpower
from topology.formats.matpower_writer import matpower_text
from topology.grid import Grid
from topology.loading import load_system
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, open_output, refuse_overwriting

_ROWS_ON_A_SCREEN = 20


def report_calibration(
    paths: Sequence[Path], table: Path | None, case: Path | None, system_name: str | None
) -> None:
    if system_name and not case:
        raise InputError("--system", "it only names the case to correct", "Give --case OUT.m too.")
    if case and case != STANDARD_STREAM and case.suffix.lower() != ".m":
        raise InputError(case, "the corrected case is written as MATPOWER text", "End the name in .m.")
    system = load_system(system_name) if system_name else None
    inputs = [*paths, *([system.path, system.path.parent / system.spec.case] if system else [])]
    refuse_overwriting([table, case], inputs)
    contents = [open_calibrations(path) for path in paths]
    rows = error_rows(contents)
    with ExitStack() as outputs:
        if table:
            outputs.enter_context(open_output(table)).write(full_table(rows).csv())
        if case:
            grids = [system.grid] if system else list(map(_stored_grid, paths, contents))
            outputs.enter_context(open_output(case)).write(_corrected_case(grids, rows, system_name))
    if STANDARD_STREAM not in (table, case):
        shown = rows[:_ROWS_ON_A_SCREEN] if table or sys.stdout.isatty() else rows
        rest = f"These are the worst {len(shown)}; -o TABLE.csv has all.\n" if len(shown) < len(rows) else ""
        print(f"{short_table(shown).markdown()}\n{summary(rows)}{rest}", end="")


def _stored_grid(path: Path, content: Content) -> Grid:
    try:
        return parse_matpower(content.case_text(), path)
    except UnusableError as error:
        raise InputError(path, f"its case is {error}", "Name the system with --system.") from None


def _corrected_case(grids: Sequence[Grid], rows: Sequence[ErrorRow], system_name: str | None) -> str:
    grid, strangers = min((corrected_grid(grid, rows) for grid in grids), key=lambda pair: len(pair[1]))
    if strangers:
        advice = "" if system_name else " To correct another case than the file's own, give --system."
        print(
            f"warning: not in the case, or with other data there: {listing(strangers)}.{advice}",
            file=sys.stderr,
        )
    return matpower_text(grid)
