"""Finished results, read back for `watch --results`."""

import csv
import json

import numpy as np
import pytest

from gridhorizon.dashboard.review import store
from gridhorizon.dashboard.review.reading import open_results
from rigs.commands import gridhorizon
from rigs.dashboard import rated, served
from topology.loading import load_system
from user_files.errors import InputError

SYSTEM = rated(load_system("ieee14"), {"1-2": 180}, (0.9, 1.2))
HEADER = "time,bus,vm_pu,va_deg,vm_std,va_std_deg,quality\n"


def table(path, frames, buses=range(1, 15), hz=0.2, magnitudes=None):
    """The case's voltages, turning."""
    rows = []
    for frame in frames:
        for bus in buses:
            voltage = SYSTEM.grid.buses.voltage[bus - 1] * np.exp(2j * np.pi * hz * frame / 30)
            magnitude = (magnitudes or {}).get(bus, abs(voltage))
            rows.append(f"{frame / 30:.6f},{bus},{magnitude},{np.angle(voltage, deg=True)},0.001,0.01,ok\n")
    path.write_text(HEADER + "".join(rows))
    return path


def written(path, text):
    path.write_text(text)
    return path


def test_files_of_areas_and_periods_join_in_any_order(tmp_path):
    rest = range(1, 12)
    files = [
        table(tmp_path / "late.csv", range(60, 90)),
        table(tmp_path / "a4.csv", range(20), [14, 13, 12]),
        table(tmp_path / "rest.csv", range(30), rest),
        table(tmp_path / "overlap.csv", range(25, 30), rest),
    ]
    with open_results(SYSTEM, files) as review:
        assert review.describe() == {"start": 0, "end": 89 / 30, "step_s": 1 / 30, "flows_from_case": True}
        whole, part, gap = (json.loads(json.dumps(review.state(t), allow_nan=False)) for t in (0.5, 0.9, 1.5))
        assert whole["islands"] == [{"buses": 14, "frequency_hz": 60.2, "cut_off": False}]
        assert whole["branches"]["p_from_mw"][0] == pytest.approx(156.88, abs=0.5)  # as published
        assert sum(area["export_mw"] for area in whole["areas"]) == pytest.approx(0, abs=0.05)
        assert [area["state"] for area in part["areas"]] == ["live", "live", "live", "no_frames"]
        assert part["areas"][3]["export_mw"] is None
        assert set(gap["buses"]["quality"]) == {"stale"}
        angles = review.last_minute(14, 1, 1)["va_deg"]
        assert angles == pytest.approx([-16.04] * 20 + [None] * 11 + [-16.04] * 30, abs=1e-3)


@pytest.mark.parametrize(("every", "hz"), [(10, 59.6), (30, None)])
def test_a_frequency_needs_frames_close_enough_to_follow_the_angles(tmp_path, every, hz):
    with open_results(SYSTEM, [table(tmp_path / "est.csv", range(0, 300, every), hz=-0.4)]) as review:
        state = review.state(5.1)
        assert (state["time"], state["islands"][0]["frequency_hz"]) == (5, hz)
        assert review.state(0)["islands"][0]["frequency_hz"] == hz


def test_alarms_and_faults_stand_from_their_time_to_their_end(tmp_path):
    events = "time,area,kind,subject,detail\n1,A1,bad_channel,V2,\n2,A2,line_open,3-2,\n"
    events += "5,A1,channel_recovered,V2,\n"
    files = [
        table(tmp_path / "low.csv", range(90), magnitudes={14: 0.85}),
        table(tmp_path / "well.csv", range(90, 180)),
        written(tmp_path / "events.csv", events),
    ]
    with open_results(SYSTEM, files) as review:
        states = [review.state(time) for time in (0.5, 1.5, 2.5, 5.5, 1.5)]
    assert [[alarm["subject"] for alarm in s["alarms"]] for s in states] == [[], ["14"], ["14"], [], ["14"]]
    assert [s["areas"][0]["bad_channels"] for s in states] == [[], ["V2"], ["V2"], [], ["V2"]]
    assert [s["open_branches"] for s in states] == [[], [], ["2-3"], ["2-3"], []]
    assert states[2]["branches"]["p_from_mw"][2] == 0
    assert {(e["kind"], e["time"], e["area"]) for e in states[0]["events"]} >= {("voltage_low", 1, "A4")}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_what_estimate_wrote_is_shown_as_written(tmp_path, suffix):
    recording, estimates, flows = tmp_path / "rec.csv", tmp_path / f"est.{suffix}", tmp_path / "flows.csv"
    gridhorizon("simulate", "ieee14", "--frames", 5, "-o", recording)
    gridhorizon("estimate", "ieee14", recording, "-o", estimates, "--flows", flows)
    last = list(csv.DictReader(flows.read_text().splitlines()))[-20:]
    with served("watch", "ieee14", "--port", 0, "--results", flows, estimates) as dashboard:
        assert dashboard.json("/api/grid")["results"]["flows_from_case"] is False
        state = dashboard.json(f"/api/state?time={last[0]['time']}")
        assert state["branches"]["q_to_mvar"] == pytest.approx(
            [float(r["q_to_mvar"]) for r in last], abs=0.006
        )
        assert dashboard.json("/api/state?time=1e300")["time"] == state["time"]
        assert [dashboard.ask(f"/api/buses/1?time={text}")[0] for text in ("nan", "noon")] == [400, 400]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "0,15,1,0,0,0,ok\n", "no bus 15"),
        (HEADER + "0,1,1.5,0,0,0,ok\n", "bus 1 already has another value"),
        (HEADER + "9,1,1,0,0,0,fine\n", "'fine' is no quality"),
        ("time,from_bus,to_bus,p_from_mw,q_from_mvar,p_to_mw,q_to_mvar\n0,1,14,0,0,0,0\n", "no branch 1-14"),
        ("time,bus,vm_pu\n0,1,1\n", "no column 'va_deg'"),
    ],
)
def test_a_file_that_does_not_belong_is_named(tmp_path, text, cause):
    files = [table(tmp_path / "est.csv", [0]), written(tmp_path / "odd.csv", text)]
    with pytest.raises(InputError, match=f"odd.csv.*{cause}"), open_results(SYSTEM, files):
        pass


def test_too_many_frames_and_none(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 10_000)
    events = written(tmp_path / "events.csv", "time,area,kind,subject,detail\n")
    for path, cause in (
        (table(tmp_path / "est.csv", range(20)), "more than 11 frames"),
        (events, "no estimates"),
    ):
        with pytest.raises(InputError, match=cause), open_results(SYSTEM, [path]):
            pass
