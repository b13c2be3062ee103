import numpy as np
import pytest

from rigs.fused_trials import changed, fused, row_of, trial
from state_estimators.protocol import Quality

FAULTS = ("bad_channel", "channel_recovered", "line_open", "line_reclosed")


@pytest.mark.parametrize("system", ["ieee14", "ieee14-minimal"])
@pytest.mark.parametrize("scenario", ["gross error", "dead channel"])
def test_a_bad_channel_is_announced_once_and_so_is_its_recovery(system, scenario):
    made = trial(system, scenario, frames=100)
    (began, *first), (ended, *second) = fused(made).events(*FAULTS)
    assert (first, second) == (["bad_channel", made.subject], ["channel_recovered", made.subject])
    assert 50 <= began < 60
    assert 80 <= ended < 90


def test_two_voltages_that_fail_together_are_not_taken_for_the_grid():
    made = trial("ieee118", frames=30)
    made.phasors[20:, [row_of(made, "V13"), row_of(made, "V32")]] *= 1.5
    run = fused(made)
    assert {event[1:] for event in run.events(*FAULTS)} == {("bad_channel", "V13"), ("bad_channel", "V32")}
    assert run.errors[20:].max() < 3e-3


def test_a_voltage_that_leaps_alone_is_not_believed_though_nothing_can_check_it():
    made = trial("ieee118-minimal", frames=50)
    made.phasors[20:35, row_of(made, "V9")] *= 1.2
    run, bus = fused(made), made.system.grid.position[9]
    assert [event[1:] for event in run.events(*FAULTS)] == [
        ("bad_channel", "V9"),
        ("channel_recovered", "V9"),
    ]
    assert run.errors[20:].max() < 3e-3
    assert (run.quality[23:35, bus] == Quality.UNOBSERVABLE).all()


@pytest.mark.parametrize("error", [0.2, -0.2j, 0.5])
@pytest.mark.parametrize("moment", ["start", "return", "step"])
def test_an_outlier_that_had_to_be_believed_does_not_lock_its_channel_out(moment, error):
    made = trial("ieee118-minimal", "load step" if moment == "step" else "steady", frames=70)
    row, bus, frame = row_of(made, "V9"), made.system.grid.position[9], 0
    if moment == "return":
        made.phasors[10:30, row], frame = np.nan, 30
    if moment == "step":
        frame = np.abs(np.diff(made.truth[:, bus])).argmax() + 1
    made.phasors[frame, row] += error
    run = fused(made)
    assert run.events(*FAULTS) == []
    assert (run.quality[frame + 8 :, bus] == Quality.OK).all()
    assert np.abs(run.voltage - run.truth)[frame + 8 :, bus].max() < 0.015


def test_a_current_that_nothing_can_check_is_taken_back_at_a_new_value():
    made = trial("ieee14", frames=50)
    made.truth[20:, made.system.grid.position[8]] += 0.05
    made.record().phasors[10:30, row_of(made, "I7-8")] = 1e9
    run = fused(made)
    assert [event[1] for event in run.events(*FAULTS)] == ["bad_channel", "channel_recovered"]
    assert run.errors[-1] < 2e-3


def test_a_frozen_channel_is_announced():
    made = trial("ieee14", "frozen channel", frames=80)
    assert [event[1:] for event in fused(made).events(*FAULTS)] == [("bad_channel", made.subject)]


def test_a_stream_that_freezes_whole_is_not_believed_and_is_taken_back():
    made = trial("ieee14", "off nominal", frames=100)
    area = made.system.area("A2")
    made.phasors[30:70, area.channel_rows] = made.phasors[30, area.channel_rows]
    run = fused(made)
    assert (run.quality[45:70, area.bus_rows] != Quality.OK).all()
    assert (run.quality[90:] == Quality.OK).all()


def test_constant_readings_without_noise_are_not_frozen():
    made = trial("ieee14-minimal", "load step", frames=90)
    made.noise = 0
    run = fused(made.record())
    assert not run.events(*FAULTS)
    assert run.errors[-1] < 1e-3


