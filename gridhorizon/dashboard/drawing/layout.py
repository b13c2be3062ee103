"""Where each bus is drawn. Places are complex numbers, x + iy with y up, and a usual line is about 1 long.

The automatic layout makes distances on the page follow distances along the lines, by stress
majorization. A large grid keeps only each bus's distances to near buses and to a few far pivots,
so the work grows with the number of buses and not with its square.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from topology.grid import Complexes, Floats, Ints, components
from topology.system import System

_TIE_LENGTH = 2.0  # longer than other lines, which pulls the areas apart
_PIVOT_TERMS = 150_000
_FEWEST_PIVOTS = 24
_BUSIEST_HUB = 60  # the pairs among a busier bus's neighbours are too many to keep
_STRESS_ROUNDS = 80
_SPREAD_ROUNDS = 80
_ASPECT = 1.7
_GAP = 1.2
_FENCES = 8  # around each area
_MANY_AREAS = 200


def bus_places(system: System) -> Complexes:
    """From the system file's `coordinates` where it has any, and otherwise automatic."""
    grid = system.grid
    links = _joined(grid.bus_count, grid.branches.ends)
    given = {
        grid.position[bus]: complex(*place)
        for bus, place in system.spec.coordinates.items()
        if bus in grid.position
    }
    if len(set(given.values())) > 1:
        return _around_given(grid.bus_count, links, given)
    if grid.bus_count < 3:
        return np.arange(grid.bus_count, dtype=complex)
    is_tie = np.diff(system.area_of_bus[links])[:, 0] != 0
    lengths = _symmetric(grid.bus_count, links, np.where(is_tie, _TIE_LENGTH, 1.0))
    places = _landscape(_least_stress(lengths))
    # Meshed grids come out crowded in the middle, so they get room in step with their size.
    places *= max(1.0, 0.5 * np.sqrt(len(places)) / np.std(places))
    return _landscape(_areas_apart(places, system.area_of_bus, links))


def as_points(places: Complexes) -> Floats:
    return np.column_stack([places.real, places.imag])


