"""Calibration files as an engineer reads them: a row for each error, worst first, and the corrected case."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from area_agent.calibration.entry import newest_first
from area_agent.calibration.error_rows import ErrorRow as ErrorRow
from area_agent.calibration.error_rows import rows_of
from area_agent.calibration.file import Content, read_calibrations
from area_agent.operations.array_file import UnusableError
from gridhorizon.results.text_table import Cell, TextTable
from topology.grid import Grid
from user_files.errors import InputError

_COLUMNS = (
    "area,element,quantity,error,std,unit,declared_std,finding,rival,rival_correlation,"
    "nameplate_pu,corrected_pu,white_noise_pu,time"
)


def open_calibrations(path: Path) -> Content:
    cure = "Name a file that --calibration wrote."
    try:
        content = read_calibrations(path)
    except OSError as error:
        raise InputError(path, f"cannot read this file ({error.strerror})", cure) from None
    except UnusableError as error:
        raise InputError(path, f"cannot read a calibration from it: {error}", cure) from None
    if not content.entries:
        raise InputError(path, "it holds no calibration yet", cure)
    return content


def error_rows(contents: Sequence[Content]) -> list[ErrorRow]:
    """Worst first. What several entries hold, as two areas do a tie line, comes from the newest."""
    rows: dict[tuple[str, str], ErrorRow] = {}
    areas = set()
    for entry in newest_first([entry for content in contents for entry in content.entries]):
        if entry.area not in areas:  # its other entries are for earlier models
            areas.add(entry.area)
            rows = {(row.element, row.quantity): row for row in rows_of(entry)} | rows
    return sorted(rows.values(), key=lambda row: (row.severity, row.name), reverse=True)


def full_table(rows: Sequence[ErrorRow]) -> TextTable:
    def cells(row: ErrorRow) -> list[Cell]:
        correlation = float(row.entry.calibration.rival_correlation[row.place]) if row.rival else None
        corrected = None if row.nameplate is None else row.nameplate * (1 + row.error)
        further = (correlation, row.nameplate, corrected, row.white_noise)
        return [
            *(row.entry.area, row.element, row.quantity, row.scale * row.error, row.scale * row.std),
            *(row.unit, float(row.scale * row.declared), row.finding, row.rival),
            *("" if value is None or np.isnan(value) else value for value in further),
            round(row.entry.history[-1].time),
        ]

    return TextTable(_COLUMNS.split(","), [cells(row) for row in rows])


def short_table(rows: Sequence[ErrorRow]) -> TextTable:
    def cells(row: ErrorRow) -> list[Cell]:
        unit = "°" if row.unit == "deg" else " %"
        error, std, declared = (row.scale * value for value in (row.error, row.std, row.declared))
        decimals = int(np.clip(1 - np.floor(np.log10(std or 1)), 0, 4))  # two digits of the deviation
        size = f"{error:+.{decimals}f} ± {std:.{decimals}f}{unit}"
        return [row.name, row.entry.area, size, f"± {declared:.2g}{unit}", row.finding, row.rival]

    header = ("What", "Area", "Error", "Declared", "Finding", "Hard to tell from")
    return TextTable(header, [cells(row) for row in rows])


def summary(rows: Sequence[ErrorRow]) -> str:
    channels = {row.element for row in rows if row.nameplate is None}
    branches = {row.element for row in rows if row.nameplate is not None}
    findings = [row.finding for row in rows]
    undetermined = findings.count("undetermined")
    off = len(rows) - undetermined - findings.count("none") - findings.count("slight")
    newest = datetime.fromtimestamp(max((row.entry.history[-1].time for row in rows), default=0), UTC)
    return (
        f"{len(channels)} channels and {len(branches)} branches, from data up to {newest:%Y-%m-%d %H:%M:%S} "
        f"UTC.\nOf their {len(rows)} errors, surely beyond their class: {off}. Undetermined, since the data "
        f"have hardly narrowed them: {undetermined}. Hard to tell from another: "
        f"{sum(bool(row.rival) for row in rows)}.\n"
    )


def corrected_grid(grid: Grid, rows: Sequence[ErrorRow]) -> tuple[Grid, list[str]]:
    """With every branch's estimate in place of its nameplate; and the branches that the grid has not."""
    impedance, charging = grid.branches.impedance.copy(), grid.branches.charging.copy()
    columns = {"R": impedance.real, "X": impedance.imag, "B": charging.imag}
    strangers = []
    for row in rows:
        if row.nameplate is None:
            continue
        branch = grid.branch_end.get(row.element, (None,))[0]
        if branch is None or not np.isclose(columns[row.quantity][branch], row.nameplate, 1e-6, 0):
            strangers.append(row.element)
        elif not grid.branches.is_tie[branch]:
            columns[row.quantity][branch] *= 1 + row.error
    corrected = replace(grid, branches=replace(grid.branches, impedance=impedance, charging=charging))
    return corrected, list(dict.fromkeys(strangers))
