"""A folder into which an EMS drops scans. It is only ever read."""

import math
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scada_stream.live.source import News, Source
from scada_stream.scan_table import read_scans
from scada_stream.values import NO_VALUES, OLDEST_S, Values, newest, own_values
from user_files.errors import InputError

SETTLE_S = 0.3  # how long a file must stay as it is
UNFINISHED_SETTLE_S = 5.0  # if it stops within a line, or will not read
MAX_FILE_BYTES = 20_000_000
MAX_BLOCKS = 10  # of rows, which bounds a compressed file too
CROWDED_FILES = 50_000
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_SUFFIXES = (*_TEXT_SUFFIXES, ".gz", ".xlsx", ".parquet")
_LISTING_SHARE = 0.1  # of the time, at most
_FILES_A_LOOK = 20


class _Version(NamedTuple):
    changed: float
    size: int
    inode: int


class ScanFolder:
    def __init__(self, folder: Path, source: Source) -> None:
        self._folder, self._source = folder, source
        self._done: dict[str, _Version] | None = None
        self._waiting: dict[str, tuple[_Version, float]] = {}  # and since when it has been so
        self._unreadable: dict[str, _Version] = {}  # at the first try
        self._ages_s: dict[_Version, float] = {}  # of the files that were there at the start
        self._fault, self._list_at = "", -math.inf

    def look(self, now: float) -> News:
        if now < self._list_at:
            return News(self._fault)
        began = time.process_time()
        try:
            files, self._fault = self._listing(), ""
        except OSError as error:
            self._fault = f"cannot read {self._folder} ({error.strerror})"
            return News(self._fault)
        self._list_at = now + (time.process_time() - began) / _LISTING_SHARE
        news = News()
        if len(files) > CROWDED_FILES:
            news.warnings.append(
                f"{self._folder} has over {CROWDED_FILES:,} files, so new ones are found late."
            )
        done = self._old(files) if self._done is None else self._done
        self._done = {name: version for name, version in done.items() if files.get(name) == version}
        self._waiting = {
            name: seen if (seen := self._waiting.get(name)) and seen[0] == version else (version, now)
            for name, version in files.items()
            if name not in self._done
        }
        ready = [(version, name) for name, (version, _) in self._waiting.items() if self._is_ready(name, now)]
        for version, name in sorted(ready)[:_FILES_A_LOOK]:
            if self._take(name, version, news):
                self._done[name] = version
        return news

    def _listing(self) -> dict[str, _Version]:
        files = {}
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if entry.name.lower().endswith(_SUFFIXES) and not entry.name.startswith((".", "~")):
                    with suppress(OSError):  # its writer may have removed it meanwhile
                        if entry.is_file():
                            files[entry.name] = _version(entry.stat())
        return files

    def _old(self, files: dict[str, _Version]) -> dict[str, _Version]:
        """What is not worth reading at the start. The newest is, for its switches and taps."""
        now, last = time.time(), max(files.values(), default=None)
        old = {name: v for name, v in files.items() if v.changed < now - OLDEST_S and v != last}
        self._ages_s = {v: max(0, now - v.changed) for name, v in files.items() if name not in old}
        return old

    def _is_ready(self, name: str, now: float) -> bool:
        version, since = self._waiting[name]
        if now - since >= UNFINISHED_SETTLE_S:
            return True
        return now - since >= SETTLE_S and self._unreadable.get(name) != version and self._looks_whole(name)

    def _looks_whole(self, name: str) -> bool:
        if not name.lower().endswith(_TEXT_SUFFIXES):
            return True  # these formats do not open when cut short
        try:
            with (self._folder / name).open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 4))
                return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
        except OSError:
            return False

    def _take(self, name: str, version: _Version, news: News) -> bool:
        """Whether this version of the file is done with. All of it counts, or none."""
        path, warnings = self._folder / name, list[str]()
        try:
            values = self._read(path, version, warnings)
            if _version(path.stat()) != version:
                return False
        except Exception as error:  # no file may stop the ones after it
            if self._unreadable.pop(name, None) != version:  # its writer may only have paused
                self._unreadable[name] = version
                return False
            news.skipped.append((name, str(error) if isinstance(error, InputError) else f"{path}: {error!r}"))
            return True
        self._unreadable.pop(name, None)
        news.warnings += [warning.replace(str(path), f"scans in {self._folder}") for warning in warnings]
        if np.isnan(values["time"]).any():
            values["time"] = time.time() - self._ages_s.pop(version, 0)
            news.fresh = np.concatenate([news.fresh, newest(values)])
        else:
            news.stamped = np.concatenate([news.stamped, values])
        return True

    def _read(self, path: Path, version: _Version, warnings: list[str]) -> Values:
        if version.size > MAX_FILE_BYTES:
            cause = f"it is larger than the limit of {MAX_FILE_BYTES // 10**6} MB"
            raise InputError(path, cause, "Write each scan to a file of its own.")
        source, kept = self._source, [NO_VALUES]
        for block in read_scans(path, source.grid, source.conventions, warnings.append, needs_time=False):
            kept.append(own_values(block, source.area))
            if len(kept) > MAX_BLOCKS + 1:
                raise InputError(
                    path, "it has more than a million rows", "Write each scan to a file of its own."
                )
        return np.concatenate(kept)


def _version(status: os.stat_result) -> _Version:
    return _Version(status.st_mtime, status.st_size, status.st_ino)
