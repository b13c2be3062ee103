"""Samples to a recording: per unit and degrees, one row a frame."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from pmu_stream.sample import Sample
from topology.system import Pmu
from user_files.number_text import six_decimals

_BREAKER_CELLS = {True: ",1", False: ",0", None: ","}


class RecordingWriter:
    """Writes samples that hold just these PMUs' channels. `header=False` continues an existing file."""

    def __init__(self, file: TextIO, pmus: Sequence[Pmu], header: bool = True) -> None:
        self._file = file
        channels = [channel.name for pmu in pmus for channel in pmu.channels]
        self._breakers = [end for pmu in pmus for end in pmu.spec.breakers]
        columns = [
            "time",
            *(f"{name}.{part}" for name in channels for part in ("mag", "ang")),
            *(f"F{pmu.bus}" for pmu in pmus),
        ]
        self._values = np.empty(len(columns) - 1)
        self._first_hertz = 2 * len(channels)
        if header:
            file.write(",".join([*columns, *(f"B{end}" for end in self._breakers)]) + "\n")

    def write(self, sample: Sample) -> None:
        values, split = self._values, self._first_hertz
        values[0:split:2] = np.abs(sample.phasors)
        values[1:split:2] = np.angle(sample.phasors, deg=True)
        values[split:] = sample.hertz
        measured = f",{six_decimals(values)}" if len(values) else ""
        states = "".join(_BREAKER_CELLS[sample.breakers.get(end)] for end in self._breakers)
        self._file.write(f"{sample.time:.6f}{measured}{states}\n")
