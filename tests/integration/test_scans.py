"""`--scada` on `estimate` and `run`."""

import random

import numpy as np
import pytest

from rigs.commands import gridhorizon
from rigs.live_grid import read_rows
from tests.results import assert_same_estimates, voltages


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Two PMUs in four areas, and a line that opens far from both."""
    folder = tmp_path_factory.mktemp("scans")
    gridhorizon(
        *["simulate", "ieee14", "--scenario", "field", "--frames", 100, "--pmus", 2, "--thinned", "few.toml"],
        *["-o", "rec.csv", "--truth", "truth.csv", "--scada", "scans.csv"],
        cwd=folder,
    )
    return folder


def estimate(world, output, *options, status=0):
    arguments = ["estimate", "few.toml", "rec.csv", "-m", "hybrid", "-o", output, *options]
    return gridhorizon(*arguments, cwd=world, status=status)


def error(world, estimates):
    truth = {(row["time"], row["bus"]): row for row in read_rows(world / "truth.csv")}
    rows = read_rows(estimates)
    true = voltages([truth[row["time"], row["bus"]] for row in rows])
    return np.sqrt(np.mean(np.abs(voltages(rows) - true) ** 2))


def test_scans_help_and_run_equals_estimate_whatever_their_order(world, tmp_path):
    estimate(world, tmp_path / "without.csv")
    header, *rows = (world / "scans.csv").read_text().splitlines()
    opened = read_rows(world / "rec.csv")[90]["time"]
    rows.append(f"{float(opened) - 0.01},switch,13-12,open,")
    (tmp_path / "ordered.csv").write_text("\n".join([header, *rows]))
    random.Random(1).shuffle(rows)
    (tmp_path / "shuffled.csv").write_text("\n".join([header, *rows]))

    estimate(world, tmp_path / "with.csv", "--scada", tmp_path / "ordered.csv")
    gridhorizon(
        *["run", "few.toml", "--recording", "rec.csv", "-m", "hybrid", "-o", tmp_path / "run.csv"],
        *["--scada", tmp_path / "shuffled.csv", "--events", tmp_path / "events.csv"],
        cwd=world,
    )

    assert_same_estimates(read_rows(tmp_path / "run.csv"), read_rows(tmp_path / "with.csv"))
    assert error(world, tmp_path / "with.csv") < error(world, tmp_path / "without.csv")
    events = [tuple(row.values()) for row in read_rows(tmp_path / "events.csv")]
    assert [event[0] for event in events if "line_open" in event and "12-13" in event] == [opened]


def test_a_wrong_meter_is_named_and_its_pull_is_bounded(world, tmp_path):
    rows = [list(row.values()) for row in read_rows(world / "scans.csv")]
    for row in rows:
        row[3] = float(row[3]) * (-1 if row[1:3] == ["p", "9-14"] else 1)
    lines = [",".join(map(str, row)) for row in rows]
    (tmp_path / "wrong.csv").write_text("\n".join(["time,kind,element,value,sigma", *lines]))
    others = [line for line in lines if ",p,9-14," not in line]
    (tmp_path / "others.csv").write_text("\n".join(["time,kind,element,value,sigma", *others]))
    estimate(world, tmp_path / "without.csv", "--scada", tmp_path / "others.csv")
    estimate(world, tmp_path / "est.csv", "--scada", tmp_path / "wrong.csv", "--events", tmp_path / "ev.csv")
    events = read_rows(tmp_path / "ev.csv")
    assert [event["subject"] for event in events if event["kind"] == "bad_scada"] == ["p 9-14"]
    pulled, free = (read_rows(tmp_path / name) for name in ("est.csv", "without.csv"))
    for value, deviation in (("vm_pu", "vm_std"), ("va_deg", "va_std_deg")):
        shifts = [
            (float(a[value]) - float(b[value])) / float(b[deviation])
            for a, b in zip(pulled, free, strict=True)
        ]
        assert np.abs(shifts).max() < 1


def test_a_reported_tap_keeps_the_estimate_right(world, tmp_path):
    gridhorizon(
        *["simulate", world / "few.toml", "--scenario", "field", "--frames", 30, "--fault", "tap:5-6=0.05"],
        *["-o", "rec.csv", "--truth", "truth.csv", "--scada", "scans.csv"],
        cwd=tmp_path,
    )
    scans = (tmp_path / "scans.csv").read_text()
    (tmp_path / "told.csv").write_text(scans + f"1767225600,tap,5-6,{0.932 * 1.05},\n")
    for name in ("scans", "told"):
        options = ["-m", "hybrid", "--scada", f"{name}.csv", "-o", f"{name}-est.csv"]
        gridhorizon("estimate", world / "few.toml", "rec.csv", *options, cwd=tmp_path)
    assert error(tmp_path, tmp_path / "told-est.csv") < 0.5 * error(tmp_path, tmp_path / "scans-est.csv")


def test_scans_of_another_time_are_pointed_out(world, tmp_path):
    (tmp_path / "old.csv").write_text("time,kind,element,value,sigma\n2001-02-03T04:05:06Z,vm,1,1.06,0.003\n")
    done = estimate(world, tmp_path / "est.csv", "--scada", tmp_path / "old.csv")
    assert "no reading was used, as the scans run from 2001-02-03 04:05:06 UTC" in done.stderr


def test_refusals_write_nothing(world, tmp_path):
    bad, output = tmp_path / "bad.csv", tmp_path / "est.csv"
    bad.write_text((world / "scans.csv").read_text() + "1,vm,99,1.0,0.003\n")
    line = bad.read_text().count("\n")
    assert (
        f"bad.csv, line {line}: the case has no bus 99"
        in estimate(world, output, "--scada", bad, status=2).stderr
    )
    assert "--method hybrid" in estimate(world, output, "-m", "fused", status=2).stderr
    other = gridhorizon("estimate", "ieee14", "-", "-m", "wls", "--scada", bad, "-o", output, status=2)
    assert "method wls takes no SCADA values" in other.stderr
    assert "already reads" in estimate(world, bad, "--scada", bad, status=2).stderr
    assert not output.exists()
