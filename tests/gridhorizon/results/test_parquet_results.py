"""Results and recordings as Parquet, read back by pandas."""

import json
import signal

import numpy as np
import pandas as pd
import pytest

from rigs.commands import gridhorizon, wait_until
from rigs.live_grid import live_grid

FLAGS = ("-o", "--flows", "--events", "--bad-data")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Each table of one run, as CSV in full and as Parquet with one frame in 4."""
    folder = tmp_path_factory.mktemp("results")
    gridhorizon("simulate", "ieee14", "--scenario", "step", "--noise", "heavy", "-o", "rec.csv", cwd=folder)
    for suffix, every in (("csv", 1), ("parquet", 4)):
        outputs = [word for flag in FLAGS for word in (flag, f"{flag.strip('-')}.{suffix}")]
        gridhorizon("estimate", "ieee14", "rec.csv", *outputs, "--every", every, cwd=folder)
    return folder


@pytest.mark.parametrize("name", ["o", "flows", "events", "bad-data"])
def test_parquet_holds_what_the_csv_does(results, name):
    wanted, found = pd.read_csv(results / f"{name}.csv"), pd.read_parquet(results / f"{name}.parquet")
    if name in ("o", "flows"):
        wanted = wanted[wanted.time.isin(wanted.time.unique()[::4])]
        assert (results / f"{name}.parquet").stat().st_size < (results / f"{name}.csv").stat().st_size / 16
    assert len(wanted)
    assert list(found.columns) == list(wanted.columns)
    last_digit = {"vm_pu": 1e-7, "residual_sigmas": 1e-2}
    for column in wanted:
        if wanted[column].dtype.kind != "f":
            assert found[column].tolist() == wanted[column].fillna("").tolist()
        elif "std" in column:
            np.testing.assert_allclose(found[column], wanted[column], rtol=6e-4)
        else:
            tolerance = last_digit.get(column, 1e-4 if column.endswith(("mw", "mvar")) else 1e-6)
            np.testing.assert_allclose(found[column], wanted[column], rtol=0, atol=tolerance)


def test_check_foretells_the_bytes_of_a_day(results):
    costs = json.loads(gridhorizon("check", "ieee14", "--json").stdout)["costs"]
    written_gb = (results / "o.csv").stat().st_size / 1e9 * 86_400 / 10
    assert sum(cost["csv_gb_a_day"] for cost in costs) == pytest.approx(written_gb, rel=0.1)


def test_a_killed_area_leaves_whole_frames_and_goes_on_after_them(tmp_path):
    estimates, recording = tmp_path / "est.parquet", tmp_path / "rec.parquet"
    options = ("-o", estimates, "--record", recording, "--every", 3)
    with live_grid(tmp_path, "ieee14") as grid:
        grid.start_area("A1", *options)
        grid.start_replay("--scenario", "constant", wait_s=0)
        grid.wait_for_event("A1", "started")
        wait_until(lambda: len(pd.read_parquet(estimates)) and len(pd.read_parquet(recording)), "a part")
        grid.processes["A1"].send_signal(signal.SIGKILL)
        grid.processes["A1"].wait()
        before = pd.read_parquet(estimates)
        grid.start_area("A1", *options)
        wait_until(lambda: len(pd.read_parquet(estimates)) > len(before), "another part")
        assert grid.stop("A1") == [0]
    after = pd.read_parquet(estimates)
    assert after[: len(before)].equals(before)
    assert after.time.is_monotonic_increasing
    assert set(after.groupby("time").size()) == {grid.system.area("A1").own_count}
    assert set(np.rint(after.time * 30) % 3) == {0}
    gridhorizon("estimate", grid.path, recording, "-o", tmp_path / "again.csv")
    again = pd.read_csv(tmp_path / "again.csv").time
    assert set(np.rint(after.time * 30)[len(before) :]) <= set(np.rint(again * 30))
