"""The grid changes shape: dead buses, open tie lines and islands. And frames that overlap."""

from dataclasses import replace

import numpy as np
import pytest

from rigs.fused_trials import Areas, fused, row_of, trial
from state_estimators.protocol import Quality

DELAYS = [0, 6]  # frames: none, and 200 ms


def found_open(run, frame, area, made):
    names = Areas(made.system).models[area].branch_names
    return {names[branch] for branch in run.estimates[frame][area].found_open}


def with_dead_bus(bus, frames, reported, **options):
    made = trial("ieee14", frames=110, **options)
    (place,) = made.cut_off(frames, [bus], reported)
    made.truth[frames, place] = 0
    return made.record(), place


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize(("bus", "reported"), [(7, False), (9, True), (13, False), (10, True)])
def test_a_dead_bus_is_dead_until_it_is_energised_and_no_channel_is_blamed(bus, reported, delay):
    made, place = with_dead_bus(bus, slice(20, 70), reported, heavy=True)
    run = fused(made, delay=delay)
    assert (run.quality[35:70, place] == Quality.DEAD).all()
    assert not run.voltage[35:70, place].any()
    assert (run.quality[90:] == Quality.OK).mean() > 0.99
    assert (run.quality[72:, place] != Quality.DEAD).all()
    assert run.errors[90:].max() < 4e-3
    assert [event[1:] for event in run.events("bus_dead", "bus_energised", "bad_channel")] == [
        ("bus_dead", str(bus)),
        ("bus_energised", str(bus)),
    ]


@pytest.mark.parametrize("reported", [False, True])
def test_a_bus_that_is_dead_from_the_first_frame(reported):
    made, place = with_dead_bus(9, slice(None), reported)
    run = fused(made)
    assert (run.quality[5:, place] == Quality.DEAD).all()
    assert not run.events("bad_channel")
    assert run.errors[30:].max() < 3e-3


def test_a_silent_neighbours_last_word_does_not_keep_a_bus_alive():
    made, place = with_dead_bus(6, slice(30, 70), reported=True)
    run = fused(
        made, lambda frame, sender, receiver, message: None if sender == "A4" and frame > 15 else message
    )
    assert (run.quality[35:70, place] == Quality.DEAD).all()


def test_a_pmu_that_sends_zeros_from_a_live_bus_is_bad_and_the_bus_is_not_dead():
    made = trial("ieee14", frames=80)
    made.phasors[20:, made.channels_of(made.system.pmus[1])] = 0
    run = fused(made)
    assert not (run.quality == Quality.DEAD).any()
    assert ("bad_channel", "V4") in [event[1:] for event in run.events()]
    assert not run.events("line_open")
    assert np.abs(run.voltage - run.truth)[30:, made.system.grid.position[4]].max() < 0.01


def test_a_light_load_is_no_open_line():
    made = trial("ieee14", frames=60)
    position = made.system.grid.position
    made.truth[30:, position[8]] = made.truth[30:, position[7]]  # the condenser at bus 8 trips
    run = fused(made.record())
    assert not run.events("line_open", "bad_channel")
    assert (run.quality[40:] == Quality.OK).all()


def test_a_current_that_falls_as_a_breaker_operates_is_no_open_line():
    made = trial("ieee14", frames=70)
    position = made.system.grid.position
    made.truth[30:, position[1]] = made.truth[30:, position[2]]  # so 1-2 carries nothing
    made.open_lines(slice(30, None), "2-5", reported=True, solve=False)
    run = fused(made.record())
    assert not run.events("line_open", "bad_channel")
    assert (run.quality[40:] == Quality.OK).all()


@pytest.mark.parametrize("delay", DELAYS)
def test_an_area_learns_of_an_open_tie_that_only_its_neighbour_measures(delay):
    made = trial("ieee14", frames=100)
    made.open_lines(slice(20, 60), "5-6")
    run = fused(made.record(), delay=delay)
    assert [found_open(run, frame, "A1", made) for frame in (19, 45, 59, 80)] == [
        set(),
        *[{"5-6"}] * 2,
        set(),
    ]


def test_a_dead_current_transformer_is_no_open_tie_if_the_neighbour_sees_the_current():
    made = trial("ieee14", frames=70)
    made.phasors[20:, row_of(made, "I2-4")] = 0
    run = fused(made)
    assert [event[1:] for event in run.events("line_open", "bad_channel")] == [("bad_channel", "I2-4")]


