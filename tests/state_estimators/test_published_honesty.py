"""Every published method with missing data, a model that does not fit, bad options and restarts."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from state_estimators.methods import METHODS
from state_estimators.protocol import Frame, ModelError, Options, Quality
from tests.state_estimators.lockstep import Lockstep, amse, channel, recording, system_named

PUBLISHED = [name for name in METHODS if name not in ("fused", "hybrid")]
every_method = pytest.mark.parametrize("method", PUBLISHED)
SYSTEM = system_named("ieee14")


def passes_wrongly(run, truth):
    """An area with one PMU cannot tell an error of less than a few deviations of its voltage channel."""
    return (run.quality == Quality.OK) & (np.abs(run.voltage - truth) > 6 * 0.005)


@every_method
def test_clean_data_is_ok_from_the_first_frame_with_honest_deviations(method):
    phasors, truth = recording(frames=60)
    run = Lockstep("ieee14", method).run(phasors)
    assert (run.quality == Quality.OK).all()
    assert 0.5 < np.sqrt(np.mean((np.abs(run.voltage - truth) / run.deviation) ** 2) / 2) < 1.25


@every_method
def test_a_silent_pmu_leaves_its_buses_unobservable_with_growing_deviations(method):
    phasors, truth = recording(frames=45)
    phasors[10:30, [c.bus == 2 for c in SYSTEM.channels]] = np.nan
    run = Lockstep("ieee14", method).run(phasors)
    assert (run.quality[10:30, 0] == Quality.UNOBSERVABLE).all()
    assert (np.diff(run.deviation[9:30, 0]) > 0).all()
    assert (run.quality[10:30, 4] != Quality.OK).all()  # bus 5, at the end of one of its lines
    assert (run.quality[10:30, 11] == Quality.OK).all()  # bus 12, far away
    assert np.abs(run.voltage - truth).max() < 0.02
    assert (run.quality[32:] == Quality.OK).all()
    assert run.deviation[-1].max() < 0.005


@every_method
def test_any_pattern_of_gaps_gives_finite_and_honest_estimates(method):
    phasors, truth = recording(frames=40)
    rng = np.random.default_rng(1)
    phasors[rng.random(phasors.shape) < rng.choice([0.1, 0.5, 0.9, 1], (40, 1))] = np.nan
    phasors[:2], phasors[5, 3], phasors[6, 4] = np.nan, np.inf, 1e200
    run = Lockstep("ieee14", method).run(phasors)
    assert (run.quality[:2] == Quality.UNOBSERVABLE).all()
    assert (np.abs(run.voltage - truth) < 7 * run.deviation).all()


@every_method
def test_the_current_of_an_open_branch_is_not_missed(method):
    rig = Lockstep("ieee14", method)
    area = next(area for area in rig.areas if 7 in area.buses)
    model, phasors = rig.models[area.name], recording(frames=1)[0][0, area.channel_rows]
    closed = np.array([name != "4-7" for name in model.branch_names])
    phasors[[name in ("I4-7", "I7-4") for name in model.channel_names]] = np.nan
    grades = []
    for status in (closed, model.branch_in_service):
        rig.restart(area.name)
        rig.estimators[area.name].update(Frame(phasors, np.zeros(len(area.pmus)), status))
        grades.append(rig.estimators[area.name].estimate({}).quality)
    eight, seven = (list(area.buses).index(bus) for bus in (8, 7))
    assert grades[1][seven] == Quality.DEGRADED
    assert grades[0][eight] == Quality.OK
    if not rig.method.distributed:
        assert (grades[0] == Quality.OK).all()


@every_method
@pytest.mark.parametrize("trouble", ["off-nominal", "step", "gross voltage"])
def test_a_wrong_value_does_not_pass_as_ok(method, trouble):
    phasors, truth = recording(scenario="off-nominal" if trouble == "off-nominal" else "constant")
    if trouble == "step":
        turned = truth[20:] * np.exp(-0.15j * np.linspace(0, 1, 14))
        phasors[20:] += (SYSTEM.h @ (turned - truth[20:]).T).T
        truth[20:] = turned
    elif trouble == "gross voltage":
        phasors[20:, channel(SYSTEM, "V4")] *= 1.6
    assert not passes_wrongly(Lockstep("ieee14", method).run(phasors), truth).any()


@pytest.mark.parametrize("method", [name for name in PUBLISHED if METHODS[name].takes_bounds])
def test_a_bound_that_cuts_off_the_truth_holds_and_shows(method):
    phasors, truth = recording(frames=12)
    run = Lockstep("ieee14", method, bounds=(0.9, 1.2, -0.22, 0.01)).run(phasors)
    assert run.voltage.imag.min() == -0.22
    assert np.abs(run.voltage - truth).max() > 0.04
    assert not passes_wrongly(run, truth)[1:].any()


@every_method
def test_a_restored_estimator_goes_on_as_if_never_stopped(method):
    phasors, _ = recording(scenario="walk", noise="heavy", frames=16)
    phasors[6:11, [c.bus == 2 for c in SYSTEM.channels]] = np.nan
    first, second = Lockstep("ieee14", method), Lockstep("ieee14", method)
    first.run(phasors[:8])
    for name, estimator in first.estimators.items():
        second.estimators[name].restore(estimator.snapshot())
    expected, resumed = first.run(phasors[8:]), second.run(phasors[8:])
    assert np.abs(resumed.voltage - expected.voltage).max() < 1e-12
    assert resumed.deviation == pytest.approx(expected.deviation)


@pytest.mark.parametrize("method", ["wls", "mhe", "pmhe"])
def test_memory_that_does_not_fit_is_refused_and_changes_nothing(method):
    phasors, truth = recording(frames=10)
    rig, other = Lockstep("ieee14", method, window=3), Lockstep("ieee14", method, window=4)
    rig.run(phasors[:5]), other.run(phasors[:5])
    name, estimator = next(iter(rig.estimators.items()))
    good = estimator.snapshot()
    spoiled = [other.estimators[name].snapshot(), {}]
    for key, array in good.items():
        if not key.startswith(("vectors", "matrices")):
            spoiled += [good | {key: array[..., :-1]}, good | {key: array * np.nan}]
    if "arrival_covariance" in good:
        spoiled.append(good | {"arrival_covariance": -good["arrival_covariance"]})
    for arrays in spoiled:
        with pytest.raises(ModelError):
            estimator.restore(arrays)
    assert amse(rig.run(phasors[5:]).voltage, truth[5:]) < 3e-3


@pytest.mark.parametrize("method", ["wls", "rmhe", "mpmhe"])
@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"window": 0}, "window"),
        ({"window": 10**9}, "window"),
        ({"window": 2.5}, "window"),
        ({"process_noise": 0}, "process noise"),
        ({"process_noise": math.nan}, "process noise"),
        ({"initial_covariance": math.inf}, "initial covariance"),
        ({"voltage_thresholds": (3, 2, 1)}, "voltage thresholds"),
        ({"current_thresholds": (3, 4, math.inf)}, "current thresholds"),
        ({"residual_threshold": math.nan}, "residual threshold"),
        ({"bounds": (1.1, 0.9, -1, 1)}, "bounds"),
    ],
)
def test_bad_options_are_refused(method, options, word):
    with pytest.raises(ModelError, match=word):
        Lockstep("ieee14", method, **options)


@pytest.mark.parametrize("method", ["mhe", "mmhe", "rmhe", "pmhe", "mpmhe"])
@pytest.mark.parametrize("process_noise", [1e-12, 1e6])
@pytest.mark.parametrize("initial_covariance", [1e-12, 1e6])
def test_the_extremes_of_the_options_stay_finite(method, process_noise, initial_covariance):
    phasors, _ = recording("ieee14-minimal", frames=10)
    phasors[:4, :6] = phasors[6] = np.nan
    rig = Lockstep(
        "ieee14-minimal", method, process_noise=process_noise, initial_covariance=initial_covariance
    )
    run = rig.run(phasors)
    assert np.abs(run.voltage).max() < 2
    assert (run.deviation > 0).all()


def test_a_partitioned_method_refuses_to_forget_everything():
    with pytest.raises(ModelError, match="infinite"):
        Lockstep("ieee14", "pmhe", process_noise=math.inf)


@pytest.mark.parametrize("method", ["mhe", "mmhe", "rmhe", "pmhe", "mpmhe", "fused"])
def test_a_dense_method_refuses_a_grid_too_large_for_it(method):
    model, buses = Lockstep("ieee14", "wls").models["all"], 50_000
    huge = replace(model, buses=np.arange(buses), own_count=buses, h=sp.eye_array(buses, format="csr"))
    with pytest.raises(ModelError, match=r"limit of [23]000 .* hybrid"):
        METHODS[method].build(huge, Options())
