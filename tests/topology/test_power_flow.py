from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case30, case57, case118, case300, ppoption, runpf

from tests.topology.small_grids import grid_of, network
from topology.power_flow import solve_power_flow
from user_files.errors import InputError


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [case30, case57, case118, case300])
def test_equals_pypower(make):
    case = make()
    case["branch"][5, 9] = 4
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    expected = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    np.testing.assert_allclose(solve_power_flow(grid_of(case)), expected, atol=1e-7)


def test_each_island_has_its_own_reference():
    case = network([(1, 2), (3, 4)], generators=[1, 4])
    case["bus"][:, 1], case["bus"][:, 2], case["bus"][3, 8] = [3, 1, 1, 2], [0, 50, 50, 0], 20
    voltage = solve_power_flow(grid_of(case))
    turn = np.exp(1j * np.radians(20))
    np.testing.assert_allclose(voltage[[3, 2]], voltage[:2] * turn)
    assert voltage[1] * np.conj((voltage[0] - voltage[1]) / (0.01 + 0.1j)) == pytest.approx(0.5)


@pytest.mark.parametrize("far_kind", [1, 2])
def test_an_unsolved_case_with_a_large_phase_shift(far_kind):
    case = network([(1, 2), (2, 3)], generators=[1, 2])
    case["bus"][:2, 1] = 3, far_kind
    case["bus"][2, 2] = 30
    plain = solve_power_flow(grid_of(case))
    case["branch"][0, 9] = 150
    np.testing.assert_allclose(solve_power_flow(grid_of(case))[1:], plain[1:] * np.exp(-1j * np.radians(150)))


def test_no_solution_is_said():
    grid = grid_of(case57())
    with pytest.raises(InputError, match=r"no solution.* at bus \d+"):
        solve_power_flow(replace(grid, buses=replace(grid.buses, load=10 * grid.buses.load)))
