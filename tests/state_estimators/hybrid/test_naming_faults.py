"""A fault is named for what it is, nothing else is blamed, and the estimate stays right."""

import numpy as np
import pytest

from rigs.field_trials import as_one_area, trial
from rigs.schedules import system_named
from state_estimators.protocol import Quality

FRAMES, AFTER = 110, slice(80, None)


@pytest.fixture(params=["four areas", "one area"])
def system(request):
    system = system_named("ieee14")
    return as_one_area(system) if request.param == "one area" else system


def assert_right(run, frames=AFTER):
    assert run.error(frames) < 2e-3
    assert np.abs(run.sigmas(frames)).max() < 4
    assert np.mean(run.quality[frames] == Quality.OK) > 0.9


@pytest.mark.parametrize(
    ("channel", "factor", "said"),
    [
        ("I2-3", -1, "is reversed"),  # bus 3 is seen from two areas, by one current each
        ("I6-5", -1, "is reversed"),  # on a tie transformer
        ("I4-2", -1, "is reversed"),
        ("V4", -1, "is reversed"),
        ("I2-4", 3, "times the true size"),
    ],
)
def test_a_channel_that_was_always_wrong(system, channel, factor, said):
    run = trial(system, FRAMES, f"miswire:{channel}={factor}")
    assert run.named() == {("bad_channel", channel)}
    assert said in run.events()[-1][3]
    assert_right(run)


def test_a_voltage_that_was_always_a_little_high_is_corrected(system):
    run = trial(system, FRAMES, "miswire:V9=1.05")
    last_word = {subject: (kind, detail) for _, kind, subject, detail in run.events() if "channel" in kind}
    [(channel, detail)] = [
        (name, detail) for name, (kind, detail) in last_word.items() if kind == "bad_channel"
    ]
    assert channel == "V9"
    assert float(detail.split()[1]) == pytest.approx(1.05, abs=0.01)
    assert_right(run)


@pytest.mark.parametrize("fault", ["miswire:I2-3", "corrupt:V9", "miswire:I4-2=0"])
def test_a_channel_that_goes_wrong_and_is_mended(system, fault):
    run, channel = trial(system, FRAMES, f"{fault}@2-3"), fault.split(":")[1].split("=")[0]
    assert [event[1:3] for event in run.events()] == [
        ("bad_channel", channel),
        ("channel_recovered", channel),
    ]
    assert_right(run, slice(64, None))


@pytest.mark.parametrize(("pmu", "angle_deg"), [(6, 1), (2, 5), (9, 15), (4, 37), (7, -120), (13, 170)])
def test_a_clock_that_jumps_and_comes_back(system, pmu, angle_deg):
    run = trial(system, FRAMES, f"clock:{pmu}={angle_deg}@2-3")
    jump, back = run.events()
    assert (jump[1:3], back[1:3]) == (("clock_error", str(pmu)), ("clock_recovered", str(pmu)))
    assert float(jump[3].split("by ")[1].split("°")[0]) == pytest.approx(angle_deg, abs=0.2)
    assert_right(run, slice(70, 90))
    assert_right(run, slice(100, None))


@pytest.mark.parametrize("transformer", ["4-7", "4-9", "5-6"])
@pytest.mark.parametrize("share", [0.0125, -0.025])
def test_a_tap_that_nobody_reports(system, transformer, share):
    run, grid = trial(system, FRAMES, f"tap:{transformer}={share}@2"), system.grid
    assert run.named() == {("tap_changed", transformer)}
    ratio = abs(grid.branches.tap[grid.branch_end[transformer][0]]) * (1 + share)
    for *_, detail in run.events():
        assert float(detail.split("is ")[1].split(",")[0]) == pytest.approx(ratio, abs=2e-3)
    assert_right(run)


@pytest.mark.parametrize("line", ["2-4", "2-5", "6-13"])
def test_a_line_that_opens_and_recloses_unreported(system, line):
    run = trial(system, FRAMES, f"trip:{line}@2-3")
    assert run.named() == {("line_open", line), ("line_reclosed", line)}
    assert_right(run, slice(50, None))


def test_a_dead_bus_is_dead_until_it_is_energised(system):
    run, row = trial(system, FRAMES, "dead:13@2-3"), system.grid.position[13]
    assert {("bus_dead", "13"), ("bus_energised", "13")} <= run.named()
    assert "bad_channel" not in {kind for kind, _ in run.named()}
    assert (run.quality[64:90, row] == Quality.DEAD).all()
    assert not run.voltage[64:90, row].any()
    assert_right(run, slice(100, None))


def test_spikes_are_rejected_even_where_no_other_reading_checks_them(system):
    channels = [channel.name for channel in system.channels]
    spikes = {40: "I2-1", 50: "V6", 60: "I7-8", 70: "I4-9"}

    def spiked(frame, phasors):
        if frame in spikes:
            phasors[channels.index(spikes[frame])] *= 1.5

    run = trial(system, 80, edit=spiked)
    assert not run.events()
    for frame in spikes:
        assert sum(len(report.bad_data) for report in run.reports[frame]) == 1
        assert run.error(slice(frame, frame + 1)) < 1.5 * run.error(slice(frame - 1, frame))


def test_a_silent_pmu_degrades_only_what_it_alone_saw(system):
    run = trial(system, FRAMES, "silence:6@2")
    assert run.named() == {("pmu_silent", "6")}
    assert system.buses[run.quality[-1] != Quality.OK].tolist() == [11]
    assert_right(run)


@pytest.mark.parametrize("value", [0, 1e3, -1e3j, np.nan])
def test_it_comes_back_from_absurd_frames(system, value):
    def spoilt(frame, phasors):
        if 40 <= frame < 46:
            phasors[:] = value

    assert_right(trial(system, FRAMES, edit=spoilt))


def test_a_current_that_a_reported_switching_stops_is_no_open_line(system):
    """Bus 7 draws nothing, so with its other two branches open none flows to bus 8."""
    run = trial(system, 70, "trip:4-7@2", "trip:7-9@2", reports_breakers=True)
    assert {subject for kind, subject in run.named() if kind == "line_open"} == {"4-7", "7-9"}


def test_a_current_that_dies_away_through_the_pmus_filter_is_an_open_line(system):
    """Nothing else reads bus 1, so only the stop itself tells."""
    before = {}

    def filtered(frame, phasors):
        before.setdefault("current", phasors[1])
        phasors[1] += before["current"] * {60: 0.5, 61: 0.1, 62: 0.02}.get(frame, 0)

    assert ("line_open", "1-2") in trial(system, 80, "trip:1-2@2", edit=filtered).named()