def _joined(count: int, ends: Ints) -> Ints:
    """Each pair of adjacent buses once, and a made-up link to each island so that all is one piece."""
    firsts = np.unique(components(count, ends), return_index=True)[1]
    bridges = np.column_stack([firsts[np.arange(len(firsts) - 1) // 2], firsts[1:]])
    links = np.unique(np.sort(np.vstack([ends, bridges])), axis=0)
    return links[links[:, 0] != links[:, 1]]


def _symmetric(count: int, links: Ints, values: Floats) -> sp.csr_array:
    upper = sp.csr_array((values, tuple(links.T.astype(np.int32))), shape=(count, count))
    return sp.csr_array(upper + upper.T)


def _jitter(count: int) -> Complexes:
    """The same every time, so that the diagram is too."""
    return np.random.default_rng(0).normal(size=2 * count).view(complex)


def _pivot_distances(lengths: sp.csr_array) -> tuple[Ints, Floats]:
    """Buses far from each other, and the (pivots, buses) distances from them."""
    count = lengths.shape[0]
    pivots, rows, nearest = [0], [], np.full(count, np.inf)
    for _ in range(min(count, max(_FEWEST_PIVOTS, _PIVOT_TERMS // count))):
        rows.append(dijkstra(lengths, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
        pivots.append(int(nearest.argmax()))
    return np.array(pivots[:-1]), np.array(rows)


def _classical_scaling(distances: Floats) -> Complexes:
    squared = distances**2
    centred = squared - squared.mean(0) - squared.mean(1, keepdims=True) + squared.mean()
    y, x = np.linalg.eigh(centred @ centred.T)[1][:, -2:].T @ centred
    places = x + 1j * y
    return places * distances.mean() / np.std(places) / np.sqrt(2)


def _least_stress(lengths: sp.csr_array) -> Complexes:
    count = lengths.shape[0]
    pivots, distances = _pivot_distances(lengths)
    # A pivot stands in for the buses nearest to it, but for fewer of them when seen from close by.
    stands_for = np.bincount(distances.argmin(0), minlength=len(pivots))[:, None]
    pivot_weights = np.where(distances > 0, np.minimum(stands_for, distances) / distances.clip(1) ** 2, 0)

    adjacent = sp.csr_array(lengths > 0).astype(float)
    through = sp.diags_array((adjacent.sum(0) <= _BUSIEST_HUB).astype(float))
    near = sp.coo_array(adjacent + adjacent @ through @ adjacent)
    bus, other = near.row[near.row != near.col], near.col[near.row != near.col]
    direct = lengths[bus, other]
    wanted = np.where(direct > 0, direct, 2.0)
    gather = sp.csr_array((wanted**-2, (bus, np.arange(len(bus)))), shape=(count, len(bus)))
    total_weight = gather.sum(1) + pivot_weights.sum(0)

    def asked_by(anchors: Complexes, own: Complexes, distance: Floats) -> Complexes:
        away = own - anchors
        return anchors + away * (distance / np.abs(away).clip(1e-9))

    places = _classical_scaling(distances) + 0.1 * _jitter(count)
    for _ in range(_STRESS_ROUNDS):
        pull = gather @ asked_by(places[other], places[bus], wanted)
        pull += (pivot_weights * asked_by(places[pivots, None], places, distances)).sum(0)
        places += 0.9 * (pull / total_weight - places)
    return places


def _landscape(places: Complexes) -> Complexes:
    """Turned to lie along the page, and widened towards the shape of a screen."""
    centred = places - places.mean()
    turned = centred * np.exp(-0.5j * np.angle(np.sum(centred**2)))
    widening = np.clip(_ASPECT * np.ptp(turned.imag) / np.ptp(turned.real), 1, 1.5)
    return turned.real * widening + 1j * turned.imag


def _crowding(places: Complexes, gap: float) -> Complexes:
    """A step for each bus, away from those that are nearer to it than `gap`."""
    points = as_points(places)
    distance, neighbour = KDTree(points).query(points, k=list(range(2, 7)), distance_upper_bound=gap)
    crowded = np.isfinite(distance)
    away = places[:, None] - places[np.where(crowded, neighbour, 0)]
    return 0.4 * (away * (gap / distance.clip(1e-9) - 1) * crowded).sum(1)


def _areas_apart(places: Complexes, area_of_bus: Ints, links: Ints) -> Complexes:
    """Give each area ground in step with its size, fence it off from the others, and spread it out there."""
    _, area, sizes = np.unique(area_of_bus, return_inverse=True, return_counts=True)
    centres = (np.bincount(area, places.real) + 1j * np.bincount(area, places.imag)) / sizes
    offsets, radii = places - centres[area], 0.58 * _GAP * np.sqrt(sizes)
    spans = np.sqrt(np.bincount(area, np.abs(offsets) ** 2) / sizes).clip(1e-9)
    others = ~np.eye(len(sizes), dtype=bool)
    for _ in range(_SPREAD_ROUNDS if len(sizes) <= _MANY_AREAS else 8):
        away = centres[:, None] - centres
        overlap = (radii[:, None] + radii - np.abs(away)).clip(0) * others
        centres = centres + 0.3 * (overlap * away / np.abs(away).clip(1e-9)).sum(1)
    places = centres[area] + offsets * (0.8 * radii / spans)[area]

    # A fence crosses the line between two centres, nearer to the smaller area's.
    nearest = np.argsort(np.abs(centres[:, None] - centres))[:, 1 : 1 + _FENCES]
    towards = centres[nearest] - centres[:, None]
    fence_at = np.abs(towards) * radii[:, None] / (radii[:, None] + radii[nearest]) - 0.55 * _GAP
    fence_at, outward = fence_at.clip(0)[area], (towards / np.abs(towards).clip(1e-9))[area]
    adjacent = _symmetric(len(places), links, np.ones(len(links)))
    for done in np.linspace(0, 1, _SPREAD_ROUNDS):
        beyond = (((places - centres[area])[:, None] * outward.conj()).real - fence_at).clip(0)
        places = places - 0.6 * (beyond * outward).sum(1) / np.count_nonzero(beyond, axis=1).clip(1)
        places += 0.1 * (1 - done) * (adjacent @ places / adjacent.sum(0) - places)
        places += _crowding(places, _GAP)
    return places


def _around_given(count: int, links: Ints, given: dict[int, complex]) -> Complexes:
    """A bus without coordinates goes among its neighbours, and buses that share a place fan out from it."""
    rows, values = np.array(list(given)), np.array(list(given.values()))
    values /= np.abs(as_points(values)).max()
    values -= values.mean()
    places, movable = np.zeros(count, complex), np.ones(count, bool)
    places[rows] = values * 0.42 * np.sqrt(count) / np.std(values)
    movable[rows] = False
    if movable.any():
        adjacent = _symmetric(count, links, np.ones(len(links)))
        laplacian = sp.csr_array(sp.diags_array(adjacent.sum(0)) - adjacent)[movable]
        solved = splu(sp.csc_array(laplacian[:, movable])).solve(-laplacian @ as_points(places))
        places[movable] = solved[:, 0] + 1j * solved[:, 1]
    movable[np.delete(rows, np.unique(values, return_index=True)[1])] = True
    places += 0.01 * movable * _jitter(count)
    for _ in range(_SPREAD_ROUNDS if movable.any() else 0):
        places += movable * _crowding(places, _GAP / 2)
    return places
