"""A saved C37.118 byte stream as a table.

The configuration may change along the way, and a table has one header. So the file is read twice: once for
the columns of all its configurations, once for the rows. Neither pass holds more than a frame's values.
"""

import csv
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import IO, NamedTuple, TextIO

import numpy as np

from pmu_stream.c37118.configuration import Configuration, distinct_names
from pmu_stream.c37118.decoder import CONFIGURATION_KINDS, Data, StreamDecoder
from pmu_stream.c37118.frames import Frame, FrameKind
from pmu_stream.c37118.monologue import Monologue
from pmu_stream.c37118.saved_stream import SavedStream
from pmu_stream.c37118.status import is_invalid, is_mistimed
from topology.grid import Floats, Ints
from user_files.errors import InputError, listing
from user_files.spreadsheets import as_text
from user_files.text_files import open_binary

MOST_CONFIGURATIONS = 100
MOST_COLUMNS = 100_000


class _Kind(IntEnum):
    PHASOR = 0
    BLOCK = 1
    ANALOG = 2
    DIGITAL = 3


class _Column(NamedTuple):
    kind: _Kind
    station: str
    signal: str
    suffix: str = ""


class Capture:
    """`columns` are those after `time`. `notes` say what in the file did not become a plain row."""

    def __init__(
        self,
        path: Path,
        file: IO[bytes],
        idcode: int | None,
        advance: Callable[[float], None],
        sender: str | None = None,
    ) -> None:
        """`advance` is told how much of the work is done, from 0 to 1."""
        self._path, self._idcode, self._advance = path, idcode, advance
        self._stream = SavedStream(path, file, idcode, sender)
        self._opening: list[Frame] = []  # the configuration for data that precedes the first one
        self.notes: list[str] = []
        configurations = self._survey()
        layouts = {configuration: _columns(configuration) for configuration in configurations}
        union = sorted(
            dict.fromkeys(c for columns in layouts.values() for c in columns), key=lambda c: c.kind
        )
        if len(union) > MOST_COLUMNS:
            raise InputError(path, f"the table would have over {MOST_COLUMNS:,} columns", "Split the file.")
        position = {column: place for place, column in enumerate(union)}
        self._places: dict[Configuration, Ints] = {
            configuration: np.array([position[column] for column in columns], np.int64)
            for configuration, columns in layouts.items()
        }
        self.columns = _titles(union)

    def write_csv(self, table: TextIO) -> None:
        titles = [as_text(title) for title in self.columns]  # the names are the device's
        csv.writer(table, lineterminator="\n").writerow(["time", *titles])
        cells = "%.6f" + ",%.9g" * len(titles) + "\n"
        for time, values in self.rows():
            table.write((cells % (time, *values.tolist())).replace("nan", ""))

    def rows(self) -> Iterator[tuple[float, Floats]]:
        """Each data frame's time and values, as sent. NaN is a value that is absent."""
        counters: Counter[str] = Counter()
        decoder = StreamDecoder(self._idcode, counters)
        monologue = Monologue(decoder)
        for frame in self._opening:
            monologue.take(frame, 0)
        current, places = None, None
        for frame in self._frames(done_before=0.5):
            if data := monologue.take(frame, 0):
                if data.configuration is not current:
                    current, places = data.configuration, self._places.get(data.configuration)
                if places is None:
                    continue  # written to the file since the first pass
                status = data.readings.status
                counters["flagged"] += bool((is_invalid(status) | is_mistimed(status, frame)).any())
                counters["in_doubt"] += bool(monologue.in_doubt.any())
                counters["leap_second"] += data.is_leap_second
                row = np.full(len(self.columns), np.nan)
                row[places] = _values(data)
                yield data.time, row
        self.notes += self._stream.notes
        for count, note in (
            (counters["unreadable_frames"], f"frames could not be read ({decoder.last_fault})"),
            (counters["flagged"], "rows have a PMU flagged as invalid or mistimed: see the stat columns"),
            (
                counters["in_doubt"],
                "rows may be misread: a change is flagged, and no configuration has followed",
            ),
            (counters["leap_second"], "rows are of a leap second, and repeat the times of the second before"),
        ):
            if count:
                self.notes.append(f"{count:,} {note}.")

    def _survey(self) -> list[Configuration]:
        decoder = StreamDecoder(self._idcode, Counter())
        configurations: list[Configuration] = []
        idcodes: dict[int, None] = {}
        early: Counter[int] = Counter()
        current = None
        for frame in self._frames(done_before=0):
            idcodes[frame.idcode] = None
            if decoder.configuration is None and frame.kind is FrameKind.DATA:
                early[frame.idcode] += 1
            result = decoder.take(frame)
            if not configurations and frame.kind in CONFIGURATION_KINDS:
                self._opening = [*self._opening[-100:], frame]
            if isinstance(result, Data) and result.configuration is not current:
                current = result.configuration
                configurations += [current] * (current not in configurations)
                if len(configurations) > MOST_CONFIGURATIONS:
                    cause = f"the stream has more than {MOST_CONFIGURATIONS} different configurations"
                    raise InputError(self._path, cause, "Split the file.")
        if decoder.configuration is None or decoder.idcode is None:
            raise self._nothing_to_read(list(idcodes), decoder.last_fault)
        self._idcode = decoder.idcode
        if others := [idcode for idcode in idcodes if idcode != decoder.idcode]:
            self.notes.append(f"This is stream {decoder.idcode}. For {listing(others)}, give --idcode.")
        if count := early[decoder.idcode]:
            self.notes.append(f"{count:,} data frames precede the first configuration, and are read by it.")
        if len(configurations) > 1:
            self.notes.append("The configuration changes. Cells are empty while their signal is not sent.")
        configurations = configurations or [decoder.configuration]
        blocks = (block for configuration in configurations for block in configuration.blocks)
        if unscaled := dict.fromkeys(p.name for block in blocks for p in block.phasors if p.scale == 0):
            self.notes.append(f"Empty, since the device gives them a scale factor of 0: {listing(unscaled)}.")
        return configurations

    def _nothing_to_read(self, idcodes: list[int], fault: str) -> InputError:
        if not idcodes:
            cure = " ".join(
                [*self._stream.faults, "Give the bytes that a device sent, or a capture of them."]
            )
            return InputError(self._path, "there is no C37.118 frame in it to read", cure)
        if self._idcode not in (None, *idcodes):
            cure = f"Choose --idcode from {listing(idcodes)}."
            return InputError(self._path, f"there is no stream {self._idcode} in it", cure)
        cure = "Capture from before the connection opens, so that the file holds a CFG-2 or CFG-3."
        return InputError(self._path, fault or "there is no configuration frame in it", cure)

    def _frames(self, done_before: float) -> Iterator[Frame]:
        return self._stream.frames(lambda share: self._advance(done_before + share / 2))


