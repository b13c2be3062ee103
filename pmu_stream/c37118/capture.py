"""A saved C37.118 byte stream as a table.

The configuration may change along the way, and a table has one header. So the file is read twice: once for
the columns of all its configurations, once for the rows. Neither pass holds more than a frame's values.
"""

import csv
import gzip
import io
import shutil
import sys
import tempfile
import zlib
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
from pmu_stream.c37118.splitter import FrameSplitter
from pmu_stream.c37118.status import is_invalid, is_mistimed
from topology.grid import Floats, Ints
from user_files.errors import InputError, listing
from user_files.spreadsheets import as_text
from user_files.text_files import open_binary

MOST_CONFIGURATIONS = 100
MOST_COLUMNS = 100_000
_CHUNK_BYTES = 1 << 16
_PACKET_CAPTURES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_GZIP = b"\x1f\x8b\x08"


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
        self, path: Path, file: IO[bytes], idcode: int | None, advance: Callable[[float], None]
    ) -> None:
        """`advance` is told how much of the work is done, from 0 to 1."""
        self._path, self._file, self._idcode, self._advance = path, file, idcode, advance
        self._size = max(1, file.seek(0, io.SEEK_END))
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
        decoder, splitter = StreamDecoder(self._idcode, counters), FrameSplitter()
        for frame in self._opening:
            decoder.take(frame)
        current, places = None, None
        for frame in self._frames(splitter, done_before=0.5):
            if isinstance(data := decoder.take(frame), Data):
                if data.configuration is not current:
                    current, places = data.configuration, self._places.get(data.configuration)
                if places is None:
                    continue  # written to the file since the first pass
                status = data.readings.status
                counters["flagged"] += bool((is_invalid(status) | is_mistimed(status, frame)).any())
                row = np.full(len(self.columns), np.nan)
                row[places] = _values(data)
                yield data.time, row
        for count, note in (
            (splitter.skipped_bytes, "bytes belong to no frame with a right checksum"),
            (counters["unreadable_frames"], f"frames could not be read ({decoder.last_fault})"),
            (counters["flagged"], "rows have a PMU flagged as invalid or mistimed: see the stat columns"),
        ):
            if count:
                self.notes.append(f"{count:,} {note}.")

    def _survey(self) -> list[Configuration]:
        decoder = StreamDecoder(self._idcode, Counter())
        configurations: list[Configuration] = []
        idcodes: dict[int, None] = {}
        early: Counter[int] = Counter()
        current = None
        for frame in self._frames(FrameSplitter(), done_before=0):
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
        return configurations or [decoder.configuration]

    def _nothing_to_read(self, idcodes: list[int], fault: str) -> InputError:
        if not idcodes:
            return InputError(self._path, "there is no C37.118 frame in it", "Give the bytes a device sent.")
        if self._idcode not in (None, *idcodes):
            cure = f"Choose --idcode from {listing(idcodes)}."
            return InputError(self._path, f"there is no stream {self._idcode} in it", cure)
        cure = "Capture from before the connection opens, so that the file holds a CFG-2 or CFG-3."
        return InputError(self._path, fault or "there is no configuration frame in it", cure)

    def _frames(self, splitter: FrameSplitter, done_before: float) -> Iterator[Frame]:
        self._file.seek(0)
        is_packed = self._file.read(len(_GZIP)) == _GZIP
        self._file.seek(0)
        content = gzip.GzipFile(fileobj=self._file, mode="rb") if is_packed else self._file
        try:
            chunk = content.read(_CHUNK_BYTES)
            if chunk.startswith(_PACKET_CAPTURES):
                cure = "In Wireshark, follow the TCP or UDP stream and save it as raw data."
                raise InputError(self._path, "this is a packet capture, not the stream's own bytes", cure)
            while chunk:
                yield from splitter.feed(chunk)
                self._advance(done_before + self._file.tell() / self._size / 2)
                chunk = content.read(_CHUNK_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            cure = "Copy or compress the file again."
            raise InputError(self._path, "the gzip data is damaged or cut short", cure) from None
        yield from splitter.feed(b"", last=True)


@contextmanager
def open_capture(path: Path, idcode: int | None, advance: Callable[[float], None]) -> Iterator[Capture]:
    """A file, plain or gzip, or standard input for `-`."""
    with ExitStack() as stack:
        file: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open_binary(path))
        if not file.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        yield Capture(path, file, idcode, advance)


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
