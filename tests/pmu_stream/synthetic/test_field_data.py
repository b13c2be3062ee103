from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from pmu_stream.simulation import Fault, simulate, simulate_field
from pmu_stream.synthetic.field.faults import parse_fault
from pmu_stream.synthetic.field.scada import ScadaScanner
from pmu_stream.synthetic.field.thinning import thinned
from tests.pmu_stream.recordings.written import START, bundled
from topology.loading import system_from_spec
from topology.system_file.spec import NoiseSpec, UncertaintySpec
from user_files.errors import InputError

SMALL, LARGE = bundled("ieee14"), bundled("ieee118-field")
NAMES = [channel.name for channel in SMALL.channels]
PMU_BUSES = [pmu.bus for pmu in SMALL.pmus]


def start(*faults, system=SMALL, scenario="field", seed=1, **more):
    return simulate_field(system, scenario, seed=seed, start=START, faults=map(parse_fault, faults), **more)


def take(simulator, frames):
    made = [(sample.phasors, sample.hertz, truth) for sample, truth in islice(simulator, frames)]
    return [np.array(column) for column in zip(*made, strict=True)]


def changed(system, **keys):
    return system_from_spec(system.spec.model_copy(update=keys), system.grid, system.path)


@pytest.mark.parametrize("fault", [None, "trip:2-4@0.5", "tap:7-4=0.05@0.5"])
def test_the_truth_is_pypowers_flow_on_the_planted_lines_and_channels_read_it_through_their_gains(fault):
    simulator = start(*filter(None, [fault]), scenario="field-day")
    sample, voltage = list(islice(simulator, 90))[-1]
    case, true = case14(), simulator.true
    case["branch"][:, 2:5] *= 1 + simulator.errors.branch_error
    case["branch"][3, 10] = fault != "trip:2-4@0.5"
    case["branch"][7, 8] *= 1.05 if fault == "tap:7-4=0.05@0.5" else 1
    generators = case["gen"][:, 0].astype(int) - 1
    case["bus"][:, 2:4] = 100 * true.loads()[:, None].view(float)
    case["gen"][:, 1] = 100 * (true.injections() + true.loads()).real[generators]
    case["gen"][:, 5] = np.abs(voltage[generators])
    case["bus"][0, 8] = np.angle(voltage[0], deg=True)
    solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    bus, flows = solved["bus"], solved["branch"][:, 13:17].copy().view(complex) / 100
    np.testing.assert_allclose(voltage, bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), atol=1e-7)
    np.testing.assert_allclose(true.flows(), flows, atol=1e-6)
    for row, channel in enumerate(SMALL.channels):
        exact = voltage[channel.bus - 1]
        if not channel.is_voltage:
            exact = (flows[SMALL.grid.branch_end[channel.branch_end]] / exact).conj()
        error = sample.phasors[row] - simulator.errors.gain[row] * exact
        assert abs(error) < 5 * simulator.errors.white_noise[row].max()


def test_fixed_errors_have_the_declared_deviations():
    system = changed(LARGE, uncertainty=UncertaintySpec(current_transformer=0.01, reactance=0.04))
    errors = start(system=system).errors
    is_voltage = np.array([channel.is_voltage for channel in system.channels])
    parts = np.log(errors.gain)[:, None].view(float)
    assert parts[is_voltage].std() == pytest.approx(0.002, rel=0.2)
    assert parts[~is_voltage].std() == pytest.approx(0.01, rel=0.15)
    np.testing.assert_allclose(errors.branch_error.std(axis=0), [0.05, 0.04, 0.03], rtol=0.15)


def test_white_noise_is_that_of_real_channels_unless_the_file_gives_it():
    simulator = start(system=changed(SMALL, noise=NoiseSpec(current=0.02)))
    errors = []
    for sample, _ in islice(simulator, 300):
        clean = simulator.errors.gain * simulator.true_phasors()
        errors.append((sample.phasors - clean) * np.exp(-1j * np.angle(clean)))
    measured = np.array(errors).view(float).std(axis=0).reshape(-1, 2)
    np.testing.assert_allclose(measured, simulator.errors.white_noise, rtol=0.2)
    is_voltage = np.char.startswith(NAMES, "V")
    assert (simulator.errors.white_noise[~is_voltage] == 0.02).all()
    assert simulator.errors.white_noise[is_voltage].min() >= 1e-5
    assert simulator.errors.white_noise[is_voltage].max() <= np.radians(0.004)


def test_the_state_moves_by_more_than_the_noise_and_idle_buses_inject_nothing():
    simulator = start(system=LARGE, scenario="field-day")
    _, hertz, truth = take(simulator, 200)
    assert np.median(np.abs(np.diff(truth, axis=0))) > 3e-4
    assert 0.002 < np.abs(hertz.mean(axis=1) - 60).max() < 0.1
    idle = np.isin(LARGE.buses, LARGE.spec.zero_injection)
    assert np.abs(simulator.true.injections()[idle]).max() < 1e-11
    loaded = LARGE.grid.buses.load.real > 0
    shares = simulator.true.loads().real[loaded] / LARGE.grid.buses.load.real[loaded]
    assert shares.std() == pytest.approx(0.2, rel=0.25)