@contextmanager
def open_capture(
    path: Path, idcode: int | None, advance: Callable[[float], None], sender: str | None = None
) -> Iterator[Capture]:
    """A file, plain or gzip, or standard input for `-`."""
    with ExitStack() as stack:
        file: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open_binary(path))
        if not file.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        yield Capture(path, file, idcode, advance, sender)


def _columns(configuration: Configuration) -> list[_Column]:
    """In the order of `_values`."""
    blocks = list(zip(configuration.station_names, configuration.blocks, strict=True))
    return [
        *(
            _Column(_Kind.PHASOR, s, n, part)
            for s, b in blocks
            for n in b.phasor_names
            for part in (".mag", ".ang")
        ),
        *(_Column(_Kind.BLOCK, s, name) for s, _ in blocks for name in ("freq", "rocof", "stat")),
        *(_Column(_Kind.ANALOG, s, name) for s, block in blocks for name in block.analog_names),
        *(_Column(_Kind.DIGITAL, s, name) for s, block in blocks for name in block.digital_names),
    ]


def _values(data: Data) -> Floats:
    readings = data.readings
    polar = np.column_stack([np.abs(readings.phasors), np.angle(readings.phasors, deg=True)])
    of_blocks = np.column_stack([readings.hertz, readings.rocof, readings.status])
    bits = np.unpackbits(readings.digitals.astype("<u2").view(np.uint8), bitorder="little")
    return np.concatenate([polar.ravel(), of_blocks.ravel(), readings.analogs, bits])


def _titles(columns: list[_Column]) -> list[str]:
    """A signal's own name, with its station's before it where several stations use that name."""
    uses = Counter(column.signal + column.suffix for column in columns)
    titles = (
        f"{column.station}:" * (uses[column.signal + column.suffix] > 1) + column.signal + column.suffix
        for column in columns
    )
    return distinct_names(["time", *titles], "column")[1:]
