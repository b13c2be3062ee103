import json

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from scipy.spatial.distance import pdist

from gridhorizon.dashboard.drawing.diagram import describe_grid
from tests.topology.small_grids import network, random_links, write_system
from topology.loading import load_system


def drawn(system):
    described = json.loads(json.dumps(describe_grid(system), allow_nan=False))
    return described, np.array(described["buses"]["place"])


def is_inside(area, points):
    return sum(Outline(ring).contains_points(points).astype(int) for ring in area["outline"]) % 2 == 1


def made(folder, links, areas, top="", buses=None):
    return load_system(write_system(folder, areas, [1], top, network(links, buses)))


def test_the_automatic_layout_has_short_lines_clear_buses_and_areas_in_one_piece():
    system = load_system("ieee118")
    described, places = drawn(system)
    lengths = np.linalg.norm(np.diff(places[system.grid.branches.ends], axis=1), axis=2)
    assert np.median(lengths) < 0.2 * np.median(pdist(places))
    assert pdist(places).min() > 0.5 * np.median(lengths)
    for at, area in enumerate(described["areas"]):
        assert len(area["outline"]) == 1
        assert (is_inside(area, places) == (system.area_of_bus == at)).all()
        assert is_inside(area, [area["label"]])
    assert drawn(system)[0] == described


def test_coordinates_are_kept_and_the_other_buses_go_among_them(tmp_path):
    top = "coordinates = {1 = [8.5, 47.0], 3 = [9.5, 47.0], 4 = [9.5, 48.0], 5 = [9.5, 48.0]}"
    _, places = drawn(made(tmp_path, [(1, 2), (2, 3), (3, 4), (4, 5)], {"A": range(1, 6)}, top))
    shape = (places - places[0]) / (places[2, 0] - places[0, 0])
    assert shape[:4] == pytest.approx(np.array([[0, 0], [0.5, 0], [1, 0], [1, 1]]), abs=0.02)
    assert 0.1 < np.linalg.norm(shape[4] - shape[3]) < 0.6


@pytest.mark.parametrize(
    ("links", "areas", "top"),
    [
        ([(1, 2)], {"A": [1], "B": [2]}, ""),
        ([(1, 2), (2, 3)], {"A": [1, 3], "B": [2]}, ""),
        ([(bus, bus + 1) for bus in range(1, 40)], {"A": range(1, 41)}, ""),
        ([(1, bus) for bus in range(2, 101)], {"A": [1], "B": range(2, 101)}, ""),
        ([(1, 2), (3, 4), (5, 6)], {"A": [1, 2, 3], "B": [4, 5, 6]}, ""),
        ([(1, 2), (3, 4)], {"A": [1, 2, 3, 4]}, "coordinates = {1 = [1e300, 0], 2 = [-1e300, 0]}"),
        ([(1, 2), (2, 3)], {"A": [1, 2, 3]}, "coordinates = {1 = [0, 0], 2 = [0, 0], 3 = [0, 0]}"),
    ],
    ids=["pair", "nested", "chain", "star", "islands", "huge", "one place"],
)
def test_odd_grids_are_drawn_with_every_bus_apart_and_in_its_area(tmp_path, links, areas, top):
    system = made(tmp_path, links, areas, top)
    described, places = drawn(system)
    assert pdist(places).min() > 0.2
    for at, area in enumerate(described["areas"]):
        assert is_inside(area, places[system.area_of_bus == at]).all()


def test_ten_thousand_buses(tmp_path):
    links = random_links(np.random.default_rng(0), 10_000, 3000)
    areas = {f"A{at}": range(1 + 250 * at, 251 + 250 * at) for at in range(40)}
    _, places = drawn(made(tmp_path, links, areas))
    assert len(np.unique(places.round(1), axis=0)) > 9900
