import json
from dataclasses import replace

import numpy as np
import pytest

from coordinator_free_net.messages import EventNote
from gridhorizon.dashboard.live.history import MOST_BUS_FRAMES, History, frame_stride
from gridhorizon.dashboard.live.picture import Picture
from rigs.dashboard import FIRST_FRAME, case_flows, estimate, status
from topology.loading import load_system

SYSTEM = load_system("ieee14")
NAMES = SYSTEM.area_names
CASE = dict(zip(SYSTEM.buses.tolist(), SYSTEM.grid.buses.voltage, strict=True))
NEAR, FAR = (int(SYSTEM.area(name).buses[0]) for name in (NAMES[0], NAMES[-1]))


def played(steps, lags=None, picture=None):
    """Each area publishes a frame a step, some of them frames behind the others."""
    picture = picture or Picture(SYSTEM, 0.0)
    for step in steps:
        for name, lag in (dict.fromkeys(NAMES, 0) | (lags or {})).items():
            if lag is not None:
                picture.take(estimate(SYSTEM, name, FIRST_FRAME + step - lag), step / 30)
                picture.take(status(SYSTEM, name), step / 30)
        picture.look_around({}, step / 30)
    return picture


def area_in(state, name):
    return next(area for area in state["areas"] if area["name"] == name)


def at_bus(state, column, bus):
    return state["buses"][column][state["buses"]["number"].index(bus)]


def test_areas_that_run_behind_are_shown_in_one_frame():
    state = played(range(40), {NAMES[1]: 2, NAMES[-1]: 5}).state(39 / 30)
    assert {area["time"] for area in state["areas"]} == {state["time"]} == {round((FIRST_FRAME + 34) / 30, 6)}
    turned = np.radians(state["buses"]["va_deg"]) - np.angle(SYSTEM.grid.buses.voltage)
    assert np.abs(np.exp(1j * turned) - np.exp(1j * turned[0])).max() < 1e-6


def test_an_area_far_behind_holds_nobody_up_and_says_its_own_time():
    state = played(range(40), {NAMES[0]: 300}).state(39 / 30)
    assert state["time"] == pytest.approx((FIRST_FRAME + 39) / 30, abs=1e-5)
    assert state["time"] - area_in(state, NAMES[0])["time"] == pytest.approx(10, abs=1e-5)


def test_a_history_compares_angles_frame_by_frame_and_wraps_them():
    picture = played(range(100), {NAMES[0]: 3})
    for step in range(100):
        picture.take_truth(FIRST_FRAME + step, SYSTEM.grid.buses.voltage * np.exp(0.3j * step))
    minute = picture.last_minute(FAR, NEAR, 99 / 30)
    expected = np.angle(CASE[FAR] / CASE[NEAR], deg=True)
    assert minute["va_deg"][-100:] == pytest.approx([expected] * 97 + [None] * 3, abs=1e-3)
    assert minute["true_va_deg"][-100:] == pytest.approx([expected] * 100, abs=1e-3)
    assert minute["vm_pu"][-101:] == pytest.approx([None] + [abs(CASE[FAR])] * 100, abs=1e-6)
    assert minute["va_std_deg"][-50] == pytest.approx(0.1 * 2**0.5, abs=1e-6)
    assert minute["time"][-1] - minute["time"][0] == pytest.approx(60, abs=0.04)


def test_a_dead_area_loses_its_values_within_two_seconds_and_comes_back():
    picture = played(range(30, 75), {NAMES[-1]: None}, played(range(30)))
    state = picture.state(74 / 30)
    assert [area["state"] for area in state["areas"]] == ["live", "live", "live", "dead"]
    assert [at_bus(state, key, FAR) for key in ("vm_pu", "va_deg", "quality")] == [None, None, "stale"]
    assert area_in(state, NAMES[-1])["frames_per_s"] is None
    assert picture.last_minute(FAR, FAR, 74 / 30)["quality"][-46:] == ["ok"] + ["stale"] * 45

    state = played([75], None, picture).state(75 / 30)
    assert at_bus(state, "quality", FAR) == "ok"
    assert [event["kind"] for event in state["events"]] == ["area_back", "area_dead"]


@pytest.mark.parametrize("repeats_its_frame", [False, True])
def test_an_area_that_answers_without_new_frames_is_not_live(repeats_its_frame):
    picture = played([0])
    picture.take(status(SYSTEM, NAMES[0]), 1.5)
    if repeats_its_frame:
        picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME), 1.5)
    state = picture.state(1.5)
    assert area_in(state, NAMES[0])["state"] == "no_frames"
    assert set(state["buses"]["quality"]) == {"stale"}
    assert state["time"] is None


def test_before_anything_is_heard():
    picture = Picture(SYSTEM, 0.0)
    picture.look_around({NAMES[0]: "it does not accept our key"}, 0.1)
    assert [area["state"] for area in picture.state(0.1)["areas"]] == ["refused", *["waiting"] * 3]
    assert [area["state"] for area in picture.state(2)["areas"]] == ["refused", *["dead"] * 3]
    assert picture.last_minute(NEAR, FAR, 2)["time"] == []


def test_a_replay_that_starts_again_is_followed():
    picture = played(range(100, 103), dict.fromkeys(NAMES, 100), played(range(100)))
    assert picture.state(102 / 30)["time"] == pytest.approx((FIRST_FRAME + 2) / 30, abs=1e-5)
    assert picture.last_minute(NEAR, FAR, 102 / 30)["quality"].count("ok") == 3


