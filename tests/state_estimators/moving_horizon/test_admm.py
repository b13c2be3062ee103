import numpy as np
import pytest

from state_estimators.moving_horizon.admm import BoxSolver, Curvature
from tests.state_estimators.lockstep import parts, real_model, recording, system_named
from tests.state_estimators.osqp_box import osqp_minimum


def grid_problems(name, frames):
    """A real gain matrix, noisy minima, and a box that cuts off a good part of the buses."""
    h, sigma = real_model(system_named(name))
    phasors, truth = recording(name, frames=frames)
    hessian = h.T / sigma**2 @ h
    minima = np.linalg.solve(hessian, h.T / sigma**2 @ parts(phasors).T).T
    low, high = np.quantile([truth[0].real, truth[0].imag], [0.15, 0.85], axis=1).repeat(truth.shape[1], 1)
    return hessian, minima, low, high


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_equals_osqp_with_active_bounds(name):
    hessian, minima, low, high = grid_problems(name, 4)
    solver, curvature = BoxSolver(low, high), Curvature(hessian)
    for free_minimum in minima:
        ours = solver.solve(curvature, free_minimum)
        assert np.abs(ours - osqp_minimum(hessian, free_minimum, low, high)).max() < 1e-8
        assert np.abs(ours - np.clip(free_minimum, low, high)).max() > 1e-3
        assert (low <= ours).all()
        assert (ours <= high).all()


def test_the_rounds_alone_reach_the_minimum():
    hessian, minima, low, high = grid_problems("ieee14", 3)
    solver, curvature = BoxSolver(low, high, polish_steps=0), Curvature(hessian)
    for free_minimum in minima:
        ours = solver.solve(curvature, free_minimum)
        assert solver.rounds > 0
        assert np.abs(ours - osqp_minimum(hessian, free_minimum, low, high)).max() < 1e-8


@pytest.mark.parametrize("polish_steps", [1, 12])
@pytest.mark.parametrize("seed", range(10))
def test_random_problems_meet_the_optimality_conditions(seed, polish_steps):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(14, 12)) * 10 ** rng.uniform(0, 2, 12)
    hessian, free_minimum = root.T @ root, 2 * rng.normal(size=12)
    low, high = np.where(rng.random(12) < 0.2, -np.inf, -1), np.ones(12)
    x = BoxSolver(low, high, polish_steps).solve(Curvature(hessian), free_minimum)
    descent = hessian @ (free_minimum - x) / hessian.diagonal()
    assert np.abs(np.clip(x + descent, low, high) - x).max() < 1e-8


def test_a_minimum_inside_the_box_costs_no_factorisation():
    free_minimum = np.array([0.5, -0.5])
    solver = BoxSolver(-np.ones(2), np.ones(2))
    assert solver.solve(Curvature(np.full((2, 2), np.nan)), free_minimum) is free_minimum
