"""Tables with one row a bus and frame: the simulator's truth, and estimates read back."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from topology.grid import Complexes, Floats, Ints
from user_files.errors import InputError
from user_files.output import open_output
from user_files.parquet import is_parquet_name
from user_files.parquet_output import EXACT, WHOLE, parquet_output
from user_files.tables import Row, Table, TableSource, open_table, quoted
from user_files.time_column import TimeColumn

TRUTH_COLUMNS = ("time", "bus", "vm_pu", "va_deg")
MAX_ROWS_IN_A_FRAME = 200_000


@dataclass(frozen=True, eq=False)
class VoltageFrame:
    """One frame's rows, in file order. A column that the file lacks is None; an empty cell is NaN."""

    time: float
    buses: Ints
    vm_pu: Floats
    va_deg: Floats
    vm_std: Floats | None = None
    va_std_deg: Floats | None = None
    area: tuple[str, ...] | None = None
    quality: tuple[str, ...] | None = None

    @property
    def voltage(self) -> Complexes:
        return np.asarray(self.vm_pu * np.exp(1j * np.radians(self.va_deg)), complex)


class TruthWriter:
    def __init__(self, file: TextIO, buses: Ints) -> None:
        self._file = file
        self._rows = "".join(f"@,{bus},%.8f,%.6f\n" for bus in buses.tolist())
        file.write(",".join(TRUTH_COLUMNS) + "\n")

    def write(self, time: float, voltage: Complexes) -> None:
        polar = np.column_stack([np.abs(voltage), np.angle(voltage, deg=True)])
        self._file.write((self._rows % tuple(polar.ravel().tolist())).replace("@", f"{time:.6f}"))


@contextmanager
def truth_output(path: Path, buses: Ints) -> Iterator[Callable[[float, Complexes], None]]:
    """Gives the function that writes a frame: as Parquet if the name says so, and otherwise as CSV."""
    if not is_parquet_name(path):
        with open_output(path) as file:
            yield TruthWriter(file, buses).write
        return
    with parquet_output(
        path, dict(zip(TRUTH_COLUMNS, (EXACT, WHOLE, "%.8f", "%.6f"), strict=True))
    ) as append:
        yield lambda time, voltage: append(
            [np.full(len(buses), time), buses, np.abs(voltage), np.angle(voltage, deg=True)]
        )


def read_voltages(
    path: TableSource, *, warn: Callable[[str], None] = warnings.warn
) -> Iterator[VoltageFrame]:
    """Stream a truth file or an estimates file, frame by frame."""
    with open_table(path, TRUTH_COLUMNS, warn=warn) as table:
        yield from voltages_of(table)


def voltages_of(table: Table) -> Iterator[VoltageFrame]:
    bus, magnitude, angle = (table.column(name) for name in TRUTH_COLUMNS[1:])
    deviations = [table.find("vm_std"), table.find("va_std_deg")]
    labels = [table.find("area"), table.find("quality")]
    for time, rows in frames_of(table):
        vm_std, va_std_deg = (None if at is None else table.numbers_down(rows, at) for at in deviations)
        area, quality = (None if at is None else tuple(r.cells[at].strip() for r in rows) for at in labels)
        polar = table.numbers_down(rows, magnitude), table.numbers_down(rows, angle)
        yield VoltageFrame(time, _buses(table, rows, bus), *polar, vm_std, va_std_deg, area, quality)


def frames_of(table: Table) -> Iterator[tuple[float, list[Row]]]:
    """The rows of each time, of a table in the order of time."""
    times, last_time = TimeColumn(table), None
    for time, group in groupby(table.rows(), times.read):
        rows = list(islice(group, MAX_ROWS_IN_A_FRAME + 1))
        if last_time is not None and time < last_time:
            raise InputError(table.place(rows[0].line), "time goes backwards", "Sort the rows by time.")
        if len(rows) > MAX_ROWS_IN_A_FRAME:
            cause = f"more than {MAX_ROWS_IN_A_FRAME:,} rows have this time"
            raise InputError(table.place(rows[0].line), cause, "Give times to the millisecond or better.")
        last_time = time
        yield time, rows
    if last_time is None:
        raise InputError(table.name, "there are no rows below the header", "Write the file again.")


def _buses(table: Table, rows: list[Row], column: int) -> Ints:
    numbers = table.numbers_down(rows, column)
    whole = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    if not whole.all():
        row = rows[whole.argmin()]
        cause = f"{quoted(row.cells[column])} is not a bus number"
        raise InputError(table.place(row.line, column), cause, "Correct the cell.")
    first = np.unique(numbers, return_index=True)[1]
    if len(first) < len(rows):
        row = rows[np.setdiff1d(np.arange(len(rows)), first)[0]]
        cause = f"bus {row.cells[column].strip()} has two rows at this time"
        raise InputError(table.place(row.line), cause, "Give one row for each bus and frame.")
    return numbers.astype(np.int64)
