"""`fused` against a centralized WLS that is told which channels are faulty."""

import numpy as np
import pytest

from rigs.fused_trials import SCENARIOS, WARM_UP, errors, fused, trial, wls


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_it_beats_wls_and_knows_its_error(scenario):
    made = trial("ieee14", scenario, frames=150, heavy=True)
    run, plain = fused(made), errors(wls(made), made.truth)[WARM_UP:]
    assert run.errors[WARM_UP:].mean() < 0.7 * plain.mean()
    assert run.errors[WARM_UP:].max() < plain.max()
    assert run.coverage > (0.6 if scenario == "instrument errors" else 0.85)


def test_on_a_still_grid_it_nears_the_mean_of_all_frames():
    made = trial("ieee118", frames=100)
    best = wls(made).cumsum(axis=0) / np.arange(1, 101)[:, None]
    assert fused(made).errors[50:].mean() < 1.4 * errors(best, made.truth)[50:].mean()


def test_on_a_random_walk_it_nears_the_kalman_filter_that_knows_the_model():
    made = trial("ieee118", "random walk", frames=100)
    sigma = made.system.sigma(made.system.channels)
    h = made.system.h.toarray() / sigma[:, None]
    # With Q = q I the filter is diagonal in the eigenvectors of HᴴH.
    left, strength, right = np.linalg.svd(h, full_matrices=False)
    level, variance, kalman = 0, 1e12, []
    for measured in made.phasors / sigma @ left.conj():
        variance = 1 / (1 / (variance + 1e-6 * strength**2) + 1)
        level = level + variance * (measured - level)
        kalman.append(level / strength @ right.conj())
    assert fused(made).errors[WARM_UP:].mean() < 1.15 * errors(kalman, made.truth)[WARM_UP:].mean()


def test_the_first_frames_do_not_take_luck_for_low_noise():
    assert max(fused(trial("ieee14", frames=5, seed=seed)).sigmas.max() for seed in range(30)) < 5


def test_a_first_frame_without_noise_gives_the_truth():
    made = trial("ieee118-minimal", frames=2)
    made.turn(10.0)
    made.noise = 0
    assert fused(made.record()).errors[0] < 2e-5


@pytest.mark.parametrize("scenario", ["swing", "trip and reclosing", "dropouts"])
def test_rounding_the_readings_to_float32_changes_nothing_that_matters(scenario):
    made = trial("ieee14", scenario, frames=120, heavy=True)
    exact = fused(made)
    made.phasors = made.phasors.astype(np.complex64).astype(complex)
    made.frequency = made.frequency.astype(np.float32).astype(float)
    assert np.abs(fused(made).voltage - exact.voltage).max() < 1e-5