def test_a_small_bias_is_found_by_its_persistence():
    made = trial("ieee118", frames=80)
    made.phasors[:, row_of(made, "V12")] += 0.013
    assert [event[1:] for event in fused(made).events(*FAULTS)] == [("bad_channel", "V12")]


@pytest.mark.parametrize("whole", [False, True])
def test_quiet_channels_are_judged_by_their_declared_accuracy_not_by_their_noise(whole):
    """As in the field: next to no white noise, and a fixed ratio and phase error in every transformer."""
    made = trial("ieee14", "swing", frames=150)
    made.noise = 0.01
    made.record().phasors *= 1 + 0.0015 * made.random.normal(size=2 * made.phasors.shape[1]).view(complex)
    made.phasors[110:, row_of(made, "V4")] *= 1.03
    events = fused(made, whole=whole).events(*FAULTS)
    assert [(frame > 110, *event) for frame, *event in events] == [(True, "bad_channel", "V4")]


@pytest.mark.parametrize("seed", range(3))
def test_an_unreported_trip_and_its_reclosing_are_found(seed):
    made = trial("ieee14", "trip and reclosing", frames=100, seed=seed)
    run = fused(made)
    assert {event[1:] for event in run.events(*FAULTS)} == {
        ("line_open", made.subject),
        ("line_reclosed", made.subject),
    }
    opened = [any(estimate.found_open for estimate in frame.values()) for frame in run.estimates]
    assert opened == [54 <= frame < 80 for frame in range(100)]


@pytest.mark.parametrize("seed", range(3))
def test_a_trip_that_its_breakers_report_is_no_fault_and_degrades_neither_end(seed):
    made = trial("ieee14", "reported trip", frames=100, seed=seed)
    run = fused(made)
    assert not run.events(*FAULTS)
    assert not any(estimate.found_open for frame in run.estimates for estimate in frame.values())
    ends = [made.system.grid.position[int(bus)] for bus in made.subject.split("-")]
    assert (run.quality[:, ends] == Quality.OK).all()
    assert run.errors[55:80].mean() < 1.5e-3


def test_a_breaker_takes_its_branch_out_of_a_zero_injection():
    """Bus 7 injects nothing. With its line to bus 9 open, the case's equation for it would be false."""
    made = trial(changed("ieee14", zero_injection=[7]), frames=60)
    made.open_lines(slice(30, None), "7-9", reported=True)
    run = fused(made.record())
    assert not run.events(*FAULTS)
    assert run.errors[40:].mean() < 1.5e-3


def test_a_line_that_is_open_from_the_start_is_found():
    made = trial("ieee14", "trip and reclosing", frames=60)
    made.truth, made.phasors, made.frequency = made.truth[31:], made.phasors[31:], made.frequency[31:]
    run = fused(made)
    assert {event[1:] for event in run.events(*FAULTS)} == {("line_open", made.subject)}
    assert run.errors[-1] < 2e-3


def test_a_step_is_a_disturbance_and_no_fault():
    events = fused(trial("ieee118", "load step", frames=70)).events()
    assert {event[:2] for event in events} == {(60, "disturbance")}


def test_outliers_are_listed_but_raise_no_event():
    made = trial("ieee14", frames=40)
    made.phasors[30, row_of(made, "I4-3")] += 0.1j
    run = fused(made)
    (datum,) = run.estimates[30]["A2"].bad_data
    assert made.system.area("A2").channels[datum.channel].name == "I4-3"
    assert (datum.part, round(datum.residual_sigmas, -1)) == ("imag", 10)
    assert not run.events()
    assert (run.quality == Quality.OK).all()


def test_a_real_jump_that_one_channel_alone_sees_is_believed_within_three_frames():
    made = trial("ieee14", frames=60)
    made.truth[40:, made.system.grid.position[8]] += 0.02
    run = fused(made.record())
    assert np.abs(run.voltage - made.truth)[42:].max() < 0.008
    assert not run.events(*FAULTS)
