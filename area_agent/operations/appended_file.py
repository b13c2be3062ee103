"""A live area's CSV file: it only grows, by whole rows, and survives a kill, a full disk or log rotation."""

import csv
import fcntl
import io
import math
import os
import stat
from contextlib import suppress
from itertools import count
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from user_files.errors import InputError

_BLOCK_BYTES = 2**16
LEAST_SHARED_COLUMNS = 5  # fewer, and another kind of table might begin alike
_FLAGS = os.O_RDWR | os.O_CREAT | os.O_APPEND


class AppendedFile:
    """`-` is standard output. An existing file keeps its columns, if only the last differ.

    Rows go to whatever file has the name: after a rename or a deletion, the next write begins a new one.
    At `rotate_bytes` the file becomes NAME.1, the older ones move up, and NAME.`keep_files` is deleted.
    """

    def __init__(
        self,
        path: Path,
        header: str,
        log: FilteringBoundLogger,
        rotate_bytes: float | None = None,
        keep_files: int = 1,
    ) -> None:
        self._path, self._header, self._log = path, header.encode(), log
        self._rotate_bytes, self._keep_files = rotate_bytes, keep_files
        self._other_width: int | None = None  # of a file with more or fewer columns than `header`
        to_standard_output = path == Path("-")
        self._descriptor = os.dup(1) if to_standard_output else self._open()
        self._is_ours = not to_standard_output and _is_regular(self._descriptor)
        self._has_header = self._is_stranded = False

    def write(self, rows: str) -> None:
        """All of the rows or, after an OSError, none."""
        # The size is asked for each time, so that a file emptied by log rotation gets its header again.
        size = self._size_of_current_file() if self._is_ours else int(self._has_header)
        if not size:
            self._other_width = None
        elif self._other_width:
            rows = fitted(rows, self._other_width)
        data = memoryview((b"" if size else self._header) + rows.encode())
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError:
            if self._is_ours:
                os.ftruncate(self._descriptor, size)
            raise
        self._has_header = True

    def close(self) -> None:
        os.close(self._descriptor)

    def _size_of_current_file(self) -> int:
        held = os.fstat(self._descriptor)
        has_name = False
        with suppress(OSError):
            has_name = os.path.samestat(held, self._path.stat())
        if not has_name:
            if self._reopen():
                self._log.info("output_reopened", output=str(self._path))
        elif self._rotate_bytes and held.st_size >= self._rotate_bytes:
            self._rotate()
            self._reopen()
        else:
            return held.st_size
        return os.fstat(self._descriptor).st_size

    def _rotate(self) -> None:
        def numbered(number: int) -> Path:
            return Path(f"{self._path}.{number}")

        last = next((n for n in range(1, self._keep_files) if not numbered(n).exists()), self._keep_files)
        with suppress(FileNotFoundError):
            numbered(last).unlink()
            self._log.info("rotated_file_deleted", file=str(numbered(last)), keep_files=self._keep_files)
        for number in range(last, 1, -1):
            numbered(number - 1).rename(numbered(number))
        self._path.rename(numbered(1))

    def _reopen(self) -> bool:
        """If the name cannot be had, rows go on into the moved file for as long as that exists."""
        try:
            descriptor = self._open()
        except InputError as error:
            if not os.fstat(self._descriptor).st_nlink:
                raise OSError(0, f"it was deleted, and now {error.cause}") from None
            if not self._is_stranded:
                self._log.warning("output_not_reopened", output=str(self._path), cause=error.cause)
            self._is_stranded = True
            return False
        moved, self._descriptor, self._is_stranded = self._descriptor, descriptor, False
        os.close(moved)
        return True

    def _open(self) -> int:
        try:
            descriptor = os.open(self._path, _FLAGS, 0o666)
        except OSError as error:
            cure = "Name a file in a folder that exists and that you may write to."
            raise InputError(self._path, f"cannot write here ({error.strerror})", cure) from None
        try:
            if _is_regular(descriptor):
                self._take_over(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def _take_over(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "Give each area a file of its own."
            raise InputError(self._path, "another process is writing this file", cure) from None
        self._other_width = self._width_if_other(descriptor)
        size = os.fstat(descriptor).st_size
        whole = _end_of_last_row(descriptor, size)
        if whole < size:
            torn = os.pread(descriptor, 200, whole).decode(errors="replace")
            os.ftruncate(descriptor, whole)
            self._log.warning("torn_row_removed", output=str(self._path), row=torn)

    def _width_if_other(self, descriptor: int) -> int | None:
        start = os.pread(descriptor, len(self._header) + _BLOCK_BYTES, 0).removeprefix(b"\xef\xbb\xbf")
        start = start.replace(b"\r\n", b"\n")
        if self._header.startswith(start[: len(self._header)]):
            return None
        line, is_whole, _ = start.partition(b"\n")
        ours, theirs = self._header.strip().split(b","), line.split(b",")
        shared = min(len(ours), len(theirs))
        if is_whole and shared >= LEAST_SHARED_COLUMNS and ours[:shared] == theirs[:shared]:
            return len(theirs)
        columns = self._header.decode().strip()[:70]
        cure = "Name a new file, or one that the same area and option wrote."
        raise InputError(self._path, f"cannot append: its first line is not '{columns}'", cure)


class RecordFile(AppendedFile):
    """A recording, written a row at a time. Its times must rise, or it could not be read.

    So when time goes back, the file is renamed to STEM.before-jump-N.csv, and a new one begins.
    """

    _last_time = -math.inf

    def write(self, rows: str) -> None:
        time = float(rows.partition(",")[0]) if rows else None
        if time is not None and self._is_ours and self._size_of_current_file() and time < self._last_time:
            kept = set_aside_at_jump(self._path)
            self._log.warning("record_begun_anew", back_s=round(self._last_time - time, 3), kept=str(kept))
        super().write(rows)
        self._last_time = self._last_time if time is None else time

    def _take_over(self, descriptor: int) -> None:
        super()._take_over(descriptor)
        last_row = _end_of_last_row(descriptor, os.fstat(descriptor).st_size - 1)
        try:
            self._last_time = float(os.pread(descriptor, 40, last_row).partition(b",")[0])
        except ValueError:  # there is only the header
            self._last_time = -math.inf


def set_aside_at_jump(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.before-jump-{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


def fitted(rows: str, width: int) -> str:
    """CSV rows, cut or filled to this many cells."""
    text = io.StringIO()
    cells = (row[:width] + [""] * (width - len(row)) for row in csv.reader(io.StringIO(rows)))
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def _is_regular(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


def _end_of_last_row(descriptor: int, end: int) -> int:
    while end > 0:
        start = max(0, end - _BLOCK_BYTES)
        newline = os.pread(descriptor, end - start, start).rfind(b"\n")
        if newline >= 0:
            return start + newline + 1
        end = start
    return 0
