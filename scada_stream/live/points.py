"""A point list: what each address of an IEC 60870-5-104 server measures."""

import csv
import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scada_stream.elements import UnknownElementError
from scada_stream.meters import LeftOut, Meter, find_meter, meter_name, tap_ratio
from scada_stream.scan_table import Conventions
from scada_stream.table import COLUMNS, UNIT_COLUMN, Warn
from scada_stream.units import CellError
from scada_stream.values import VALUE, ValueKind, is_own
from topology.grid import Grid
from topology.system import Area
from user_files.errors import InputError
from user_files.tables import Row, Table, open_table, quoted

MAX_POINTS = 200_000
_HEADER = ("station", "address", "kind", "element", "sigma", "unit", "scale", "offset")
_ADDRESS, _STATION = ("address", "ioa"), ("station", "common_address", "ca", "casdu")
_LAST_ADDRESS, _LAST_STATION = 2**24 - 1, 2**16 - 2

Address = tuple[int, int]  # the station's common address, and the information object's


class Point(NamedTuple):
    """The value in per unit is `scale` times what the server sends, plus `offset`."""

    meter: Meter
    scale: float
    offset: float
    sigma: float

    def value(self, sent: float) -> tuple[float, float]:
        """With its deviation. NaN for a number that cannot be a value of this meter."""
        try:
            return self.meter.reading(self.scale * sent + self.offset, self.sigma)
        except CellError:
            return math.nan, math.inf


def read_points(
    path: Path, grid: Grid, area: Area, conventions: Conventions, warn: Warn
) -> dict[Address, Point]:
    """The area's own points. Raises `InputError`."""
    points: dict[Address, Point] = {}
    lines: dict[Address, int] = {}
    with open_table(path, _HEADER, warn=warn) as table:
        columns = _Columns(table, warn)
        for row in table.rows(needed=columns.needed):
            try:
                if len(lines) == MAX_POINTS:
                    raise CellError(
                        f"there are more than {MAX_POINTS:,} points", "Give each area its own list."
                    )
                address = columns.address(row)
                if lines.setdefault(address, row.line) != row.line:
                    cause = f"line {lines[address]} has address {address[1]} of station {address[0]} too"
                    raise CellError(cause, "List each point once.")
                points[address] = columns.point(row, grid, conventions.units)
            except LeftOut as reason:
                warn(f"{table.place(row.line)}: left out, as {reason}.")
            except CellError as error:
                if not (conventions.is_partial_case and isinstance(error, UnknownElementError)):
                    raise InputError(table.place(row.line), *error.args) from None
    places = np.array([(0, *point.meter[:3], 0, 0) for point in points.values()], VALUE)
    own = {at: point for (at, point), kept in zip(points.items(), is_own(places, area), strict=True) if kept}
    if not own:
        raise InputError(
            path, f"no point is in area {area.name}", "Add its points, or remove its `scada` key."
        )
    return own


class _Columns:
    def __init__(self, table: Table, warn: Warn) -> None:
        self._table = table
        self._address, self._kind, self._element, self._sigma = needed = [
            table.column(*names) for names in (_ADDRESS, COLUMNS[0], COLUMNS[1], COLUMNS[3])
        ]
        self._station, self._unit = table.find(*_STATION), table.find(*UNIT_COLUMN)
        self._numbers = [table.find(name) for name in ("scale", "offset", "step", "neutral")]
        self.needed = max(needed) + 1
        table.warn_of_others([*needed, self._station, self._unit, *self._numbers], warn)

    def address(self, row: Row) -> Address:
        station = 1 if self._station is None else self._whole(row, self._station, _LAST_STATION)
        return station, self._whole(row, self._address, _LAST_ADDRESS)

    def point(self, row: Row, grid: Grid, units: str) -> Point:
        unit = "" if self._unit is None else row.cells[self._unit]
        meter = find_meter(grid, row.cells[self._kind], row.cells[self._element], unit, units)
        scale, offset, step, neutral = (
            math.nan if column is None else self._table.number(row, column) for column in self._numbers
        )
        scale, offset = 1.0 if math.isnan(scale) else scale, 0.0 if math.isnan(offset) else offset
        if meter.kind == ValueKind.TAP:
            offset, at_one = (tap_ratio(position, step, neutral) for position in (offset, offset + scale))
            scale = at_one - offset
        if not (scale and math.isfinite(scale + offset)):
            raise CellError("the scale is 0, or a factor is infinite", "Correct it, or leave the cell empty.")
        if meter.kind == ValueKind.SWITCH and (scale, offset) not in ((1, 0), (-1, 1)):
            raise CellError(
                "a switch has no scale", "Leave it empty; or if 1 means open, give -1 and offset 1."
            )
        _, sigma = meter.reading(1.0, self._table.number(row, self._sigma))
        return Point(Meter(*meter[:3], 1.0), scale / meter.per_unit, offset / meter.per_unit, sigma)

    def _whole(self, row: Row, column: int, last: int) -> int:
        number = self._table.number(row, column)
        if not (1 <= number <= last and number.is_integer()):
            cause = f"the {self._table.columns[column].strip()} is {quoted(row.cells[column])}"
            raise CellError(cause, f"Give a whole number from 1 to {last:,}.")
        return int(number)


def points_text(points: Mapping[Address, Point], grid: Grid) -> str:
    """A list that reads back as these points."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(_HEADER)
    for address, (meter, scale, offset, sigma) in points.items():
        element = meter_name(grid, meter.bus, meter.branch)
        table.writerow((*address, meter.kind.name.lower(), element, sigma, "pu", scale, offset))
    return text.getvalue()
