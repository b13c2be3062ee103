"""Reading measurements: from a table of kind, element, value and sigma, or from such rows in Python."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scada_stream.elements import read_element, read_kind
from scada_stream.measurements import AT_BUS, Kind, Measurements
from scada_stream.plausibility import check_plausible
from scada_stream.units import ANGLES, CellError, check_reading, check_units, default_unit, units_in_one
from topology.grid import Grid
from user_files.errors import InputError, listing
from user_files.tables import TableSource, open_table, quoted

MAX_MEASUREMENTS = 1_000_000
# Beyond this ratio of sigmas, rounding in the gain matrix wipes out the ordinary readings.
TIGHTEST = 1e-3
COLUMNS = (("kind", "type"), ("element",), ("value",), ("sigma", "std", "std_dev"))
UNIT_COLUMN = ("unit", "units")

Warn = Callable[[str], None]


def source_name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_measurements(path: TableSource, grid: Grid, units: str, warn: Warn) -> Measurements:
    with open_table(path, [names[0] for names in COLUMNS], warn=warn) as table:
        kind, element, value, sigma = used = [table.column(*names) for names in COLUMNS]
        unit = table.find(*UNIT_COLUMN)
        table.warn_of_others([*used, unit], warn)
        rows = _Rows(grid, units, table.name, "line")
        for row in table.rows(needed=max(used) + 1):
            numbers = table.number(row, value), table.number(row, sigma)
            given_unit = "" if unit is None else row.cells[unit]
            rows.add(row.line, row.cells[kind], row.cells[element], *numbers, given_unit)
    return rows.finish(warn)


def measurements_from_rows(
    given: Iterable[Sequence[Any]], grid: Grid, units: str, warn: Warn
) -> Measurements:
    rows = _Rows(grid, units, "measurements", "row")
    for line, row in enumerate(given, 1):
        try:
            kind, element, value, sigma, unit = (*row, "") if len(row) == 4 else row
            value, sigma = (math.nan if number is None else float(number) for number in (value, sigma))
        except (TypeError, ValueError):
            cause = f"{quoted(repr(row))} is not a kind, an element and two numbers"
            cure = "Give rows such as ('p', '5-6', 0.44, 0.01), or a DataFrame."
            raise InputError(f"measurements, row {line}", cause, cure) from None
        rows.add(line, str(kind), str(element), value, sigma, unit if isinstance(unit, str) else "")
    return rows.finish(warn)


class _Rows:
    """Checks each row and brings it to per unit."""

    def __init__(self, grid: Grid, units: str, name: str, word: str) -> None:
        check_units(units)
        self._grid, self._units, self._name, self._word = grid, units, name, word
        self._default_units = {kind: default_unit(kind, units) for kind in Kind}
        self._kept: dict[tuple[int, int, int, float, float], tuple[float, int]] = {}
        self._left_out: dict[str, list[int]] = defaultdict(list)
        self._count = 0

    def add(self, line: int, kind: str, element: str, value: float, sigma: float, unit: str) -> None:
        self._count += 1
        try:
            if self._count > MAX_MEASUREMENTS:
                cause = f"there are more rows than the limit of {MAX_MEASUREMENTS:,}"
                raise CellError(cause, "Give one snapshot a table.")
            if reason := self._keep(line, read_kind(kind), element, value, sigma, unit):
                self._left_out[reason].append(line)
        except CellError as error:
            raise InputError(f"{self._name}, {self._word} {line}", *error.args) from None

    def _keep(self, line: int, kind: Kind, element: str, value: float, sigma: float, unit: str) -> str | None:
        """Or else say why the row is left out."""
        meter = read_element(self._grid, kind, element)
        if meter is None:
            return "the case has the bus out of service"
        if math.isnan(value):
            return "there is no value"
        bus, branch = meter
        scale = units_in_one(self._grid, kind, bus, unit.strip() or self._default_units[kind])
        may_be_exact = kind in (Kind.P, Kind.Q) and branch == AT_BUS
        check_reading(value, sigma, scale, is_size=kind in (Kind.VM, Kind.IM), may_be_exact=may_be_exact)
        key = (kind, bus, branch, value / scale, sigma / scale)
        if key in self._kept:
            return "an earlier row says exactly the same"
        self._kept[key] = scale, line
        return None

    def finish(self, warn: Warn) -> Measurements:
        rows = np.array([(*key, *rest) for key, rest in self._kept.items()]).reshape(-1, 7)
        kind, bus, branch, line = rows[:, [0, 1, 2, 6]].T.astype(np.int64)
        m = Measurements(kind, bus, branch, rows[:, 3], rows[:, 4], rows[:, 5], line)
        lone = (m.kind == Kind.IA) & (m.partners(Kind.IA, Kind.IM) < 0)
        self._left_out["an `ia` needs the `im` of the same element"] = m.line[lone].tolist()
        island = self._grid.islands()[m.bus]
        adrift = (m.kind == Kind.IA) & ~lone & ~np.isin(island, island[m.kind == Kind.VA])
        self._left_out["an `ia` needs a `va` in the same island"] = m.line[adrift].tolist()
        for reason, lines in self._left_out.items():
            if lines:
                word = self._word if len(lines) == 1 else f"{self._word}s"
                warn(f"{self._name}, {word} {listing(lines)}: left out, as {reason}.")
        m = m.take(~lone & ~adrift)
        if not len(m):
            raise InputError(self._name, "there are no measurements", "Add rows such as `vm,1,1.06,0.004`.")
        check_plausible(self._grid, m, self._name, warn)
        return _within_precision(m)


def _within_precision(m: Measurements) -> Measurements:
    sigma = m.sigma.copy()
    for group in (m.of(Kind.P, Kind.Q, Kind.IM), m.of(Kind.VM, *ANGLES)):
        stated = m.sigma[group & (m.sigma > 1e-9)]
        sigma[group] = np.maximum(m.sigma[group], TIGHTEST * (np.median(stated) if len(stated) else 1e-6))
    return replace(m, sigma=sigma)
