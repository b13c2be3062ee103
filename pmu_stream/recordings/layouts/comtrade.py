"""A COMTRADE record (IEEE C37.111) as a table: the time, then a column for each channel.

The `comtrade` package parses the configuration. Its reader of samples holds a whole record in
memory, so the samples are streamed here.
"""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pmu_stream.c37118.status import UNUSABLE
from topology.grid import Floats
from user_files.column_tables import Block, ColumnTable, rows_in_a_block
from user_files.errors import InputError
from user_files.tables import MAX_COLUMNS, Row, Table, quoted
from user_files.text_files import can_reread, open_binary, open_text, read_text, too_large

MAX_CONFIGURATION_BYTES = 32_000_000
HIGHEST_PHASOR_RATE = 400
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", -(2**128 - 2**104))}
_MISSING_IN_ASCII, _MISSING_STAMP = 99_999, 0xFFFF_FFFF
_SECTION = re.compile(rb"\W*--- *file type: *(\w+).*---\s*", re.IGNORECASE)
_STAT_BIT = re.compile(r"S([0-9A-F])")  # a status channel's phase, in the standard's schema for phasors
_AGAIN = "Export the record again."


@contextmanager
def open_comtrade(path: Path, warn: Callable[[str], None]) -> Iterator[Table]:
    """`path` is the .cfg beside a .dat, or the single .cff of the 2013 edition."""
    if path.suffix.lower() == ".cff":
        with open_binary(path) as file:
            record = _Record(path, path, _configuration_section(file, path), warn)
            is_text = record.kind == "ASCII"
            yield record.table(
                record.from_text(io.TextIOWrapper(file, "latin-1")) if is_text else record.from_binary(file)
            )
        return
    text = read_text(path, MAX_CONFIGURATION_BYTES)
    samples = next(filter(can_reread, map(path.with_suffix, (".dat", ".DAT"))), None)
    if samples is None:
        cause = f"its samples, {path.with_suffix('.dat').name}, are not beside it"
        raise InputError(path, cause, "Copy both files of the COMTRADE record.")
    record = _Record(path, samples, text, warn)
    if record.kind == "ASCII":
        with open_text(samples) as lines:
            yield record.table(record.from_text(lines))
    else:
        with open_binary(samples) as file:
            yield record.table(record.from_binary(file))


def _configuration_section(file: io.BufferedReader, path: Path) -> str:
    """Leaves the file at the start of the samples."""
    section = b""
    lines: list[bytes] = []
    while line := file.readline(MAX_CONFIGURATION_BYTES):
        if file.tell() > MAX_CONFIGURATION_BYTES:
            raise too_large(path, MAX_CONFIGURATION_BYTES)
        if mark := _SECTION.fullmatch(line):
            section = mark[1].upper()
            if section == b"DAT":
                return b"".join(lines).decode(errors="replace").replace("\r", "")
        elif section == b"CFG":
            lines.append(line)
    raise InputError(path, "this COMTRADE file has no section of samples", _AGAIN)


def _parse(path: Path, lines: list[str]) -> Any:
    import comtrade

    counts = [int(count) for count in re.findall(r"\d{1,12}", "".join(lines[1:2]))]
    if len(counts) != 3 or max(counts) > min(MAX_COLUMNS, len(lines)):
        cause = "this does not count the channels of a COMTRADE configuration"
        raise InputError(f"{path}, line 2", cause, _AGAIN)
    text = io.StringIO("\n".join(lines) + "\n")
    configuration = comtrade.Cfg(ignore_warnings=True)
    try:
        configuration.read(text)
    except (ValueError, TypeError, IndexError, OverflowError):
        line = text.getvalue().count("\n", 0, text.tell())
        raise InputError(f"{path}, line {line}", "this is not valid COMTRADE", _AGAIN) from None
    return configuration


