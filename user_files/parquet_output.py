"""Writing Parquet, from blocks of rows. A table is declared by the CSV format of each of its columns.

Numbers are stored as doubles, rounded to a power of two that is finer than their format. They are then as
exact as the CSV's, and their last bytes are zeros, which compress to nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from user_files.output import replacing
from user_files.parquet import require_pyarrow

TEXT, WHOLE, EXACT = "%s", "%d", "%r"  # the other formats are `%.Nf` and `%.Ng`
ROW_GROUP_CELLS = 4_000_000
_LEAST_ROWS = 256  # a row group costs each column some 200 bytes, which a wide table must spread
_MOST_BLOCKS = 20_000


@dataclass(frozen=True, eq=False)
class Words:
    """A column of text that repeats, as positions in a list."""

    codes: NDArray[Any]
    words: Sequence[str]

    @classmethod
    def of(cls, texts: NDArray[Any]) -> Self:
        words, codes = np.unique(texts, return_inverse=True)
        return cls(codes.astype(np.int32), words.tolist())

    def __len__(self) -> int:
        return len(self.codes)

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[Any]:
        return np.array(self.words, object)[self.codes]


# The columns of some rows, in order. A (rows, n) array is n columns of one format. NaN is stored as null.
Block = Sequence[NDArray[Any] | Words]


class RowGroup:
    """Gathers blocks, and writes them together."""

    def __init__(self, path: Path, formats: Mapping[str, str]) -> None:
        require_pyarrow(path)
        import pyarrow

        self.formats, self.row_count = formats, 0
        kinds = {TEXT: pyarrow.dictionary(pyarrow.int32(), pyarrow.string()), WHOLE: pyarrow.int64()}
        self.schema = pyarrow.schema((name, kinds.get(f, pyarrow.float64())) for name, f in formats.items())
        self._blocks: list[Block] = []

    def add(self, block: Block) -> None:
        if len(block[0]):
            self._blocks.append(block)
            self.row_count += len(block[0])

    @property
    def is_full(self) -> bool:
        is_large = self.row_count * len(self.formats) >= ROW_GROUP_CELLS and self.row_count >= _LEAST_ROWS
        return is_large or len(self._blocks) >= _MOST_BLOCKS

    def take(self) -> Any:
        """The rows so far, as an Arrow table."""
        import pyarrow

        blocks, self._blocks, self.row_count = self._blocks, [], 0
        if not blocks:
            return pyarrow.Table.from_arrays(
                [pyarrow.nulls(0, kind) for kind in self.schema.types], schema=self.schema
            )
        formats = list(self.formats.values())
        arrays: list[Any] = []
        for pieces in zip(*blocks, strict=True):
            kind = formats[len(arrays)]
            arrays += [_texts(pieces)] if kind == TEXT else _numbers(np.concatenate(pieces), kind)
        return pyarrow.Table.from_arrays(arrays, schema=self.schema)

    def writer(self, path: Path, schema: Any = None) -> Any:
        import pyarrow.parquet

        schema = schema or self.schema
        measured = {name for name, kind in self.formats.items() if kind not in (TEXT, WHOLE, EXACT)}
        return pyarrow.parquet.ParquetWriter(
            path,
            schema,
            compression="zstd",
            use_dictionary=[name for name in schema.names if name not in measured],
            use_byte_stream_split=list(measured),
            write_statistics=schema.names[:2],  # readers skip by time and bus
            store_schema=False,  # so that text is read as plain text
        )


# Arrays are made from buffers: `pyarrow.array` is slow over 100,000 columns, and imports all of pandas.


def _texts(pieces: Sequence[Any]) -> Any:
    import pyarrow

    if not isinstance(pieces[0], Words):
        pieces = [Words.of(np.concatenate(pieces))]
    chunks = []
    for _, alike in groupby(pieces, lambda piece: id(piece.words)):
        run = list(alike)
        codes = np.concatenate([piece.codes for piece in run], dtype=np.int32)
        words = [word.encode() for word in run[0].words]
        starts = np.cumsum([0, *map(len, words)], dtype=np.int32)
        chunks.append(
            pyarrow.DictionaryArray.from_arrays(
                _array(pyarrow.int32(), len(codes), None, codes),
                _array(pyarrow.string(), len(words), None, starts, b"".join(words)),
            )
        )
    return pyarrow.chunked_array(chunks)


def _numbers(values: NDArray[Any], kind: str) -> list[Any]:
    import pyarrow

    rows, cells = len(values), np.ascontiguousarray(values.T, np.int64 if kind == WHOLE else float).ravel()
    if kind not in (WHOLE, EXACT):
        _round(cells, kind)
    present = np.packbits(cells == cells, bitorder="little")
    whole = _array(pyarrow.from_numpy_dtype(cells.dtype), len(cells), present, cells)
    return [whole.slice(start, rows) for start in range(0, len(cells), rows)]


def _array(kind: Any, length: int, *buffers: Any) -> Any:
    import pyarrow

    return pyarrow.Array.from_buffers(
        kind, length, [b if b is None else pyarrow.py_buffer(b) for b in buffers]
    )


def _round(values: NDArray[np.float64], kind: str) -> None:
    bits = math.ceil(int(kind[2:-1]) * math.log2(10))
    if kind.endswith("g"):
        fraction, exponent = np.frexp(values)
        np.ldexp(np.rint(fraction * 2.0**bits), exponent - bits, out=values)
    else:
        np.rint(np.multiply(values, 2.0**bits, out=values), out=values)
        values /= 2.0**bits


@contextmanager
def parquet_output(
    path: Path, formats: Mapping[str, str], *, keep_partial: bool = False
) -> Iterator[Callable[[Block], None]]:
    """Gives the function that appends a block. A failure keeps the old file."""
    group = RowGroup(path, formats)

    def append(block: Block) -> None:
        group.add(block)
        if group.is_full:
            writer.write_table(group.take())

    with replacing(path, keep_partial=keep_partial) as scratch, group.writer(scratch) as writer:
        try:
            yield append
        finally:
            if group.row_count:
                writer.write_table(group.take())
