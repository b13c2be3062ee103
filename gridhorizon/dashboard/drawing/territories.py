"""The outline of each area on the diagram: the ground that is nearer to its buses than to any other's."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree, Voronoi

from gridhorizon.dashboard.drawing.layout import as_points
from topology.grid import Complexes, Ints

_SHORE_DIRECTIONS = 14
_SEA = -1


@dataclass(frozen=True, eq=False)
class Territory:
    rings: list[Complexes]  # closed, to be filled by the even-odd rule
    label: complex  # a free spot inside


def territories(places: Complexes, area_of_bus: Ints, area_count: int) -> list[Territory]:
    reach = max(0.9, 0.03 * np.ptp(places.real), 0.03 * np.ptp(places.imag))
    buses = KDTree(as_points(places))
    # Points of open sea around the grid close the outer cells.
    circle = np.exp(2j * np.pi * np.arange(_SHORE_DIRECTIONS) / _SHORE_DIRECTIONS)
    around = (places[:, None] + 2 * reach * circle).ravel()
    sea = around[buses.query(as_points(around))[0] > 1.99 * reach]
    frame = places.mean() + 100 * reach * np.array([1, 1j, -1, -1j])
    owners = np.r_[area_of_bus, np.full(len(sea) + len(frame), _SEA)]
    cells = Voronoi(as_points(np.r_[places, sea, frame]), qhull_options="Qbb QJ")
    corners = cells.vertices[:, 0] + 1j * cells.vertices[:, 1]

    sides = owners[cells.ridge_points]
    is_border = sides[:, 0] != sides[:, 1]
    sides, ridges = sides[is_border], np.array(cells.ridge_vertices)[is_border]
    clearance, nearest = buses.query(cells.vertices)
    found = []
    for area in range(area_count):
        border = ridges[(sides == area).any(1)]
        own = places[area_of_bus == area]
        spots = np.flatnonzero((area_of_bus[nearest] == area) & (clearance < 1.5 * reach))
        inland = np.setdiff1d(spots, ridges[(sides != _SEA).all(1)])
        label = own.mean() + 0.5j * reach if len(own) else 0j
        if len(inland):
            merit = clearance[inland] - 0.1 * np.abs(corners[inland] - own.mean())
            spot = inland[merit.argmax()]
            label = 0.93 * corners[spot] + 0.07 * places[nearest[spot]]
        found.append(Territory([corners[ring] for ring in _rings(border)], complex(label)))
    return found


def _rings(segments: Ints) -> list[list[int]]:
    joins: defaultdict[int, list[int]] = defaultdict(list)
    for a, b in segments.tolist():
        joins[a].append(b)
        joins[b].append(a)
    rings = []
    for corner in joins:
        ring = []
        while joins[corner]:
            ring.append(corner)
            following = joins[corner].pop()
            joins[following].remove(corner)
            corner = following
        if ring:
            rings.append(ring)
    return rings
