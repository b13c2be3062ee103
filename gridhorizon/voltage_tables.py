"""Tables with one row a bus and frame: the simulator's truth, and estimates read back."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TextIO

import numpy as np

from topology.grid import Complexes, Floats, Ints
from topology.text_files import open_text

TRUTH_COLUMNS = ("time", "bus", "vm_pu", "va_deg")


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
        return self.vm_pu * np.exp(1j * np.radians(self.va_deg))


class TruthWriter:
    def __init__(self, file: TextIO, buses: Ints) -> None:
        self._file = file
        self._rows = "".join(f"@,{bus},%.8f,%.6f\n" for bus in buses.tolist())
        file.write(",".join(TRUTH_COLUMNS) + "\n")

    def write(self, time: float, voltage: Complexes) -> None:
        polar = np.column_stack([np.abs(voltage), np.angle(voltage, deg=True)])
        self._file.write((self._rows % tuple(polar.ravel().tolist())).replace("@", f"{time:.6f}"))


def read_voltages(path: Path) -> Iterator[VoltageFrame]:
    """Stream a truth file or an estimates file, frame by frame."""
    with open_text(path) as file:
        for time, group in groupby(csv.DictReader(file), lambda row: float(row["time"])):
            rows = list(group)
            numbers = {
                name: np.array([row[name] or "nan" for row in rows], float)
                for name in ("vm_pu", "va_deg", "vm_std", "va_std_deg")
                if name in rows[0]
            }
            words = {n: tuple(row[n] for row in rows) for n in ("area", "quality") if n in rows[0]}
            buses = np.array([row["bus"] for row in rows], np.int64)
            yield VoltageFrame(time, buses, **numbers, **words)  # type: ignore[arg-type]
