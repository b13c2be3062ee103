"""A live area's Parquet table. Parquet cannot be appended to, so it is a folder of parts, read as one.

Rows wait in memory, and each part appears whole, by a rename. A kill loses only the rows that were waiting.
"""

import fcntl
import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from structlog.typing import FilteringBoundLogger

from area_agent.operations.appended_file import LEAST_SHARED_COLUMNS, set_aside_at_jump
from user_files.errors import InputError, listing
from user_files.parquet import parts_of, refusing_damage
from user_files.parquet_output import Block, RowGroup

# The first parts close sooner, so that there is something to look at.
FIRST_PART_S, LONGEST_PART_S = 2.0, 60.0
_SCRATCH = ".part.tmp"  # readers pass over a name that starts with a dot


class ParquetParts:
    """An existing table keeps its columns, if only the last differ. Parts go to whatever folder has the name.

    The oldest parts are deleted while all together hold more than `most_bytes`.
    """

    def __init__(
        self,
        path: Path,
        formats: Mapping[str, str],
        log: FilteringBoundLogger,
        most_bytes: float | None = None,
    ) -> None:
        self._path, self._log, self._most_bytes = path, log, most_bytes
        self._group = RowGroup(path, formats)
        self._part_s, self._due = FIRST_PART_S, math.inf
        self._descriptor = self._open()

    def write(self, formats: Mapping[str, str], block: Block) -> None:
        """After an OSError, the rows that were waiting are gone."""
        if formats is not self._group.formats:  # a reloaded case may bring or lose names
            self.close_part()
            self._group = RowGroup(self._path, formats)
        self._group.add(block)
        if self._group.row_count:
            self._due = min(self._due, time.monotonic() + self._part_s)
        self.close_part_if_due()

    def close_part_if_due(self) -> None:
        if self._group.is_full or time.monotonic() >= self._due:
            self._part_s = min(2 * self._part_s, LONGEST_PART_S)
            self.close_part()

    def close_part(self) -> None:
        self._due = math.inf
        if self._group.row_count:
            table = self._group.take()
            self._follow_name()
            self._save(table)
            self._delete_oldest()

    def close(self) -> None:
        try:
            self.close_part()
        except OSError as error:
            self._log.error("output_failing", output=str(self._path), cause=error.strerror)
        finally:
            os.close(self._descriptor)

    def _open(self) -> int:
        try:
            with suppress(FileExistsError):
                self._path.mkdir()
            descriptor = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
        except NotADirectoryError:
            cure = "Name a new one: `area` writes Parquet as a folder of parts."
            raise InputError(self._path, "cannot append to a Parquet file", cure) from None
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._take_over()
        except BaseException as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                cure = "Give each area a name of its own."
                raise InputError(self._path, "another process is writing this table", cure) from None
            raise self._unwritable(error) if isinstance(error, OSError) else error from None
        return descriptor

    def _unwritable(self, error: OSError) -> InputError:
        cure = "Choose a folder that exists and that you may write to."
        return InputError(self._path, f"cannot write here ({error.strerror or error})", cure)

    def _take_over(self) -> None:
        import pyarrow.parquet

        parts = [part for part in parts_of(self._path) if part.stem.removeprefix("part-").isdecimal()]
        self._sizes = {part: part.stat().st_size for part in parts}
        self._numbers = count(1 + int(parts[-1].stem.removeprefix("part-")) if parts else 0)
        self._schema = self._group.schema
        if not parts:
            self._save(self._group.take())  # what a header is to CSV
            return
        with refusing_damage(parts[-1]):
            theirs = pyarrow.parquet.read_schema(parts[-1])
        ours = self._schema.names
        shared = min(len(ours), len(theirs))
        if ours != theirs.names:
            if shared < LEAST_SHARED_COLUMNS or ours[:shared] != theirs.names[:shared]:
                cure = "Name a new one, or one that the same area and option wrote."
                raise InputError(self._path, f"cannot append: its columns are not {listing(ours)}", cure)
            self._schema = pyarrow.schema([*list(self._schema)[:shared], *list(theirs)[shared:]])

    def _follow_name(self) -> None:
        with suppress(OSError):
            if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                return
        try:
            moved, self._descriptor = self._descriptor, self._open()
        except InputError as error:
            raise OSError(0, f"it was moved, and now {error.cause}") from None
        os.close(moved)
        self._log.info("output_reopened", output=str(self._path))

    def _save(self, table: Any) -> None:
        import pyarrow

        if table.schema != self._schema:
            has = set(table.schema.names)
            columns = [
                table[field.name] if field.name in has else pyarrow.nulls(len(table), field.type)
                for field in self._schema
            ]
            table = pyarrow.Table.from_arrays(columns, schema=self._schema)
        scratch, part = self._path / _SCRATCH, self._path / f"part-{next(self._numbers):09d}.parquet"
        try:
            with self._group.writer(scratch, self._schema) as writer:
                writer.write_table(table)
            with scratch.open("rb") as file:
                os.fsync(file.fileno())  # one torn part would make the whole table unreadable
            self._sizes[part] = scratch.rename(part).stat().st_size
        finally:
            scratch.unlink(missing_ok=True)

    def _delete_oldest(self) -> None:
        while self._most_bytes and len(self._sizes) > 1 and sum(self._sizes.values()) > self._most_bytes:
            oldest = next(iter(self._sizes))
            del self._sizes[oldest]
            with suppress(FileNotFoundError):
                oldest.unlink()
                self._log.info("rotated_file_deleted", file=str(oldest))


class RecordParts(ParquetParts):
    """A recording, a row at a time. When time goes back, it is renamed as a `RecordFile` is."""

    _last_time = -math.inf

    def write(self, formats: Mapping[str, str], block: Block) -> None:
        now = float(block[0][0])  # type: ignore[index]
        if now < self._last_time:
            back_s = round(self._last_time - now, 3)
            self.close_part()
            self._follow_name()
            self._log.warning("record_begun_anew", back_s=back_s, kept=str(set_aside_at_jump(self._path)))
            self._follow_name()
        self._last_time = now
        super().write(formats, block)

    def _take_over(self) -> None:
        import pyarrow.parquet

        super()._take_over()
        last = next(reversed(self._sizes))
        with refusing_damage(last), pyarrow.parquet.ParquetFile(last) as file:
            self._last_time = max([self._last_time, *file.read(["time"])["time"].to_pylist()])
