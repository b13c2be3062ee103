"""A frame's rows as CSV text. In a large area, Python's own formatting would cost more than estimating."""

import numpy as np

from grid_math.compiled import kernels_in
from topology.grid import Floats

kernel = kernels_in("gridhorizon.compiled.csv_lines")


@kernel
def csv_lines(
    stamp: str,
    labels: list[str],
    numbers: Floats,
    formats: tuple[str, ...],
    words: list[str],
    endings: list[str],
) -> str:
    """For each row: the stamp, its label, each of its numbers and a comma, its word and its ending.

    `numbers` is (rows, formats), and a format is `%.Nf` or `%.Ng`.
    """
    cells = np.empty((len(labels), len(formats) + 4), object)
    cells[:, 0], cells[:, 1], cells[:, 2:-2], cells[:, -2], cells[:, -1] = (
        stamp,
        labels,
        numbers,
        words,
        endings,
    )
    return f"%s%s{','.join(formats)},%s%s" * len(labels) % tuple(cells.ravel().tolist())
