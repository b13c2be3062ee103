"""What the slow loop learns, against the errors that were planted."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from area_agent.model import area_model
from rigs.field_trials import as_one_area, changed, rms, trial
from rigs.schedules import system_named
from state_estimators.methods import METHODS
from state_estimators.protocol import ModelError, Options, Quality
from state_estimators.static.weighted_wls import WeightedWls

FRAMES, LATE = 420, slice(300, None)


@cache
def day(name, *, one_area=False, seed=1):
    system = system_named(name)
    model = as_one_area(system) if one_area else system
    return trial(system, FRAMES, scenario="field-day", seed=seed, model=model)


def learnt(run):
    """For the gains and for the branches: what was found, its deviation, and the truth."""
    channel_row = {channel.name: row for row, channel in enumerate(run.system.channels)}
    gains, branches = [], []
    for calibration in run.calibrations().values():
        rows = [channel_row[name] for name in calibration.channels]
        found, true = np.log(calibration.gain).view(float), np.log(run.planted.gain[rows]).view(float)
        gains.append([found, calibration.gain_std.ravel(), true])
        rows = [run.system.grid.branch_end[name][0] for name in calibration.branches]
        columns = calibration.branch_error, calibration.branch_std, run.planted.branch_error[rows]
        branches.append([column[calibration.nameplate != 0] for column in columns])
    return np.hstack(gains), np.hstack(branches)


@pytest.mark.parametrize("one_area", [False, True])
def test_planted_errors_are_recovered_within_their_deviations(one_area):
    for found, std, true in learnt(day("ieee118", one_area=one_area)):
        sigmas = (found - true) / std
        assert 0.7 < np.sqrt(np.mean(sigmas**2)) < 1.3
        assert np.mean(np.abs(sigmas) < 2) > 0.9
        assert np.abs(sigmas).max() < 5
        surest = std <= np.percentile(std, 25)
        assert rms(found - true) < 0.9 * rms(true)
        assert np.corrcoef(found[surest], true[surest])[0, 1] > 0.8


def test_six_areas_reach_the_result_of_one():
    six, one = day("ieee118"), day("ieee118", one_area=True)
    assert six.error(LATE) < 1.2 * one.error(LATE)
    assert rms((six.voltage - one.voltage)[LATE]) < 0.6 * one.error(LATE)


def test_it_beats_least_squares_that_is_weighted_for_the_same_errors():
    run = day("ieee118")
    white_noise = np.sqrt(np.mean(run.planted.white_noise**2, axis=1))
    wls = WeightedWls(area_model(run.system, run.system.whole), white_noise)
    frames = slice(LATE.start, None, 20)
    static = np.array([wls.solve(sample.phasors) for sample in run.samples[frames]])
    assert run.error(frames) < 0.8 * rms(static - run.truth[frames])


def test_healthy_data_raise_no_alarm_and_get_honest_deviations():
    runs = [day("ieee118"), *(day("ieee14", seed=seed) for seed in (1, 2, 3))]
    assert not any(run.events() for run in runs)
    assert all(np.mean(run.quality[30:] == Quality.OK) > 0.995 for run in runs)
    assert 0.6 < np.sqrt(np.mean([np.mean(run.sigmas(LATE) ** 2) for run in runs])) < 1.4


def test_white_noise_is_measured_from_the_stream():
    run = trial(as_one_area(system_named("ieee14")), 150)
    [calibration] = run.calibrations().values()
    ratios = calibration.white_noise / np.sqrt(np.mean(run.planted.white_noise**2, axis=1))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_errors_larger_than_declared_widen_the_deviations():
    system = system_named("ieee118")
    shares = system.spec.uncertainty
    worse = shares.model_copy(update={key: 3 * share for key, share in shares if key != "load"})
    run = trial(changed(system, uncertainty=worse), 120, model=system)
    assert np.sqrt(np.mean(run.sigmas(slice(90, None)) ** 2)) < 2
    assert len(run.named()) <= 2


def another_day(system, calibrations):
    return trial(system, 8, seed=9, error_seed=1, calibrations=calibrations)


def flow_error(run):
    """Of the voltage across each branch, in which the error that all channels share has no part."""
    return rms(np.diff((run.voltage - run.truth)[:, run.system.grid.branches.ends]))


def test_a_calibration_serves_from_the_first_frame_of_another_day():
    system, calibrations = system_named("ieee118"), day("ieee118").calibrations()
    assert flow_error(another_day(system, calibrations)) < 0.7 * flow_error(another_day(system, {}))


def test_another_model_keeps_what_still_applies():
    system = as_one_area(system_named("ieee118"))
    calibrations = day("ieee118", one_area=True).calibrations()
    fewer_laws = changed(system, zero_injection=[5, 9])
    assert flow_error(another_day(fewer_laws, calibrations)) < 0.7 * flow_error(another_day(fewer_laws, {}))


@pytest.mark.parametrize("name", ["errors", "scales", "point_voltage", "point_variance", "told_0"])
@pytest.mark.parametrize("spoil", [lambda array: array * np.nan, lambda array: array[None], None])
def test_a_spoilt_calibration_is_refused(name, spoil):
    run = day("ieee14")
    area = run.system.areas[0]
    sound = run.calibrations()[area.name]
    horizon = {key: array for key, array in sound.horizon.items() if key != name}
    horizon |= {name: spoil(sound.horizon[name])} if spoil else {}
    estimator = METHODS["hybrid"].build(area_model(run.system, area, feeders=True), Options())
    with pytest.raises(ModelError, match="no run could have written"):
        estimator.recall(replace(sound, horizon=horizon))
    estimator.recall(sound)


def test_areas_whose_slow_loops_are_out_of_step_do_not_mislead_each_other():
    """The tap costs one area a point, so for a while the areas take their means over different frames."""
    run = trial("ieee118-field", 230, "tap:30-17@4")
    assert run.named() == {("tap_changed", "30-17")}
    assert run.error(slice(200, None)) < 1.2 * run.error(slice(90, 120))
