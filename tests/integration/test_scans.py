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
