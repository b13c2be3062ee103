"""`run` and `demo`: the launcher and its children."""

import re
import signal
import subprocess
from contextlib import contextmanager

import psutil
import pytest

from rigs.commands import GRIDHORIZON, gridhorizon, wait_until
from rigs.live_grid import read_rows
from tests.results import assert_same_estimates


@pytest.fixture(scope="module")
def long_recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "rec.csv"
    gridhorizon("simulate", "ieee14", "--frames", 3600, "-o", path)
    return path


@contextmanager
def running(recording, output, *options):
    """A `run` that has begun to write, and its children by label."""
    command = [*GRIDHORIZON, "run", "ieee14", "--recording", recording, "-o", output, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            wait_until(lambda: any(p.stat().st_size for p in output.parent.glob(".*")), "the first rows")
            yield launcher, {child.cmdline()[-1]: child for child in psutil.Process(launcher.pid).children()}
        finally:
            launcher.kill()


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("system", "method"), [("ieee118", "fused"), ("ieee118", "mpmhe"), ("ieee14", "pmhe"), ("ieee14", "rmhe")]
)
def test_run_equals_estimate(tmp_path, system, method):
    recording = tmp_path / "rec.csv"
    gridhorizon("simulate", system, "--scenario", "demo", "--frames", 70, "-o", recording)
    header, *rows = [line.split(",") for line in recording.read_text().splitlines()]
    rows[20][1:5] = [""] * 4
    rows[25][1:] = [""] * (len(header) - 1)
    del rows[30:33]
    line = next(name for name in header if name.startswith("I")).removesuffix(".mag")[1:]
    rows = [[*row, "0" if 50 <= number < 55 else "1"] for number, row in enumerate(rows)]
    recording.write_text("\n".join(map(",".join, [[*header, f"B{line}"], *rows])) + "\n")
    for job in (["estimate", system], ["run", system, "--recording"]):
        files = ["-o", tmp_path / f"{job[0]}.csv", "--flows", tmp_path / f"{job[0]}-flows.csv"]
        gridhorizon(*job, recording, "--method", method, *files)

    estimated = read_rows(tmp_path / "estimate.csv")
    assert len({row["time"] for row in estimated}) == 70
    assert_same_estimates(read_rows(tmp_path / "run.csv"), estimated)
    for job in ("estimate", "run"):
        assert [row["status"] for row in read_rows(tmp_path / f"{job}-flows.csv")].count("open") == 5


@pytest.mark.parametrize("label", ["area A2", "the replayer"])
def test_a_dead_child_is_named_and_the_rest_are_stopped(tmp_path, long_recording, label):
    output = tmp_path / "est.csv"
    output.write_text("earlier results")
    with running(long_recording, output) as (launcher, children):
        assert sorted(children) == ["area A1", "area A2", "area A3", "area A4", "the replayer"]
        children[label].kill()
        _, errors = launcher.communicate(timeout=60)
    assert launcher.returncode == 1
    assert errors.splitlines()[-1] == f"error: {label} (process {children[label].pid}) was killed by SIGKILL"
    assert all(map(is_gone, children.values()))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("est.csv", "earlier results")]


@pytest.mark.parametrize(
    ("number", "kept"), [(signal.SIGINT, "est.csv"), (signal.SIGTERM, "est.partial-1.csv")]
)
def test_an_interrupted_run_keeps_its_whole_frames_and_leaves_no_child(
    tmp_path, long_recording, number, kept
):
    output = tmp_path / "est.csv"
    if kept != output.name:
        output.write_text("earlier results")
    with running(long_recording, output, "--live") as (launcher, children):
        launcher.send_signal(number)
        _, errors = launcher.communicate(timeout=60)
    assert launcher.returncode == 128 + number
    assert "Traceback" not in errors
    assert all(map(is_gone, children.values()))
    rows = read_rows(tmp_path / kept)
    assert rows
    assert len(rows) % 14 == 0
    assert kept == output.name or output.read_text() == "earlier results"


def test_children_end_when_the_launcher_is_killed(tmp_path, long_recording):
    with running(long_recording, tmp_path / "est.csv", "--live") as (launcher, children):
        launcher.kill()
        wait_until(lambda: all(map(is_gone, children.values())), "the children to end")


def test_a_bad_row_deep_in_the_recording_is_bad_input(tmp_path, long_recording):
    lines = long_recording.read_text().splitlines(keepends=True)
    (tmp_path / "rec.csv").write_text("".join([*lines[:200], lines[50]]))
    done = gridhorizon("run", "ieee14", "--recording", tmp_path / "rec.csv", "-o", tmp_path / "e", status=2)
    assert "201" in done.stderr
    assert not (tmp_path / "e").exists()


def test_the_demo_shows_field_data_and_then_the_papers():
    field, papers = (
        {name: float(error) for name, error in re.findall(r"^ ([a-z ]+?) [ (]\D*([\d.]+)", table, re.M)}
        for table in gridhorizon("demo", "--frames", 60).stdout.split("The papers' data")
    )
    assert max(field["hybrid"], field["weighted wls"]) < field["fused"]
    assert papers["mpmhe"] < papers["pmhe"] < papers["wls"]
    assert "hybrid" in papers


def test_the_demo_ends_by_itself_and_fused_wins_on_a_moving_grid_with_white_noise():
    summary = gridhorizon("demo", "--method", "fused", "--frames", 60).stdout
    processes = re.findall(r"^ A\d +(\d+) +\d+ +\d+ +60 ", summary, re.M)
    assert len(set(processes)) == 6
    errors = dict(re.findall(r"^ (fused|mpmhe|wls)\D+([\d.]+)", summary, re.M))
    assert float(errors["fused"]) < float(errors["wls"]) < float(errors["mpmhe"])