class _Record:
    def __init__(self, path: Path, samples: Path, text: str, warn: Callable[[str], None]) -> None:
        self._path, self._samples, self._warn = path, samples, warn
        # The parser wants each time to have a fraction.
        lines = [
            re.sub(r"^([\d/ ]+, *\d+:\d\d:\d\d)$", r"\1.0", line.strip()) for line in text.strip().split("\n")
        ]
        self._cfg = cfg = _parse(path, lines)
        self.kind = cfg.ft.upper()
        if self.kind not in ("ASCII", *_BINARY):
            raise InputError(path, f"COMTRADE has no samples of the type {quoted(cfg.ft)}", _AGAIN)
        self._analogs, self._digitals = cfg.analog_channels, cfg.status_channels
        self._width = len(self._analogs) + len(self._digitals)
        rates = {rate for rate, _ in cfg.sample_rates}
        if max(rates, default=0) > HIGHEST_PHASOR_RATE:
            cause = f"at {max(rates):g} samples a second this is a record of waveforms"
            raise InputError(path, cause, "Export phasors.")
        self._rate = rates.pop() if len(rates) == 1 and not cfg.timestamp_critical else 0
        self._count = cfg.sample_rates[-1][1] if cfg.sample_rates else 0

        start = cfg.start_timestamp
        if start.year < 100:
            start = start.replace(year=start.year + (1900 if start.year >= 70 else 2000))
        after_scale = lines[2 + self._width + 6 + len(cfg.sample_rates) :]
        code = re.fullmatch(r"([+-]?)(\d{1,2})(?:h(\d\d)?)?", "".join(after_scale[:1]).split(",")[0].strip())
        self._zone = "Z" if code else ""
        if code:
            offset = timedelta(hours=int(code[2]), minutes=int(code[3] or 0))
            start -= -offset if code[1] == "-" else offset
        self._start = np.datetime64(start, "us")
        self._last: tuple[float, float] | None = None  # a sample's stamp, and its seconds from the start

        to_primary = np.array([self._ratio(channel) for channel in self._analogs])
        self._gains = to_primary * [channel.a for channel in self._analogs]
        self._offsets = to_primary * [channel.b for channel in self._analogs]
        bits = [_STAT_BIT.fullmatch(channel.ph.upper()) for channel in self._digitals]
        self._weights = np.array([2 ** int(bit[1], 16) if bit else 1 for bit in bits], int)
        self._stations = self._find_stations()

    def _ratio(self, channel: Any) -> float:
        if channel.pors.upper() != "S" or channel.uu.lower().startswith(("rad", "deg", "°", "hz")):
            return 1.0
        if not (channel.primary > 0 and channel.secondary > 0):
            cause = f"{quoted(channel.name)} holds secondary values and has no ratio"
            raise InputError(self._path, cause, "Give its primary and secondary factors.")
        return channel.primary / channel.secondary

    def _find_stations(self) -> list[tuple[list[int], list[int]]]:
        """Each station's STAT bits that reject a frame, and its analogs: ELM:DTVLD goes with ELM-BUS:VM."""
        flags: dict[str, list[int]] = {}
        for at in np.flatnonzero(self._weights & UNUSABLE).tolist():
            flags.setdefault(self._digitals[at].name.rpartition(":")[0], []).append(at)
        analogs: dict[str, list[int]] = {station: [] for station in flags}
        for at, channel in enumerate(self._analogs):
            heads = [channel.name[: mark.start()] for mark in re.finditer(r"[\W_]", channel.name)]
            for station in [head for head in ("", *heads) if head in flags][-1:]:
                analogs[station].append(at)
        return [(flags[station], analogs[station]) for station in flags]

    def table(self, samples: Iterator[Floats]) -> Table:
        """`samples` are blocks of rows: the sample's number, its stamp, the analogs and the digitals."""
        names = ["time", *(channel.name for channel in (*self._analogs, *self._digitals))]
        table = ColumnTable(str(self._path), names, self._blocks(samples), self._count)
        for field, of_digitals in (("uu", ""), ("ph", "digital")):
            cells = [getattr(channel, field) for channel in self._analogs]
            table.headings.append(Row(0, ["", *cells, *[of_digitals] * len(self._digitals)]))
        return table

    def _blocks(self, samples: Iterator[Floats]) -> Iterator[Block]:
        count = rejected = 0
        for raw in samples:
            split = 2 + len(self._analogs)
            analogs, digitals = raw[:, 2:split] * self._gains + self._offsets, raw[:, split:]
            for flags, columns in self._stations:
                is_bad = (digitals[:, flags] > 0).any(axis=1)
                analogs[np.flatnonzero(is_bad)[:, None], columns] = np.nan
                rejected += int(is_bad.sum()) * bool(columns)
            seconds = self._seconds(raw[:, 0], raw[:, 1])
            moments = self._start + np.rint(seconds * 1e6).astype("timedelta64[us]")
            times = [text + self._zone for text in np.datetime_as_string(moments).tolist()]
            count += len(raw)
            yield Block(np.column_stack([raw[:, 0] * np.nan, analogs, digitals * self._weights]), {0: times})
        if rejected:
            self._warn(
                f"{self._path}: {rejected:,} frames of a PMU are missing because its STAT rejects them."
            )
        if count < self._count:
            self._warn(f"{self._samples}: it ends after {count:,} of {self._count:,} samples.")

    def _seconds(self, numbers: Floats, stamps: Floats) -> Floats:
        """By the rate, where there is one. Stamps still show the gaps, and roll over at 32 bits."""
        unit_s = self._cfg.time_base * self._cfg.timemult
        before = self._last or (stamps[0], stamps[0] * unit_s)
        steps = np.diff(stamps, prepend=before[0])
        steps = np.where(steps < -(2**31), steps + 2**32, steps) * unit_s
        if self._rate and not (np.isfinite(steps).all() and (stamps.any() or len(stamps) == 1)):
            seconds = (numbers - 1) / self._rate
        else:
            frames = np.rint(steps * self._rate)
            on_the_grid = self._rate and (np.abs(steps * self._rate - frames) < 0.1).all()
            seconds = before[1] + np.cumsum(frames / self._rate if on_the_grid else steps)
        if not (np.abs(seconds) < 2**32).all():
            raise InputError(self._samples, "a sample has no time, and the record no single rate", _AGAIN)
        self._last = stamps[-1], seconds[-1]
        return seconds

    def from_text(self, file: io.TextIOBase) -> Iterator[Floats]:
        marks_missing = np.array([channel.cmax < _MISSING_IN_ASCII for channel in self._analogs], bool)
        marks_missing |= self._cfg.rev_year != "2013" and self._cfg.rev_year != "1991"
        lines = enumerate(iter(lambda: file.readline(MAX_CONFIGURATION_BYTES), ""), 1)
        rows = (row for number, line in lines if (row := self._numbers(number, line)))
        while block := list(islice(rows, max(8, rows_in_a_block(self._width) // 8))):
            raw = np.array(block)
            analogs = raw[:, 2 : 2 + len(self._analogs)]
            analogs[(analogs == _MISSING_IN_ASCII) & marks_missing] = np.nan
            yield raw

    def _numbers(self, number: int, line: str) -> list[float]:
        cells, place = line.strip().strip("\x1a").split(","), f"{self._samples}, line {number}"
        if not any(cells):
            return []
        if len(cells) < 2 + self._width and not line.endswith("\n"):
            self._warn(f"{place}: the file ends in mid-row, so this row is left out.")
            return []
        if len(cells) < 2 + self._width or any(cells[2 + self._width :]):
            cause = f"this row has {len(cells)} cells, and {self._path.name} calls for {2 + self._width}"
            raise InputError(place, cause, _AGAIN)
        try:
            return [float(cell) if cell.strip() else math.nan for cell in cells[: 2 + self._width]]
        except ValueError:
            raise InputError(place, "a cell of this row is not a number", _AGAIN) from None

    def from_binary(self, file: io.BufferedReader) -> Iterator[Floats]:
        kind, missing = _BINARY[self.kind]
        status_bytes = 2 * math.ceil(len(self._digitals) / 16)
        layout = np.dtype(
            [("head", "<u4", (2,)), ("analogs", kind, (len(self._analogs),)), ("bits", "u1", (status_bytes,))]
        )
        while len(data := file.read(rows_in_a_block(self._width) * layout.itemsize)) >= layout.itemsize:
            rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
            steps = np.diff(rows["head"][:, 0].astype(int))
            if np.count_nonzero(steps != 1) > len(steps) / 2:
                cause = f"its samples do not have the size that {self._path.name} calls for"
                raise InputError(self._samples, cause, "Check that the two files belong together.")
            head = np.where(rows["head"] == _MISSING_STAMP, np.nan, rows["head"])
            analogs = np.where(rows["analogs"] == missing, np.nan, rows["analogs"])
            bits = np.unpackbits(rows["bits"], axis=1, count=len(self._digitals), bitorder="little")
            yield np.column_stack([head, analogs, bits])
