"""Reading a user's text file however it was saved. This is the one place that decodes."""

import codecs
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from user_files.errors import InputError, suggestion

_SNIFFED_BYTES = 8
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, the zero bytes of the first two characters give the width away.
_ZERO_PATTERNS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook or an Office document",
    b"PAR1": "Parquet, packed or in a pipe",
    b"ARROW1": "an Arrow or Feather file",
    b"\x89HDF": "an HDF5 file",
    b"BZh91AY": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"%PDF-": "a PDF document",
}
_LEGACY_FALLBACK = "gridhorizon-cp1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY_FALLBACK, _as_windows_1252)


class _Sniffed(io.RawIOBase):
    """A byte stream whose first bytes can be looked at, even on a pipe."""

    def __init__(self, source: io.BufferedIOBase, path: Path) -> None:
        self._source, self._path = source, path
        self.head = b""
        while len(self.head) < _SNIFFED_BYTES and (more := self._take(_SNIFFED_BYTES - len(self.head))):
            self.head += more
        self._unread = self.head

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._unread[: len(buffer)] or self._take(len(buffer))
        self._unread = self._unread[len(chunk) :]
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def _take(self, most: int) -> bytes:
        try:
            return self._source.read1(most)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            cure = "Copy or compress the file again."
            raise InputError(self._path, "the gzip data is damaged or cut short", cure) from None


class TextFile(io.TextIOWrapper):
    """Decoded text in which every line ends with a plain newline."""

    def __init__(self, content: _Sniffed, stored: io.BufferedIOBase, size_bytes: int) -> None:
        encoding = _encoding(content.head)
        errors = _LEGACY_FALLBACK if encoding == "utf-8-sig" else "replace"
        super().__init__(io.BufferedReader(content, 1 << 16), encoding=encoding, errors=errors)
        self._stored, self._size_bytes = stored, size_bytes

    @property
    def fraction_read(self) -> float | None:
        """How far through the file on disk the reading is; None for a pipe."""
        return self._stored.tell() / self._size_bytes if self._size_bytes else None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    return _ZERO_PATTERNS.get("".join("x" if byte else "0" for byte in head[:4]), "utf-8-sig")


def open_binary(path: Path) -> io.BufferedReader:
    """Open a file to read, or say why that cannot be done."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise InputError(path, "there is no such file", _nearest_file(path)) from None
    except IsADirectoryError:
        raise InputError(path, "this is a folder", "Name a file.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(path, f"cannot read it ({reason})", "Check the path and its permissions.") from None


def first_bytes(path: Path) -> bytes:
    """What tells a format. Empty for a pipe, which can be read only once."""
    if not can_reread(path):
        return b""
    with open_binary(path) as file:
        return file.read(_SNIFFED_BYTES)


def can_reread(path: Path) -> bool:
    return str(path) != "-" and os.path.isfile(path)  # noqa: PTH113 (it takes any name without raising)


def _nearest_file(path: Path) -> str:
    try:
        siblings = [other.name for other in path.parent.iterdir() if other.suffix == path.suffix]
    except OSError:
        siblings = []
    cure = suggestion(path.name, siblings)
    return cure if cure.startswith("Did you mean") else "Check the path."


@contextmanager
def open_text(path: str | Path) -> Iterator[TextFile]:
    """Stream a file, or standard input for `-`: plain or gzip; UTF-8, -16, -32 or Windows-1252."""
    path = Path(path)
    with ExitStack() as stack:
        stored: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open_binary(path))
        content = _Sniffed(stored, path)
        if content.head.startswith(b"\x1f\x8b"):
            content = _Sniffed(gzip.GzipFile(fileobj=content), path)
        for magic, kind in _NOT_TEXT.items():
            if content.head.startswith(magic):
                raise InputError(path, f"this is {kind}, not a text file", "Save or export it as plain text.")
        yield stack.enter_context(TextFile(content, stored, _size_bytes(stored)))


def _size_bytes(file: io.BufferedIOBase) -> int:
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else 0


def read_text(path: str | Path, max_bytes: int) -> str:
    """A whole file, refused if it unpacks to more than `max_bytes` characters."""
    with open_text(path) as file:
        text = file.read(max_bytes + 1)
    if len(text) > max_bytes:
        raise too_large(path, max_bytes)
    return text.rstrip("\x1a")  # the end-of-file mark of DOS programs


def is_garbled(text: str) -> bool:
    """Whether this looks like Cyrillic, Greek or East Asian bytes that were read as Windows-1252."""
    return bool(re.search(r"\ufffd|[\xa1-\xff\u0152-\u0192\u02c6\u02dc\u2013-\u203a\u20ac\u2122]{4}", text))


def too_large(path: object, max_bytes: int) -> InputError:
    cause = f"the file is larger than the limit of {max_bytes / 1e6:g} MB"
    return InputError(path, cause, "Check that it is the right file.")