def test_an_area_is_believed_about_its_own_buses_and_branches_only():
    picture, own = played([0]), SYSTEM.area(NAMES[0])
    foreign = sorted(set(SYSTEM.area(NAMES[-1]).branch_rows) - set(own.branch_rows))[0]
    forward, backward = own.grid.end_names[0]
    odd = estimate(
        SYSTEM,
        NAMES[0],
        FIRST_FRAME + 1,
        buses=np.array([NEAR, FAR, 2**62]),
        vm_pu=np.array([1e300, 0.5, 0.5]),
        open_branches=(backward, SYSTEM.grid.end_names[foreign][0], "nonsense"),
    )
    played([1], {NAMES[0]: None}, picture).take(odd, 0.04)
    state = json.loads(json.dumps(picture.state(0.04), allow_nan=False))
    assert at_bus(state, "vm_pu", FAR) == pytest.approx(abs(CASE[FAR]))
    assert at_bus(state, "vm_pu", NEAR) == 1e6
    assert at_bus(state, "quality", int(own.buses[1])) == "stale"
    assert state["open_branches"] == [forward]


def test_a_centralized_method_speaks_for_every_area():
    picture = Picture(SYSTEM, 0.0)
    for step in range(60):
        picture.take(status(SYSTEM, NAMES[0], method="wls", neighbours={}), step / 30)
        picture.take(estimate(SYSTEM, None, FIRST_FRAME + step), step / 30)
    state = picture.state(2)
    assert {(area["state"], area["method"]) for area in state["areas"]} == {("live", "wls")}
    assert set(state["buses"]["quality"]) == {"ok"}


def test_events_are_listed_once_in_the_order_they_happened():
    picture, channel = played([0]), SYSTEM.area(NAMES[0]).channels[0].name
    bad, earlier = EventNote(100.0, "bad_channel", channel, ""), EventNote(40.0, "time_jump", "", "")
    picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + 1, events=(bad,)), 0.1)
    for _ in range(3):
        picture.take(status(SYSTEM, NAMES[0], frame_time=100.0, recent_events=(earlier, bad)), 0.2)
    state = picture.state(0.2)
    assert [event["kind"] for event in state["events"]] == ["bad_channel", "time_jump"]
    assert area_in(state, NAMES[0])["bad_channels"] == [channel]
    recovered = replace(bad, kind="channel_recovered")
    picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + 2, events=(recovered,)), 0.3)
    assert area_in(picture.state(0.3), NAMES[0])["bad_channels"] == []


def test_a_flapping_neighbour_does_not_bury_other_events():
    picture = played([0])
    for step, kind in enumerate(["line_open", *["neighbour_silent", "neighbour_back"] * 150]):
        note = EventNote(step, kind, "X", "")
        picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + step, events=(note,)), step / 30)
    listed = [(event["kind"], event["count"]) for event in picture.state(10)["events"]]
    assert listed == [("neighbour_back", 150), ("neighbour_silent", 150), ("line_open", 1)]


def test_a_flood_of_long_events_stays_small():
    picture = played([0])
    for step in range(10):
        notes = tuple(EventNote(step, "bad_channel", f"V9{n}9", "\u202e" + "x" * 10_000) for n in range(500))
        picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + step, events=notes), 0.1)
    state = picture.state(0.1)
    assert len(state["events"]) == 100
    assert state["events"][0]["detail"] == " " + "x" * 199
    assert area_in(state, NAMES[0])["bad_channels"] == []


@pytest.mark.parametrize(("rate", "buses", "stride"), [(30, 1354, 1), (240, 14, 8), (60, 10_000, 12)])
def test_a_history_keeps_a_minute_in_bounded_room(rate, buses, stride):
    assert frame_stride(rate, buses) == stride
    history = History((1, 1), rate, stride)
    for frame in range(70 * rate + 1):
        history.put(frame, np.array([[frame]]))
    frames = history.minute_to(70 * rate)
    assert len(frames) * buses <= MOST_BUS_FRAMES
    assert history.read(frames, 0)[0].tolist() == list(range(10 * rate + stride, 70 * rate + 1, stride))
    assert np.isnan(history.read(np.array([10 * rate]), 0)).all()


def test_a_flood_of_one_kind_does_not_push_the_others_off():
    picture = played([0])
    for step, kind in enumerate(["line_open", *["disturbance"] * 300]):
        note = EventNote(100 * step, kind, "X", "")
        picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + step, events=(note,)), 100 * step)
    assert [event["kind"] for event in picture.state(0)["events"]] == ["disturbance"] * 99 + ["line_open"]


def test_flows_count_only_if_they_are_of_our_branches():
    picture, flows = Picture(SYSTEM, 0.0), case_flows(SYSTEM, NAMES[0])
    picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME, **flows), 0)
    assert picture.state(0)["branches"]["p_from_mw"][0] == pytest.approx(156.88, abs=0.5)
    for step, odd in enumerate([{"flows_of": 1}, {"flows": flows["flows"][:, 1:]}, {"flows": None}], 1):
        picture.take(estimate(SYSTEM, NAMES[0], FIRST_FRAME + step, **flows | odd), 0)
        assert set(picture.state(0)["branches"]["p_from_mw"]) == {None}


def test_a_centralized_methods_flows_and_a_cut_that_only_its_frequencies_show():
    picture, island = Picture(SYSTEM, 0.0), (SYSTEM.buses == 8).astype(np.int64)
    picture.take(status(SYSTEM, NAMES[0], neighbours={}), 0)
    told = case_flows(SYSTEM, None) | {"island": island, "island_hertz": (60.01, 59.5)}
    picture.take(estimate(SYSTEM, None, FIRST_FRAME, **told), 0)
    state = picture.state(0)
    assert state["branches"]["p_to_mw"] == pytest.approx(told["flows"][2], abs=0.006)
    assert [tuple(each.values()) for each in state["islands"]] == [(13, 60.01, False), (1, 59.5, True)]
    assert {area["frequency_hz"] for area in state["areas"]} == {60.01}