def test_seeds():
    first, again = take(start(), 3), take(simulate(SMALL, "field", seed=1, start=START), 3)
    np.testing.assert_array_equal(first[0], again[0])
    np.testing.assert_array_equal(first[2], take(start(system=thinned(SMALL, 2), noise="heavy"), 3)[2])
    another_day = start(seed=2, error_seed=1)
    np.testing.assert_array_equal(another_day.errors.gain, start().errors.gain)
    assert np.abs(take(another_day, 3)[2] - first[2]).max() > 0.01


@pytest.mark.parametrize(
    ("fault", "channels", "factor"),
    [
        ("miswire:I2-1", ["I2-1"], -1),
        ("miswire:V4=1.732", ["V4"], 1.732),
        ("clock:7=-30", ["V7", "I7-4", "I7-8", "I7-9"], np.exp(-1j * np.pi / 6)),
        ("silence:7", ["V7", "I7-4", "I7-8", "I7-9"], np.nan),
    ],
)
def test_a_fault_of_the_instruments_lasts_its_span_and_touches_nothing_else(fault, channels, factor):
    faulty, healthy = take(start(f"{fault}@0.1-0.2"), 9)[0], take(start(), 9)[0]
    healthy[3:6, np.isin(NAMES, channels)] *= factor
    np.testing.assert_allclose(faulty, healthy, atol=0.02)


def test_a_dead_bus_takes_what_hangs_on_it_and_comes_back():
    simulator, healthy = start(), start()
    simulator.begin(Fault("dead", "7"))
    phasors, hertz, truth = take(simulator, 2)
    assert SMALL.buses[truth[1] == 0].tolist() == [7, 8]
    assert np.abs(phasors[:, np.isin(NAMES, ["V7", "I7-4", "I4-7"])]).max() < 0.02
    assert np.isnan(hertz[1]).tolist() == [bus == 7 for bus in PMU_BUSES]
    simulator.end(Fault("dead", "7"))
    assert simulator.faults == ()
    np.testing.assert_allclose(next(simulator)[1], take(healthy, 3)[2][2], atol=1e-3)


def test_an_island_runs_at_its_own_frequency_until_it_rejoins():
    hertz = take(start("island:A6@0.5-1.5", "trip:3-5@1", system=LARGE), 60)[1]
    inside = np.isin([pmu.bus for pmu in LARGE.pmus], LARGE.area("A6").buses)
    apart = hertz[:, inside].mean(axis=1) - hertz[:, ~inside].mean(axis=1)
    np.testing.assert_allclose(np.abs(apart[np.r_[16:30, 31:45]]), 0.15, atol=0.02)
    np.testing.assert_allclose(apart[np.r_[:15, 46:60]], 0, atol=0.02)


def test_a_stressed_grid_gets_milder_loads_and_refuses_a_trip_that_it_cannot_bear():
    grid = SMALL.grid
    stressed = replace(SMALL, grid=replace(grid, buses=replace(grid.buses, load=3.8 * grid.buses.load)))
    simulator = start(system=stressed, scenario="field-day", seed=3)
    with pytest.raises(InputError, match="no power flow"):
        simulator.trip("1-2")
    assert np.abs(take(simulator, 300)[2]).min() > 0.7
    assert simulator.true.reach < 1
    assert simulator.tripped == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trip", "cannot be read"),
        ("clock:2=five", "cannot be read"),
        ("clock:2=nan", "out of range"),
        ("trap:1-2", "Did you mean"),
        ("trip:1-2=3", "has no size"),
        ("trip:1-2@5-2", "does not end after"),
        ("tap:1-2", "no such transformer"),
        ("clock:1", "no such PMU"),
    ],
)
def test_a_fault_that_cannot_be_is_refused_at_the_start(text, cause):
    with pytest.raises(InputError, match=cause):
        start(text)


def test_scada_scans_every_substation_every_few_seconds_within_its_sigma():
    simulator = start(system=LARGE)
    scanner, times, scores = ScadaScanner(simulator, seed=1), [], []
    for sample, voltage in islice(simulator, 300):
        flows, injections = simulator.true.flows(), simulator.true.injections()
        for time, kind, element, value, sigma in scanner.arrived(sample.time):
            power = flows[LARGE.grid.branch_end[element]] if "-" in element else injections[int(element) - 1]
            true = (
                abs(voltage[int(element) - 1]) if kind == "vm" else {"p": power.real, "q": power.imag}[kind]
            )
            scores.append((value - true) / sigma)
            times += [time] * ((kind, element) == ("q", "54-49#2"))
    assert np.std(scores) == pytest.approx(1, rel=0.15)
    assert 2 <= np.diff(times)[-1] <= 4.01


def test_thinning_keeps_a_pmu_in_every_area_and_then_the_highest_voltage():
    system = thinned(LARGE, 10)
    assert len(system.pmus) == 10
    assert all(area.pmus for area in system.areas)
    assert sum(LARGE.grid.buses.base_kv[pmu.bus - 1] == 345 for pmu in system.pmus) >= 6
