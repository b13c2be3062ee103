import numpy as np
import pytest
from scipy.linalg import null_space

from tests.topology.small_grids import grid_of, network, random_links, write_system
from topology.channels import channels_by_bus, measurement_matrix
from topology.loading import BUNDLED, load_system
from topology.observability import observable_buses, require_observable
from user_files.errors import InputError


@pytest.mark.parametrize("seed", range(4))
def test_the_structure_agrees_with_the_null_space(seed):
    random = np.random.default_rng(seed)
    for _ in range(40):
        case = network(random_links(random, 12, 4))
        case["branch"][:, 2:4] = random.uniform(0.5, 2, (len(case["branch"]), 2))
        case["branch"][:, 10] = random.random(len(case["branch"])) > 0.1
        grid = grid_of(case)
        channels = [c for group in channels_by_bus(grid).values() for c in group if random.random() < 0.2]
        balanced = np.flatnonzero(random.random(12) < 0.35)
        rows = np.r_[measurement_matrix(grid, channels).toarray(), grid.bus_admittance().toarray()[balanced]]
        expected = np.abs(null_space(rows, rcond=1e-10)).sum(axis=1) < 1e-8
        assert observable_buses(grid, channels, zero_injection=balanced).tolist() == expected.tolist()


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_areas_observe_themselves(name):
    system = load_system(name)
    for area in (*system.areas, system.whole):
        require_observable(system, area, locally=True)
        assert np.linalg.matrix_rank(area.h.toarray()[:, : area.own_count]) == area.own_count


def test_a_neighbours_pmu_counts_only_with_help(tmp_path):
    line = network([(1, 2), (2, 3), (3, 4), (4, 5)])
    system = load_system(write_system(tmp_path, {"W": [1, 2, 3], "E": [4, 5]}, [1, 4], case=line))
    require_observable(system, system.area("W"), locally=False)
    with pytest.raises(InputError, match=r"area W is not observable from its own PMUs.* bus 3\."):
        require_observable(system, system.area("W"), locally=True)


def test_a_zero_injection_counts_only_when_asked(tmp_path):
    system = load_system(write_system(tmp_path, {"A": range(1, 15)}, [2, 6, 9], "zero_injection = [7]"))
    require_observable(system, system.whole, locally=False)
    with pytest.raises(InputError, match=r"the grid is not observable.* bus 8\."):
        require_observable(system, system.whole, locally=False, zero_injection=False)


def test_an_open_branchs_current_measures_nothing(tmp_path):
    case = network([(1, 2), (2, 3), (1, 3)])
    case["branch"][2, 10] = 0
    pmu = 'bus = 1\nchannels = ["V1", "I1-2", "I1-3"]'
    system = load_system(write_system(tmp_path, {"A": [1, 2, 3]}, [pmu], case=case))
    with pytest.raises(InputError, match=r"bus 3\."):
        require_observable(system, system.whole, locally=False)


def test_a_bundle_is_refused_only_for_what_it_can_know(tmp_path):
    line = network([(1, 2), (2, 3), (3, 4), (4, 5)])
    areas = {"W": [1, 2, 3, 4], "E": [5]}
    system = load_system(write_system(tmp_path, areas, [2], 'bundle = "W"', line))
    require_observable(system, system.area("W"), locally=False)
    system = load_system(write_system(tmp_path, areas, [3], 'bundle = "W"', line))
    with pytest.raises(InputError, match=r"bus 1\."):
        require_observable(system, system.area("W"), locally=False)
