"""A live area's CSV file: it only grows, by whole rows, and survives a kill or a full disk."""

import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from user_files.errors import InputError

_BLOCK_BYTES = 2**16
_FLAGS = os.O_RDWR | os.O_CREAT | os.O_APPEND


class AppendedFile:
    """`-` is standard output. An existing file must begin with `header`.

    At `rotate_bytes` the file is renamed to NAME.1, in place of the one before, and a new one begins.
    """

    def __init__(
        self, path: Path, header: str, log: FilteringBoundLogger, rotate_bytes: float | None = None
    ) -> None:
        self._path, self._header, self._rotate_bytes = path, header.encode(), rotate_bytes
        to_standard_output = path == Path("-")
        try:
            self._descriptor = os.dup(1) if to_standard_output else os.open(path, _FLAGS, 0o666)
        except OSError as error:
            cure = "Name a file in a folder that exists and that you may write to."
            raise InputError(path, f"cannot write here ({error.strerror})", cure) from None
        self._is_ours = not to_standard_output and stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        if self._is_ours:
            try:
                self._take_over(log)
            except BaseException:
                self.close()
                raise
        self._has_header = False

    def write(self, rows: str) -> None:
        """All of the rows or, after an OSError, none."""
        # The size is asked for each time, so that a file emptied by log rotation gets its header again.
        size = os.fstat(self._descriptor).st_size if self._is_ours else int(self._has_header)
        if self._is_ours and self._rotate_bytes and size >= self._rotate_bytes:
            self._rotate()
            size = 0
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

    def _rotate(self) -> None:
        with suppress(FileNotFoundError):  # an earlier try got this far
            self._path.replace(f"{self._path}.1")
        full, self._descriptor = self._descriptor, os.open(self._path, _FLAGS, 0o666)
        os.close(full)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _take_over(self, log: FilteringBoundLogger) -> None:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "Give each area a file of its own."
            raise InputError(self._path, "another process is writing this file", cure) from None
        start = os.pread(self._descriptor, len(self._header) + 4, 0).removeprefix(b"\xef\xbb\xbf")
        if not self._header.startswith(start.replace(b"\r\n", b"\n")[: len(self._header)]):
            columns = self._header.decode().strip()[:70]
            cure = "Name a new file, or one that the same area and option wrote."
            raise InputError(self._path, f"cannot append: its first line is not '{columns}'", cure)
        size = os.fstat(self._descriptor).st_size
        whole = self._end_of_last_row(size)
        if whole < size:
            torn = os.pread(self._descriptor, 200, whole).decode(errors="replace")
            os.ftruncate(self._descriptor, whole)
            log.warning("torn_row_removed", output=str(self._path), row=torn)

    def _end_of_last_row(self, end: int) -> int:
        while end > 0:
            start = max(0, end - _BLOCK_BYTES)
            newline = os.pread(self._descriptor, end - start, start).rfind(b"\n")
            if newline >= 0:
                return start + newline + 1
            end = start
        return 0
