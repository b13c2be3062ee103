"""Calibration files as an engineer reads them: a row for each error, worst first, and the corrected case."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from area_agent.calibration.entry import CHANNEL_PARTS, Entry, error_names, errors_of, newest_first
from area_agent.calibration.file import Content, read_calibrations
from area_agent.operations.array_file import UnusableError
from gridhorizon.results.text_table import Cell, TextTable
from topology.grid import Floats, Grid
from user_files.errors import InputError

SURE_SIGMAS = 3.0
_HARDLY_SHRUNK = 0.8  # of the declared deviation
_CLOSE_RIVAL = 0.8  # correlation
_BEYOND_ANY_CLASS = 0.1  # a share, or radians: no instrument transformer in order is this far off
_WIRING_TOLERANCE_DEG = 10.0
_COLUMNS = (
    "area,element,quantity,error,std,unit,declared_std,finding,rival,rival_correlation,"
    "nameplate_pu,corrected_pu,white_noise_pu,time"
)


@dataclass(frozen=True, eq=False)
class ErrorRow:
    """One fixed error. `error`, `std` and `declared` are shares, or radians for a phase."""

    entry: Entry
    place: int  # among the entry's errors
    element: str
    quantity: str
    error: float
    std: float
    declared: float
    rival: str  # empty unless the data can hardly tell the two apart
    nameplate: float | None  # of a branch's R, X or B
    white_noise: float | None  # of a channel

    @property
    def name(self) -> str:
        return f"{self.element} {self.quantity}"

    @property
    def unit(self) -> str:
        return "deg" if self.quantity == "phase" else "%"

    @property
    def scale(self) -> float:
        """To `unit`."""
        return 180 / np.pi if self.quantity == "phase" else 100.0

    @property
    def history(self) -> Floats:
        """(readings, 2) error and deviation, in `unit`."""
        return self.scale * np.array([reading.errors[self.place] for reading in self.entry.history], float)

    @property
    def finding(self) -> str:
        if abs(self.error) <= SURE_SIGMAS * self.std:
            return "undetermined" if self.std > _HARDLY_SHRUNK * self.declared else "none"
        if self.quantity in CHANNEL_PARTS and abs(self.error) > _BEYOND_ANY_CLASS:
            if self.quantity == "ratio":
                return "wrong ratio"
            for angle_deg, fault in ((180, "reversed"), (120, "wrong phase")):
                if abs(abs(self.scale * self.error) - angle_deg) < _WIRING_TOLERANCE_DEG:
                    return fault
        return "off" if self.severity[0] > 2 else "slight"

    @property
    def severity(self) -> tuple[float, float]:
        """What is surely there, then what may be, both in declared deviations."""
        declared = self.declared or np.finfo(float).eps
        return max(abs(self.error) - 2 * self.std, 0) / declared, abs(self.error) / declared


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
            rows = {(row.element, row.quantity): row for row in _rows_of(entry)} | rows
    return sorted(rows.values(), key=lambda row: (row.severity, row.name), reverse=True)


def _rows_of(entry: Entry) -> Iterator[ErrorRow]:
    learnt = entry.calibration
    names, errors, first_of_branches = error_names(learnt), errors_of(learnt), 2 * len(learnt.channels)
    declared = np.r_[learnt.gain_declared.repeat(2), np.tile(learnt.branch_declared, len(learnt.branches))]
    for place, (element, quantity) in enumerate(names):
        is_branch = place >= first_of_branches
        nameplate = float(learnt.nameplate.flat[place - first_of_branches]) if is_branch else None
        if nameplate == 0:
            continue  # no share of it is anything
        is_close = learnt.rival[place] >= 0 and abs(learnt.rival_correlation[place]) >= _CLOSE_RIVAL
        rival = " ".join(names[learnt.rival[place]]) if is_close else ""
        noise = None if is_branch else float(learnt.white_noise[place // 2])
        error, std = errors[place].tolist()
        yield ErrorRow(entry, place, element, quantity, error, std, declared[place], rival, nameplate, noise)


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
