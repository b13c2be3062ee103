import numpy as np
import pytest

from gridhorizon.jobs.scada.formulation import formulate
from rigs.scada_peers import grid_of, pypower_case, solved
from scada_stream.table import measurements_from_rows
from state_estimators.scada.objective import LEAST_SQUARES, cost, curvature, pull, width_for


@pytest.fixture(scope="module")
def shifted():
    """IEEE 14, which has taps, with a phase shifter too."""
    case = pypower_case("case14")
    case["branch"][7, 9] = 8.0
    truth, rows = solved(case)
    return grid_of(case), truth, list(rows)


def problem_of(grid, rows):
    return formulate(grid, measurements_from_rows(rows, grid, "pu", print))[0]


def differences(function, problem, state, step=1e-6):
    moves = step * np.eye(len(problem.free))
    return np.array(
        [function(problem.moved(state, m)) - function(problem.moved(state, -m)) for m in moves]
    ).T / (2 * step)


PHASORS = [
    ("va", 4, -10, 0.1),
    ("im", "4-7", 0.3, 0.01),
    ("ia", "4-7", 20, 1),
    ("im", 9, 0.3, 0.01),
    ("ia", 9, 140, 1),
]
STATE = np.r_[np.zeros(14), np.ones(14)] + np.random.default_rng(0).normal(0, 0.1, 28)


def test_the_model_reads_what_pypower_computes(shifted):
    grid, truth, rows = shifted
    residuals = problem_of(grid, rows).residuals(np.r_[np.angle(truth), np.abs(truth)])
    assert np.abs(residuals).max() < 1e-7


def test_the_jacobian_matches_finite_differences(shifted):
    grid, _, rows = shifted
    problem = problem_of(grid, [*rows, *PHASORS, ("im", "7-4", 0.3, 0.01)])
    expected = -differences(problem.residuals, problem, STATE)
    np.testing.assert_allclose(problem.jacobian(STATE).toarray(), expected, rtol=1e-7, atol=1e-5)


def test_the_second_derivatives_match_finite_differences(shifted):
    grid, _, rows = shifted
    problem = problem_of(grid, rows + PHASORS)
    weights = np.random.default_rng(1).standard_normal(len(problem.value))
    expected = differences(lambda state: problem.jacobian(state).T @ weights, problem, STATE)
    np.testing.assert_allclose(problem.hessian(STATE, weights).toarray(), expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("width", [0.5, 2.0, 30.0])
def test_the_objective_is_the_papers(width):
    r, pi = np.linspace(-40, 40, 81), np.pi
    x = pi * r / (2 * width)
    rho = 2 * width / pi * r * np.arctan(x) - 2 * width**2 / pi**2 * np.log(1 + x**2)
    np.testing.assert_allclose(cost(r, width), rho, atol=1e-10)
    np.testing.assert_allclose(
        pull(r, width), (cost(r + 1e-5, width) - cost(r - 1e-5, width)) / 2e-5, atol=1e-6
    )
    np.testing.assert_allclose(curvature(r, width), 4 * width**2 / ((pi * r) ** 2 + 4 * width**2))


def test_infinite_width_is_least_squares():
    r = np.array([-3.0, 0.0, 5.0])
    assert cost(r, LEAST_SQUARES).tolist() == [4.5, 0, 12.5]
    assert curvature(r, LEAST_SQUARES).tolist() == [1, 1, 1]


def test_the_three_rules_for_the_width():
    r = np.arange(-50.0, 51)
    assert width_for(r, 2.0) == 2
    assert width_for(r, "mad") == pytest.approx(1.5 * 25 / 0.7)
    assert width_for(r, "percentile") == pytest.approx(49)
    assert width_for(0 * r, "mad") == width_for(0 * r, "percentile") == 0.5