def test_a_neighbour_of_the_first_release_tells_no_tie_status():
    made = trial("ieee14", "trip and reclosing", frames=100, seed=1)
    run = fused(made, lambda frame, sender, receiver, message: replace(message, ties=b""))
    assert {event[1] for event in run.events("line_open", "line_reclosed", "bad_channel")} == {
        "line_open",
        "line_reclosed",
    }


def islanded(reported, hertz=True):
    """The cut parts the PMUs of two areas. The islands slip a whole turn, and rejoin in phase."""
    made = trial("ieee14", frames=170)
    inside = made.cut_off(slice(20, 140), [7, 8, 9, 10, 14], reported)
    made.truth[20:140, inside] *= np.exp(2j * np.pi * np.arange(120) / 60)[:, None]
    made.hertz = hertz
    return made.record()


@pytest.mark.parametrize(
    ("reported", "hertz", "delay"), [(True, True, 0), (True, False, 6), (False, True, 0)]
)
def test_each_island_keeps_its_own_angle(reported, hertz, delay):
    made = islanded(reported, hertz)
    run, apart = fused(made, delay=delay), slice(60, 140)
    measured = (run.quality[apart] != Quality.UNOBSERVABLE).all(axis=0)
    assert measured.sum() >= 12
    assert run.sigmas[apart][run.quality[apart] == Quality.OK].max() < 6
    # One PMU alone gives 0.007: the islands are averaged, not merely followed.
    assert np.sqrt(np.mean(np.abs(run.voltage - run.truth)[apart, measured] ** 2)) < 0.003
    assert all(frame >= 140 for frame, _, _ in run.events("line_reclosed"))
    assert run.errors[160:].max() < 3e-3


def test_a_light_tie_that_reads_zero_at_both_ends_is_found_open_when_they_slip():
    made = trial("ieee14", frames=90)
    position = made.system.grid.position
    made.truth[:, position[13]] = made.truth[:, position[6]]  # so that no current is seen to stop on 6-13
    inside = made.cut_off(slice(20, None), [12, 13, 14])
    made.truth[20:, inside] *= np.exp(2j * np.pi * np.arange(70) / 100)[:, None]
    run = fused(made.record())
    assert "6-13" in found_open(run, 89, "A3", made) & found_open(run, 89, "A4", made)
    assert not any(estimate.set_aside for estimate in run.estimates[89].values())


def test_a_checkpoint_of_a_split_area_goes_on():
    made = islanded(reported=False)
    first, second = Areas(made.system), Areas(made.system)
    first.run(made, frames=slice(70))
    for name, estimator in second.estimators.items():
        estimator.restore(first.estimators[name].snapshot())
    run = second.run(made, frames=slice(70, 100))
    assert not run.events("line_open", "line_reclosed", "bad_channel")
    assert run.sigmas[run.quality == Quality.OK].max() < 6


def test_overlap_changes_nothing_while_no_verdict_is_needed():
    made = trial("ieee14", "off nominal", frames=60)
    assert np.abs(fused(made, delay=6).voltage - fused(made).voltage).max() < 1e-4


@pytest.mark.parametrize("scenario", ["gross error", "trip and reclosing", "dropouts", "clock offset"])
def test_with_overlap_faults_are_found_alike(scenario):
    made = trial("ieee14", scenario, frames=120)
    prompt, late = fused(made), fused(made, delay=6)
    kinds = "bad_channel", "channel_recovered", "line_open", "line_reclosed"
    assert {event[1:] for event in late.events(*kinds)} == {event[1:] for event in prompt.events(*kinds)}
    assert late.sigmas[late.quality == Quality.OK].max() < 6
    assert late.errors[105:].mean() < 1.3 * prompt.errors[105:].mean()


@pytest.mark.parametrize("delay", [6, 20])
def test_with_overlap_an_area_whose_pmus_stop_is_still_carried(delay):
    made = trial("ieee14", "off nominal", frames=150)
    area = made.system.area("A2")
    made.turn(0.05 * (np.arange(150) > 40))
    made.record().phasors[30:, area.channel_rows] = np.nan
    run = fused(made, delay=delay)
    assert np.abs(run.voltage - run.truth)[40:].max() < 0.015
