"""The connected parts of a graph."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from grid_math.arrays import Ints


def components(count: int, links: Ints) -> Ints:
    """Labels from 0 for the connected parts of a graph whose edges are the rows of `links`."""
    graph = sp.csr_array((np.ones(len(links), bool), (links[:, 0], links[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def best_of_each(part: Ints, *merits: NDArray[Any]) -> Ints:
    """For each part, its member with the highest first merit. Later merits settle ties, and then order."""
    order = np.lexsort((*(-merit.astype(float) for merit in reversed(merits)), part))
    return order[np.unique(part[order], return_index=True)[1]]
