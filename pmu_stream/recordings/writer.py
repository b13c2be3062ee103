"""Samples to a recording: per unit and degrees, one row a frame."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from pmu_stream.sample import Sample
from topology.grid import Floats
from topology.system import Pmu
from user_files.number_text import six_decimals
from user_files.output import open_output
from user_files.parquet import is_parquet_name
from user_files.parquet_output import EXACT, Block, parquet_output

_BREAKER_CELLS = {True: ",1", False: ",0", None: ","}


def _breakers(pmus: Sequence[Pmu]) -> list[str]:
    return [end for pmu in pmus for end in pmu.spec.breakers]


def _header(pmus: Sequence[Pmu]) -> list[str]:
    return [
        "time",
        *(f"{channel.name}.{part}" for pmu in pmus for channel in pmu.channels for part in ("mag", "ang")),
        *(f"F{pmu.bus}" for pmu in pmus),
        *(f"B{end}" for end in _breakers(pmus)),
    ]


def _measured(sample: Sample) -> Floats:
    split = 2 * len(sample.phasors)
    values = np.empty(split + len(sample.hertz))
    values[0:split:2] = np.abs(sample.phasors)
    values[1:split:2] = np.angle(sample.phasors, deg=True)
    values[split:] = sample.hertz
    return values


class RecordingWriter:
    """Writes samples that hold just these PMUs' channels. `header=False` continues an existing file."""

    def __init__(self, file: TextIO, pmus: Sequence[Pmu], header: bool = True) -> None:
        self._file, self._breakers = file, _breakers(pmus)
        if header:
            file.write(",".join(_header(pmus)) + "\n")

    def write(self, sample: Sample) -> None:
        values = _measured(sample)
        measured = f",{six_decimals(values)}" if len(values) else ""
        states = "".join(_BREAKER_CELLS[sample.breakers.get(end)] for end in self._breakers)
        self._file.write(f"{sample.time:.6f}{measured}{states}\n")


class RecordingBlocks:
    """The same rows, for Parquet."""

    def __init__(self, pmus: Sequence[Pmu]) -> None:
        self._breakers = _breakers(pmus)
        self.formats = dict.fromkeys(_header(pmus), "%.6f") | {"time": EXACT}

    def block(self, sample: Sample) -> Block:
        states = [sample.breakers.get(end, np.nan) for end in self._breakers]
        return [np.array([sample.time]), np.concatenate([_measured(sample), states])[None]]


@contextmanager
def recording_output(path: Path, pmus: Sequence[Pmu]) -> Iterator[Callable[[Sample], None]]:
    """Gives the function that writes a sample: as Parquet if the name says so, and otherwise as CSV."""
    if not is_parquet_name(path):
        with open_output(path) as file:
            yield RecordingWriter(file, pmus).write
        return
    blocks = RecordingBlocks(pmus)
    with parquet_output(path, blocks.formats) as append:
        yield lambda sample: append(blocks.block(sample))
