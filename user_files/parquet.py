"""Parquet files, read and written a block of rows at a time. They need pyarrow, which is an extra."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_files.column_tables import Block, ColumnTable, block_of, rows_in_a_block
from user_files.errors import InputError
from user_files.output import replacing

MAGIC = b"PAR1"
_ROW_GROUP_CELLS = 8_000_000


def is_parquet_name(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def require_pyarrow(path: Path) -> None:
    if find_spec("pyarrow") is None:
        raise InputError(path, "Parquet needs pyarrow, which is not installed", "Run `pip install pyarrow`.")


@contextmanager
def open_parquet(path: Path) -> Iterator[ColumnTable]:
    require_pyarrow(path)
    import pyarrow.parquet

    with _refusing_damage(path):
        file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False)
    with file:
        # pandas gives this name to an index that has none.
        names = [re.sub(r"^__index_level_\d+__$", "", name) for name in file.schema_arrow.names]
        yield ColumnTable(str(path), names, _blocks(file, path, len(names)), file.metadata.num_rows)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = f"this Parquet file is damaged or cut short ({str(error).strip()[:100]})"
        raise InputError(path, cause, "Copy or export it again.") from None


def _blocks(file: Any, path: Path, width: int) -> Iterator[Block]:
    with _refusing_damage(path):
        for group in range(file.num_row_groups if width else 0):
            for batch in file.iter_batches(rows_in_a_block(width), [group], use_threads=False):
                yield block_of([_array(column) for column in batch.columns])


def _array(column: Any) -> NDArray[Any]:
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    values: NDArray[Any] = column.to_numpy(zero_copy_only=False)
    if getattr(column.type, "tz", None):  # stored in UTC, whatever the zone
        return np.datetime_as_string(values, "us", "UTC")
    return values


@contextmanager
def parquet_output(
    path: Path, names: Sequence[str], integers: Collection[str] = ()
) -> Iterator[Callable[[NDArray[np.float64]], None]]:
    """Gives a function that appends (rows, columns) of numbers; NaN is null. A failure keeps the old file."""
    require_pyarrow(path)
    import pyarrow.parquet

    schema = pyarrow.schema([(name, "int64" if name in integers else "float64") for name in names])
    held: list[NDArray[np.float64]] = []

    def flush() -> None:
        columns = zip(np.concatenate(held).T, schema.types, strict=True)
        arrays = [pyarrow.array(values, from_pandas=True).cast(kind) for values, kind in columns]
        writer.write_table(pyarrow.table(arrays, schema=schema))
        held.clear()

    def append(rows: NDArray[np.float64]) -> None:
        held.append(rows)
        if len(held) * rows.size >= _ROW_GROUP_CELLS or len(held) >= 100_000:
            flush()

    with (
        replacing(path) as scratch,
        pyarrow.parquet.ParquetWriter(scratch, schema, use_dictionary=False) as writer,
    ):
        yield append
        if held:
            flush()
