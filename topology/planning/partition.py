"""Dividing a grid into balanced, connected areas with few tie lines."""

import heapq

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from topology.grid import Grid, Ints, components

_ATTEMPTS = (8, 64)  # runs of METIS: the most on a small grid, where they are cheap and differ most
_FAIR_EXCESS = 1.1  # an area up to this much above the mean size counts as balanced
_COUPLER_WEIGHT = 10  # the two sides of a bus coupler are one station, and better left in one area


def partition(grid: Grid, count: int, bundles: Ints) -> Ints:
    """Each bus's area, from 0 in the order of the areas' first buses.

    Buses with the same label in `bundles`, which must be connected, stay together. An area spans
    several islands only where some are too small for an area of their own.
    """
    closed = grid.branches.in_service
    ends = bundles[grid.branches.ends[closed]]
    impedance = np.abs(grid.branches.impedance)
    coupler = impedance < (np.median(impedance) / 100 if len(impedance) else 0)
    coupler[list(grid.ties)] = True
    weights = np.where(coupler[closed], _COUPLER_WEIGHT, 1)
    sizes, between = np.bincount(bundles), ends[:, 0] != ends[:, 1]
    graph = sp.csr_array((weights[between], tuple(ends[between].T)), shape=(len(sizes), len(sizes)))
    graph = sp.csr_array(graph + graph.T)
    island = components(len(sizes), ends)
    island_sizes = np.bincount(island, sizes)
    shares = _shares(island_sizes, np.bincount(island), count)

    area = np.full(len(sizes), -1)
    for label in np.flatnonzero(shares):
        nodes = np.flatnonzero(island == label)
        area[nodes] = area.max() + 1 + _divide(graph[nodes][:, nodes], sizes[nodes], int(shares[label]))
    totals = np.bincount(area[area >= 0], sizes[area >= 0])
    home = np.zeros(len(shares), np.int64)
    for label in sorted(np.flatnonzero(shares == 0), key=lambda label: -island_sizes[label]):
        home[label] = totals.argmin()
        totals[home[label]] += island_sizes[label]
    area = np.where(area < 0, home[island], area)[bundles]
    return np.argsort(np.argsort(np.unique(area, return_index=True)[1]))[area]


def _shares(sizes: np.ndarray, most: Ints, count: int) -> Ints:
    """How many areas each island gets: always to the one whose areas would then be largest."""
    shares = np.zeros(len(sizes), np.int64)
    # An island's first area is favoured, since without one it leaves another area in pieces.
    queue = [(-4.0 * size, island) for island, size in enumerate(sizes)]
    heapq.heapify(queue)
    for _ in range(count):
        island = heapq.heappop(queue)[1]
        shares[island] += 1
        if shares[island] < most[island]:
            heapq.heappush(queue, (-sizes[island] / (shares[island] + 0.5), island))
    return shares


def _divide(graph: sp.csr_array, sizes: Ints, count: int) -> Ints:
    """The best of several seeded runs of METIS on a connected graph."""
    if count == 1:
        return np.zeros(len(sizes), np.int64)
    edges = graph.tocoo()

    def badness(part: Ints) -> float:
        totals = np.bincount(part, sizes) * count / sizes.sum()
        imbalance = max(totals.max() / _FAIR_EXCESS, 1) * max(1 / (totals.min() * _FAIR_EXCESS**2), 1)
        return edges.data[part[edges.row] != part[edges.col]].sum() * imbalance**2

    # With too few nodes a part, METIS leaves parts empty and complains on standard output.
    seeds = range(np.clip(50_000 // len(sizes), *_ATTEMPTS) if len(sizes) >= 4 * count else 0)
    starts = [np.zeros(len(sizes), np.int64)] if count <= 64 or not seeds else []
    starts += [_metis(graph, sizes, count, seed) for seed in seeds]
    return min((_mend(graph, sizes, start, count) for start in starts), key=badness)


def _metis(graph: sp.csr_array, sizes: Ints, count: int, seed: int) -> Ints:
    recursive = seed % 4 == 3  # which does better on small graphs, but may leave a part in pieces
    result = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(graph.indptr.tolist(), graph.indices.tolist()),
        vweights=sizes.tolist(),
        eweights=graph.data.tolist(),
        recursive=recursive,
        options=pymetis.Options(
            seed=seed, contig=int(not recursive), ufactor=(50, 100, 150)[seed % 3], ncuts=4
        ),
    )
    return np.array(result.vertex_part, np.int64)


def _mend(graph: sp.csr_array, sizes: Ints, part: Ints, count: int) -> Ints:
    """Exactly `count` connected parts: the smallest pieces join a neighbour, or the largest are halved."""
    edges = np.column_stack(graph.nonzero())
    part = components(len(sizes), edges[part[edges[:, 0]] == part[edges[:, 1]]])
    while part.max() >= count:
        totals = np.bincount(part, sizes)
        inside = part == totals.argmin()
        around = part[edges[inside[edges[:, 0]] & ~inside[edges[:, 1]], 1]]
        part[inside] = around[totals[around].argmin()]
        part = np.unique(part, return_inverse=True)[1]
    while part.max() + 1 < count:
        totals = np.bincount(part, sizes) * (np.bincount(part) > 1)
        nodes = np.flatnonzero(part == totals.argmax())
        fair = min(
            sizes[nodes].sum() / 2,
            max(round(sizes[nodes].sum() * count / sizes.sum()) // 2, 1) * sizes.sum() / count,
        )
        part[nodes[_limb(graph[nodes][:, nodes], sizes[nodes], fair)]] = part.max() + 1
    return part


def _limb(graph: sp.csr_array, sizes: Ints, wanted: float) -> np.ndarray:
    """The branch of a spanning tree that is nearest the wanted size. It and the rest are both connected."""
    order, parent = breadth_first_order(graph, 0)
    below = sizes.copy()
    for node in order[:0:-1]:
        below[parent[node]] += below[node]
    inside = np.zeros(len(sizes), bool)
    inside[1 + np.abs(below[1:] - wanted).argmin()] = True
    for node in order[1:]:
        inside[node] |= inside[parent[node]]
    return inside
