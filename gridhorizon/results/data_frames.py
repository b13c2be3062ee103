"""Results as DataFrames, with the columns of the commands' files. pandas is an extra."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(columns: Mapping[str, Any]) -> "DataFrame":
    if find_spec("pandas") is None:
        raise ImportError("Tables need pandas, which is not installed. Run `pip install pandas`.")
    import pandas

    return pandas.DataFrame(columns)


def table_of_rows(names: Sequence[str], rows: Iterable[Sequence[Any]], numbers: Iterable[str]) -> "DataFrame":
    """The columns in `numbers` are floats even with no rows, and have NaN for an empty cell."""
    cells = list(zip(*rows, strict=True)) or [()] * len(names)
    columns: dict[str, Any] = {n: list(c) or np.empty(0, object) for n, c in zip(names, cells, strict=True)}
    for name in numbers:
        columns[name] = np.array([np.nan if cell == "" else cell for cell in columns[name]], float)
    return data_frame(columns)
