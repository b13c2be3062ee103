"""Reading a recording as a stream of samples."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TextIO

import numpy as np

from pmu_stream.sample import Sample, frame_number
from topology.errors import InputError, suggestion
from topology.system import System
from topology.text_files import open_text

Units = Literal["pu", "si"]


class Recording:
    fraction_read: float | None = None

    def __init__(self, path: Path, file: TextIO, system: System) -> None:
        self._path, self._system, self._rows = path, system, csv.reader(file)
        header = next(self._rows, [])
        names = [f"{c.name}.{part}" for part in ("mag", "ang") for c in system.channels]
        known = ["time", *names, *(f"F{pmu.bus}" for pmu in system.pmus)]
        position = {name: column for column, name in enumerate(header)}
        for name in position.keys() - set(known):
            raise InputError(f"{path}, line 1", f"unknown column '{name}'", suggestion(name, known))
        self._order = np.array([position.get(name, -1) for name in known])

    def __iter__(self) -> Iterator[Sample]:
        count, last = len(self._system.channels), -1
        for cells in self._rows:
            values = np.array([cell or "nan" for cell in [*cells, ""]], float)[self._order]
            frame = frame_number(values[0], self._system.rate)
            if frame <= last:
                raise InputError(f"{self._path}, line {self._rows.line_num}", "time goes back", "Sort it.")
            last = frame
            magnitude, angle, hertz = np.split(values[1:], [count, 2 * count])
            yield Sample(float(values[0]), magnitude * np.exp(1j * np.radians(angle)), hertz)


@contextmanager
def open_recording(
    path: Path, system: System, *, units: Units = "pu", warn: Callable[[str], None]
) -> Iterator[Recording]:
    with open_text(path) as file:
        yield Recording(path, file, system)
