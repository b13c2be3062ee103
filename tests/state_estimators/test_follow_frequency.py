"""`--follow-frequency`: on a turning grid, a published method does what it does on a still one."""

import csv

import numpy as np
import pytest

from rigs.commands import gridhorizon
from state_estimators.protocol import ModelError, Quality
from tests.state_estimators.lockstep import Lockstep, amse, channel, recording, system_named

OFFSET_HZ, FRAMES = 0.4, 40
SYSTEM = system_named("ieee14")
HERTZ = SYSTEM.frequency + OFFSET_HZ
TURNS = np.exp(2j * np.pi * OFFSET_HZ / SYSTEM.rate * np.arange(1, FRAMES + 1))[:, None]
BOX = (0.9, 1.15, -0.35, 0.01)


@pytest.mark.parametrize("method", ["mpmhe", "pmhe", "mhe", "mmhe", "rmhe", "lnr"])
def test_it_gives_the_published_result_of_the_still_grid_turned(method):
    phasors, _ = recording(frames=FRAMES, noise="heavy")
    still = Lockstep("ieee14", method).run(phasors)
    turning = Lockstep("ieee14", method, follow_frequency=True).run(phasors * TURNS, hertz=HERTZ)
    assert np.abs(turning.voltage - still.voltage * TURNS).max() < 1e-8
    assert (turning.quality == still.quality).all()


def test_it_equals_the_kalman_filter_whose_transition_turns():
    phasors, _ = recording(frames=FRAMES)
    h, noise = SYSTEM.h.toarray(), np.diag(SYSTEM.sigma(SYSTEM.channels) ** 2)
    state, covariance = np.ones(14, complex), 1e3 * np.eye(14)
    for reading in phasors * TURNS:
        state = TURNS[0] * state
        covariance = np.linalg.inv(np.linalg.inv(covariance) + h.conj().T @ np.linalg.solve(noise, h))
        state = state + covariance @ h.conj().T @ np.linalg.solve(noise, reading - h @ state)
        covariance = covariance + 1e-6 * np.eye(14)
    run = Lockstep("ieee14", "mhe", follow_frequency=True).run(phasors * TURNS, hertz=HERTZ)
    assert np.abs(run.voltage[-1] - state).max() < 1e-7


@pytest.mark.parametrize("hertz", [np.nan, 0.0])
def test_without_a_credible_frequency_it_turns_as_the_voltages_do(hertz):
    phasors, truth = recording(frames=FRAMES)
    run = Lockstep("ieee14", "mpmhe", follow_frequency=True).run(phasors * TURNS, hertz=hertz)
    assert amse(run.voltage[20:], (truth * TURNS)[20:]) < 2.5e-3


def test_an_area_that_restarts_has_another_angle_but_is_understood():
    phasors, truth = recording(frames=FRAMES)
    areas = Lockstep("ieee14", "pmhe", follow_frequency=True)
    areas.run((phasors * TURNS)[:15], hertz=HERTZ)
    areas.restart("A2")
    run = areas.run((phasors * TURNS)[15:], hertz=HERTZ)
    assert amse(run.voltage[10:], (truth * TURNS)[25:]) < 2e-3
    assert not any(estimate.set_aside for frame in run.estimates for estimate in frame.values())


@pytest.mark.parametrize("method", ["mpmhe", "mhe", "rmhe"])
def test_bounds_that_hold_the_grid_at_some_angle_cut_nothing_off(method):
    phasors, truth = recording(frames=FRAMES)
    turns = TURNS * np.exp(2.5j)
    run = Lockstep("ieee14", method, follow_frequency=True, bounds=BOX).run(phasors * turns, hertz=HERTZ)
    assert amse(run.voltage[15:], (truth * turns)[15:]) < 2e-3
    assert (run.quality[15:] == Quality.OK).mean() > 0.95


@pytest.mark.parametrize("method", ["mhe", "rmhe"])
def test_bounds_that_are_too_tight_act_alike_at_every_angle(method):
    phasors, _ = recording(frames=8)
    tight = {"follow_frequency": True, "bounds": (0.9, 1.04, -0.3, 0.3)}
    tight["voltage_thresholds"] = tight["current_thresholds"] = (2.5, 1e3, 2e3)  # Huber's: one minimum
    one, other = (
        Lockstep("ieee14", method, **tight).run(phasors * TURNS[:8] * turn, hertz=HERTZ) for turn in (1, 1j)
    )
    assert np.abs(one.voltage).max() <= abs(1.04 + 0.3j)
    assert np.abs(other.voltage - 1j * one.voltage).max() < 1e-4


def test_bad_data_is_listed_once_a_phasor():
    phasors, _ = recording(frames=12)
    row = channel(SYSTEM, "I4-3")
    phasors[8, row] += 0.5 + 0.5j
    run = Lockstep("ieee14", "rmhe", follow_frequency=True).run(phasors * TURNS[:12], hertz=HERTZ)
    (estimate,) = run.estimates[8].values()
    assert [datum.part for datum in estimate.bad_data if datum.channel == row] == ["both"]


def test_a_restored_estimator_goes_on_exactly_and_refuses_a_memory_that_did_not_turn():
    phasors = recording(frames=FRAMES)[0] * TURNS
    first, second = (Lockstep("ieee14", "mpmhe", follow_frequency=True) for _ in range(2))
    first.run(phasors[:20], hertz=HERTZ)
    for name, estimator in second.estimators.items():
        estimator.restore(first.estimators[name].snapshot())
    one, other = (areas.run(phasors[20:], hertz=HERTZ) for areas in (first, second))
    assert np.abs(one.voltage - other.voltage).max() < 1e-9
    with pytest.raises(ModelError, match="turning"):
        second.estimators["A1"].restore(Lockstep("ieee14", "mpmhe").estimators["A1"].snapshot())


def test_the_flag_keeps_a_simulated_off_nominal_grid_ok(tmp_path):
    gridhorizon("simulate", "ieee14", "--scenario", "off-nominal", "--frames", 60, "-o", tmp_path / "r.csv")

    def share_ok(*flags):
        gridhorizon("estimate", "ieee14", tmp_path / "r.csv", "-m", "mpmhe", *flags, "-o", tmp_path / "e.csv")
        rows = list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
        return np.mean([row["quality"] == "ok" for row in rows])

    assert share_ok() < 0.5
    assert share_ok("--follow-frequency") > 0.95
