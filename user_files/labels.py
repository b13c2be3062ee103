"""Telling labelled input from bare arrays, and taking its columns by their labels."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from user_files.errors import InputError
from user_files.tables import InMemory, TableSource

Labelled = list[tuple[Any, Any]]  # each label with its column, or in one frame with its value

_NOT_A_PHASOR = re.compile(r"time|(f|stat|b)[\W_]*\d.*|.*[\W_](mag|ang)", re.IGNORECASE)


def columns_of(table: Any) -> Labelled | None:
    """Of a table of pandas, Polars, Arrow or xarray, a record array, a mapping, or a list of mappings."""
    if hasattr(table, "dims") and hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if hasattr(table, "items"):
        columns = [(_joined(label), column) for label, column in table.items()]
    elif isinstance(table, list | tuple) and table and all(hasattr(row, "items") for row in table):
        rows: list[Mapping[Any, Any]] = [dict(row.items()) for row in table]
        labels = dict.fromkeys(label for row in rows for label in row)
        columns = [(_joined(label), [row.get(label, np.nan) for row in rows]) for label in labels]
    elif hasattr(table, "_asdict"):
        columns = list(table._asdict().items())
    else:
        names = getattr(getattr(table, "dtype", None), "names", None)
        names = names or getattr(table, "column_names", None) or getattr(table, "columns", None)
        if not names:
            return None
        columns = [(name, table[name]) for name in names]
    is_counted = [label for label, _ in columns] == list(range(len(columns)))  # pandas' stand-in for labels
    return None if is_counted and not isinstance(table, Mapping) else columns


def _joined(label: Any) -> Any:
    """("V3", "mag") is V3.mag, and a channel stands for its name."""
    if isinstance(label, tuple) and not hasattr(label, "name"):
        return ".".join(str(_joined(part)) for part in label if part != "")
    return getattr(label, "name", label)


def index_columns(table: Any) -> Labelled:
    """The levels of a DataFrame's index that say more than the row's number."""
    index: Any = getattr(table, "index", None)
    if not (hasattr(index, "get_level_values") and hasattr(table, "columns")):
        return []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [
        (level.name, level)
        for level in levels
        if level.name not in table.columns and (level.name is not None or level.dtype.kind not in "iu")
    ]


def require_same_rows(arguments: Mapping[str, Any]) -> None:
    """Rows are paired by position, which is wrong if their labels are the same but in another order."""
    indexes = [(name, a.index) for name, a in arguments.items() if hasattr(getattr(a, "index", 0), "equals")]
    for name, index in indexes[1:]:
        first, expected = indexes[0]
        if not index.equals(expected) and len(index) == len(expected) and set(index) == set(expected):
            raise InputError(name, f"its rows are in another order than those of `{first}`", "Sort both.")


def as_numbers(name: str, values: Any, kind: type) -> np.ndarray:
    try:
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.kind == "O":
            array = np.ma.array(
                np.where(np.vectorize(_is_gap, [bool])(array), np.nan, array), mask=np.ma.getmask(array)
            )
        return np.ma.filled(array.astype(kind), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(name, f"this is not an array of numbers ({error})", "Use NaN for gaps.") from None


def _is_gap(cell: object) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def paths_of(given: Any) -> list[Path]:
    """Empty, unless it is one file's name or a list of them."""
    items = given if isinstance(given, list | tuple) else [given]
    return list(map(Path, items)) if all(isinstance(item, str | PathLike) for item in items) else []


def table_source(name: str, given: Any) -> TableSource:
    """A file's name, or any labelled table."""
    if isinstance(given, str | PathLike):
        return Path(given)
    if (columns := columns_of(given)) is None:
        cause = f"this {type(given).__name__} has no labelled columns"
        raise InputError(name, cause, "Give a file's name, a DataFrame, or a dict of columns.")
    return in_memory(name, [*index_columns(given), *columns])


def in_memory(name: str, columns: Labelled) -> InMemory:
    """A column of complex numbers labelled `V3` becomes `V3.mag` and `V3.ang`."""
    labels: list[str] = []
    arrays: list[np.ndarray] = []
    for label, column in columns:
        values, text = _plain(column), "" if label is None else str(label)
        # A row of a DataFrame is complex throughout, if any of its columns is.
        if values.dtype.kind == "c" and not _NOT_A_PHASOR.fullmatch(text):
            labels += [f"{text}.mag", f"{text}.ang"]
            arrays += [np.abs(values), np.angle(values, deg=True)]
        else:
            labels.append(text)
            arrays.append(values.real if values.dtype.kind == "c" else values)
    return InMemory(name, labels, arrays)


def _plain(column: Any) -> np.ndarray:
    """With NaN or None for whatever the column's own library has for a gap."""
    if getattr(getattr(column, "type", None), "tz", None):  # Arrow hands over UTC, without saying so
        column = column.to_pylist()
    elif getattr(getattr(column, "dtype", None), "time_zone", None):  # as does Polars
        column = column.to_list()
    values = np.asarray(column)
    if isinstance(column, np.ma.MaskedArray):
        values = np.where(
            column.mask, np.nan, values if values.dtype.kind in "biufc" else values.astype(object)
        )
    if values.dtype.kind == "O" and values.ndim == 1:
        cells = [None if _is_gap(cell) else cell for cell in values]
        if any(isinstance(cell, complex) for cell in cells):
            return as_numbers("a column of phasors", values, complex)
        values = np.fromiter(cells, object, len(cells))
    return values
