from itertools import combinations

import numpy as np
import pytest
from pypower.api import case14, case30, case57, case118, case300

from rigs.raw_cases import raw_text
from tests.topology.small_grids import grid_of, network, random_links
from topology.formats.psse import parse_raw
from topology.grid import components
from topology.planning.drafting import draft_system
from topology.system_file.pmus import build_pmus
from topology.system_file.spec import PmuSpec
from topology.system_file.toml_places import Places
from user_files.errors import InputError


def draft(grid, count, **options):
    return draft_system(grid, "made.m", area_count=count, **options).system


def inner_links(system):
    closed = system.grid.branches.ends[system.grid.branches.in_service]
    return closed[np.equal(*system.area_of_bus[closed].T)]


def pieces(system):
    return components(system.grid.bus_count, inner_links(system)).max() + 1


def has_full_rank(area, without=None):
    rows = [channel.bus != without for channel in area.channels]
    return np.linalg.matrix_rank(area.h.toarray()[rows, : area.own_count]) == area.own_count


@pytest.mark.parametrize(
    ("make", "fewest"), [(case14, 4), (case30, 10), (case57, 17), (case118, 32), (case300, 87)]
)
def test_one_area_takes_the_known_minimum_of_pmus(make, fewest):
    assert len(draft(grid_of(make()), 1).pmus) == fewest


@pytest.mark.parametrize(
    ("make", "count", "most_ties"), [(case57, 4, 16), (case118, 6, 26), (case300, 6, 32)]
)
def test_areas_are_connected_balanced_and_observable(make, count, most_ties):
    system = draft(grid_of(make()), count)
    assert pieces(system) == len(system.areas) == count
    assert max(area.own_count for area in system.areas) <= 1.2 * system.grid.bus_count / count
    assert len(system.grid.branches.ends) - len(inner_links(system)) <= most_ties
    assert all(map(has_full_rank, system.areas))


@pytest.mark.parametrize("seed", range(12))
def test_any_count_on_any_small_grid_with_no_fewer_pmus_possible(seed, capfd):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 13))
    count = int(random.integers(1, size + 1))
    system = draft(grid_of(network(random_links(random, size, seed % 4))), count)
    assert pieces(system) == len(system.areas) == count
    sees = np.eye(size, dtype=bool)
    sees[tuple(inner_links(system).T)] = sees[tuple(inner_links(system).T[::-1])] = True
    assert all(map(has_full_rank, system.areas))
    assert not any(
        sees[list(fewer)].any(axis=0).all() for fewer in combinations(range(size), len(system.pmus) - 1)
    )
    assert capfd.readouterr().out == ""


def test_islands_get_areas_by_their_size():
    chains = [(bus, bus + 1) for first, last in ((1, 30), (31, 40), (41, 42)) for bus in range(first, last)]
    system = draft(grid_of(network(chains)), 4)
    assert sorted(area.own_count for area in system.areas) == [10, 10, 10, 12]
    assert pieces(system) == 5


def test_a_redundant_placement_survives_any_one_loss():
    system = draft(grid_of(case57()), 3, redundant=True)
    assert all(has_full_rank(area, without=pmu.bus) for area in system.areas for pmu in area.pmus)


def test_existing_pmus_that_see_the_grid_need_no_more():
    grid = grid_of(case118())
    existing = draft(grid, 1).pmus
    assert [pmu.bus for pmu in draft(grid, 6, existing=existing).pmus] == [pmu.bus for pmu in existing]


def test_an_existing_pmu_counts_only_for_its_channels():
    grid = grid_of(network([(1, 2), (2, 3)]))
    spec = PmuSpec(bus=2, channels=["V2", "I2-1"], station="MID")
    system = draft(grid, 1, existing=build_pmus([spec], grid, Places("pmus.toml")))
    assert system.spec.pmu == [spec, PmuSpec(bus=3, proposed=True)]


def test_no_pmu_relies_on_an_equivalents_huge_impedance():
    case = network([(1, 2), (1, 3), (1, 4)])
    case["branch"][2, 3] = 70
    assert [pmu.bus for pmu in draft(grid_of(case), 1).pmus] == [1, 4]


@pytest.mark.parametrize("count", [None, 1, 2, 5])
def test_a_star_point_gets_no_pmu(count):
    system = draft(parse_raw(raw_text(), "made.raw"), count, redundant=True)
    assert max(pmu.bus for pmu in system.pmus) <= 50
    assert system.spec.zero_injection == [1_000_001]  # bus 20 has a switched shunt
    assert len(system.areas) == (count or 2)


def test_zero_injections_leave_out_idle_generators():
    case = case118()
    case["gen"][case["gen"][:, 0] == 10, 7] = 0
    case["bus"][9, 1] = 1
    assert draft(grid_of(case), 2).spec.zero_injection == [5, 9, 30, 37, 38, 63, 64, 68, 71, 81]


def test_more_areas_than_buses():
    with pytest.raises(InputError, match="15 areas"):
        draft(grid_of(case14()), 15)
