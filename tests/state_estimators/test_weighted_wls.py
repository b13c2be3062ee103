from dataclasses import replace

import numpy as np

from area_agent.model import area_model
from pmu_stream.simulation import simulate_field
from state_estimators.static.weighted_wls import WeightedWls
from topology.channels import measurement_matrix
from topology.loading import load_system, system_from_spec


def test_it_is_generalised_least_squares_with_the_covariance_of_the_fixed_errors():
    system = load_system("ieee14")
    system = system_from_spec(
        system.spec.model_copy(update={"zero_injection": [7]}), system.grid, system.path
    )
    simulator = simulate_field(system, seed=0, start=0)
    sample, truth = next(simulator)
    white = simulator.errors.white_noise.max(axis=1)
    wls = WeightedWls(area_model(system, system.whole), white)
    *_, found = (wls.solve(sample.phasors) for _ in range(3))  # until it is linearised at its own result

    def real_rows(branch_error):
        grid = replace(simulator.errors, branch_error=branch_error).true_grid(system.grid)
        h = np.vstack(
            [measurement_matrix(grid, system.channels).toarray(), grid.bus_admittance().toarray()[6]]
        )
        return np.block([[h.real, -h.imag], [h.imag, h.real]])

    h, state = real_rows(np.zeros((20, 3))), np.r_[found.real, found.imag]
    nudges = 1e-4 * np.eye(60).reshape(60, 20, 3) * [0.05, 0.02, 0.03]
    effects = np.array([(real_rows(nudge) - h) @ state / 1e-4 for nudge in nudges])
    sigma = np.r_[np.hypot(white, system.transformer_share(system.channels) * np.abs(sample.phasors)), 1e-4]
    weighted = h.T @ np.linalg.inv(np.diag(np.tile(sigma, 2) ** 2) + effects.T @ effects)
    expected = np.linalg.solve(weighted @ h, weighted @ np.r_[sample.phasors.real, 0, sample.phasors.imag, 0])
    np.testing.assert_allclose(state, expected, atol=1e-7)
    assert np.abs(found - truth).max() < 0.01
