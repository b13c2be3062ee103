from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from pmu_stream.simulation import simulate
from pmu_stream.synthetic.scenarios import SCENARIOS
from tests.pmu_stream.recordings.written import START, bundled
from topology.loading import system_from_spec
from user_files.errors import InputError

SYSTEM = bundled("ieee14")
NAMES = [channel.name for channel in SYSTEM.channels]


def start(scenario, system=SYSTEM, seed=0, noise=None):
    return simulate(system, scenario, seed=seed, start=START, noise=noise)


def take(simulator, frames):
    """Phasors, frequencies and true voltages, one row a frame."""
    made = [(sample.phasors, sample.hertz, truth) for sample, truth in islice(simulator, frames)]
    return [np.array(column) for column in zip(*made, strict=True)]


def pypower_voltages(scale=1.0, opened=None):
    case = case14()
    case["bus"][:, 2:4] *= scale
    case["gen"][:, 1] *= scale
    if opened is not None:
        case["branch"][opened, 10] = 0
    bus = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))


def test_the_truth_before_and_after_a_step_is_a_power_flow():
    truth = take(start("step"), 61)[2]
    np.testing.assert_allclose(truth[59], pypower_voltages(), atol=1e-6)
    np.testing.assert_allclose(truth[60], pypower_voltages(1.08), atol=1e-6)


def test_the_reference_bus_is_turned_to_angle_zero():
    system = bundled("ieee118")
    _, truth = next(start("constant", system))
    assert np.angle(truth[system.grid.position[69]]) == pytest.approx(0, abs=1e-12)


def test_a_swing_stays_close_to_a_power_flow():
    truth = take(start("swing"), 75)[2]
    assert np.abs(truth - truth[0]).max() > 0.002
    np.testing.assert_allclose(np.abs(truth[:, [0, 1, 2]]) - [1.06, 1.045, 1.01], 0, atol=1e-4)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_zero_injections_hold_and_frequency_is_the_turning_of_the_angle(scenario):
    spec = SYSTEM.spec.model_copy(update={"zero_injection": [7]})
    system = system_from_spec(spec, SYSTEM.grid, SYSTEM.path)
    _, hertz, truth = take(start(scenario, system), 90)
    assert np.abs(system.grid.bus_admittance() @ truth.T)[6].max() < 1e-6
    angles = np.unwrap(np.angle(truth[:, [pmu.bus - 1 for pmu in system.pmus]]), axis=0)
    assert np.std(hertz[1:] - 60 - np.diff(angles, axis=0) * 30 / (2 * np.pi)) == pytest.approx(
        1e-3, rel=0.15
    )


def test_off_nominal_frequency():
    assert take(start("off-nominal"), 30)[1].mean() == pytest.approx(59.96, abs=5e-4)


def test_the_walk_has_the_papers_covariance():
    moves = np.diff(take(start("walk"), 1000)[2], axis=0).view(float)
    np.testing.assert_allclose(np.cov(moves.T), 1e-6 * np.eye(28), atol=2e-7)


@pytest.mark.parametrize(
    ("noise", "voltage_variance", "current_variance"),
    [("gaussian", 1, 1), ("heavy", 0.97 + 0.03 * 100, 0.97 + 0.03 * 100 / 3)],
)
def test_noise(noise, voltage_variance, current_variance):
    phasors, _, truth = take(start("constant", noise=noise), 3000)
    error = phasors - truth @ SYSTEM.h.T
    is_voltage = np.char.startswith(NAMES, "V")
    assert np.var(error[:, is_voltage] / 0.005) / 2 == pytest.approx(voltage_variance, rel=0.1)
    assert np.var(error[:, ~is_voltage] / 0.01) / 2 == pytest.approx(current_variance, rel=0.05)


def test_the_seed_decides_everything_and_the_noise_leaves_the_truth_alone():
    first, again, heavy = (take(start("walk", noise=noise), 5) for noise in (None, None, "heavy"))
    np.testing.assert_array_equal(first[0], again[0])
    np.testing.assert_array_equal(first[2], heavy[2])
    assert not np.allclose(first[0], take(start("walk", seed=1), 5)[0])


def test_a_corrupted_channel_reads_high_until_restored():
    simulator, untouched = start("constant"), start("constant")
    simulator.corrupt("V4")
    assert simulator.corrupted == ("V4",)
    [excess] = take(simulator, 1)[0] - take(untouched, 1)[0]
    assert np.flatnonzero(excess).tolist() == [NAMES.index("V4")]
    assert np.abs(excess).max() == pytest.approx(0.4, rel=0.03)
    simulator.restore("V4")
    np.testing.assert_array_equal(take(simulator, 1)[0], take(untouched, 1)[0])


def test_a_line_tripped_from_another_thread_carries_nothing_until_reclosed():
    simulator = start("constant")
    before, after = pypower_voltages(), pypower_voltages(opened=3)
    with ThreadPoolExecutor(1) as other:
        tripping = other.submit(simulator.trip, "4-2")
        while not tripping.done():
            _, truth = next(simulator)
            assert min(np.abs(truth - state).max() for state in (before, after)) < 1e-6
        tripping.result()
    sample, truth = next(simulator)
    assert simulator.tripped == ("2-4",)
    np.testing.assert_allclose(truth, after, atol=1e-6)
    assert np.abs(sample.phasors[[NAMES.index("I2-4"), NAMES.index("I4-2")]]).max() < 0.05
    assert not sample.breakers
    simulator.reclose("2-4")
    np.testing.assert_allclose(next(simulator)[1], before, atol=1e-6)


def test_a_disturbance_that_cannot_be_made_changes_nothing():
    grid = SYSTEM.grid
    stressed = replace(SYSTEM, grid=replace(grid, buses=replace(grid.buses, load=2 * grid.buses.load)))
    simulator = start("constant", stressed)
    _, before = next(simulator)
    for line, cause in [("7-8", "split the grid"), ("1-2", "no power flow"), ("1-9", "no such branch")]:
        with pytest.raises(InputError, match=cause):
            simulator.trip(line)
    with pytest.raises(InputError, match="no PMU measures it"):
        simulator.corrupt("V1")
    assert simulator.tripped == simulator.corrupted == ()
    np.testing.assert_array_equal(next(simulator)[1], before)
