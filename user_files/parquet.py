"""Reading Parquet, a file or a folder of parts, a block of rows at a time. It needs pyarrow, an extra."""

import os
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_files.column_tables import Block, ColumnTable, block_of, rows_in_a_block
from user_files.errors import InputError

MAGIC = b"PAR1"
_SLAB_COLUMNS, _MOST_GROUP_CELLS = 2000, 64_000_000


def is_parquet_name(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def require_pyarrow(path: Path) -> None:
    if find_spec("pyarrow") is None:
        raise InputError(path, "Parquet needs pyarrow, which is not installed", "Run `pip install pyarrow`.")


def is_parquet_folder(path: Path) -> bool:
    return is_parquet_name(path) and os.path.isdir(path)  # noqa: PTH112 (it takes any name without raising)


def parts_of(folder: Path) -> list[Path]:
    return sorted(part for part in folder.iterdir() if is_parquet_name(part) and part.name[0] not in "._")


@contextmanager
def open_parquet(path: Path) -> Iterator[ColumnTable]:
    """A folder's parts are one table, in the order of their names."""
    require_pyarrow(path)
    parts = parts_of(path) if path.is_dir() else [path]
    if not parts:
        raise InputError(path, "this folder holds no Parquet file", "Name a file.")
    with _opened(parts[0]) as first:
        names, row_count = first.schema_arrow.names, first.metadata.num_rows
        for part in parts[1:]:
            with _opened(part) as file:
                row_count += file.metadata.num_rows
                if file.schema_arrow.names != names:
                    cause = f"its columns are not those of {parts[0].name}"
                    raise InputError(part, cause, "Move one of them out of the folder.")
        # pandas gives this name to an index that has none.
        names = [re.sub(r"^__index_level_\d+__$", "", name) for name in names]
        with closing(_blocks_of_parts(first, parts, len(names))) as blocks:
            yield ColumnTable(str(path), names, blocks, row_count)


def _opened(path: Path) -> Any:
    import pyarrow.parquet

    with refusing_damage(path):
        return pyarrow.parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False)


def _blocks_of_parts(first: Any, parts: Sequence[Path], width: int) -> Generator[Block, None, None]:
    yield from _blocks(first, parts[0], width)
    for part in parts[1:]:
        with _opened(part) as file:
            yield from _blocks(file, part, width)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = f"this Parquet file is damaged or cut short ({str(error).strip()[:100]})"
        raise InputError(path, cause, "Copy or export it again.") from None


def _blocks(file: Any, path: Path, width: int) -> Iterator[Block]:
    with refusing_damage(path):
        names = file.schema_arrow.names
        for group in range(file.num_row_groups if width else 0):
            cells = file.metadata.row_group(group).num_rows * width
            if width > _SLAB_COLUMNS and 0 < cells <= _MOST_GROUP_CELLS and len(set(names)) == width:
                yield _wide_block(file, group, names)
                continue
            for batch in file.iter_batches(rows_in_a_block(width), [group], use_threads=False):
                yield block_of([_array(column) for column in batch.columns])


def _wide_block(file: Any, group: int, names: list[str]) -> Block:
    """A whole row group, some columns at a time: each column that is open costs pyarrow about 20 kB."""
    block = Block(np.empty((file.metadata.row_group(group).num_rows, len(names))), {})
    for start in range(0, len(names), _SLAB_COLUMNS):
        span = slice(start, start + _SLAB_COLUMNS)
        columns = file.read_row_group(group, names[span], use_threads=False).columns
        block.numbers[:, span], texts = block_of([_array(column.combine_chunks()) for column in columns])
        block.texts.update({start + at: cells for at, cells in texts.items()})
    return block


def _array(column: Any) -> NDArray[Any]:
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
    if getattr(column.type, "tz", None):  # stored in UTC, whatever the zone
        return np.datetime_as_string(values, "us", "UTC")
    return values
