"""What a release offered still works, and what it wrote still opens. `record.py` made the files.

The keys among them were made for these tests, and guard nothing.
"""

import csv
import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from area_agent.agent import Agent
from area_agent.operations.metrics import AreaCollector
from area_agent.operations.vitals import Vitals
from area_agent.plan import working_area
from area_agent.report import Report
from coordinator_free_net.keys import area_keys, read_key, viewer_keys
from coordinator_free_net.messages import decode, encode
from pmu_stream.simulation import simulate
from rigs.commands import gridhorizon
from rigs.dashboard import served
from rigs.live_grid import live_grid
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from topology.loading import load_system

RELEASE = Path(__file__).with_name("947cfeb")
RELEASED_METHODS = sorted(
    {path.name.removesuffix(".csv.gz") for path in RELEASE.glob("results/*.gz")} - {"flows"}
)
METRICS = (
    "frames deadline_misses rejected_measurements source_connected rejected_channels neighbour_age_seconds "
    "buses events dropped latency_seconds"
)


def table(path):
    data = path.read_bytes()
    return list(
        csv.DictReader((gzip.decompress(data) if path.suffix == ".gz" else data).decode().splitlines())
    )


def assert_same_table(old, new, tolerance):
    assert len(new) == len(old) > 0
    assert list(new[0])[: len(old[0])] == list(old[0])
    for was, now in zip(old, new, strict=True):
        for column, cell in was.items():
            if cell != now[column]:
                assert float(now[column]) == pytest.approx(float(cell), abs=tolerance, rel=tolerance), column


def test_every_command_flag_and_python_name_is_still_there():
    script = "from surface import surface; print(*surface(), sep='\\n')"
    now = subprocess.check_output([sys.executable, "-c", script], cwd=RELEASE.parent, text=True)
    assert set((RELEASE / "surface.txt").read_text().splitlines()) - set(now.splitlines()) == set()


@pytest.mark.parametrize("method", RELEASED_METHODS)
def test_every_method_gives_its_released_results(tmp_path, method):
    # A system file without `method` runs `fused`.
    choice = [] if method == "fused" else ["-m", method]
    gridhorizon(
        "estimate", RELEASE / "system.toml", RELEASE / "recording.csv", *choice, "-o", tmp_path / "e.csv"
    )
    assert_same_table(table(RELEASE / f"results/{method}.csv.gz"), table(tmp_path / "e.csv"), 2e-6)


def test_flows_and_bad_data_keep_their_columns_and_values(tmp_path):
    outputs = ["-o", "e.csv", "--flows", "flows.csv", "--bad-data", "bad.csv", "--events", "events.csv"]
    gridhorizon(
        "estimate", RELEASE / "system.toml", RELEASE / "recording.csv", "-m", "lnr", *outputs, cwd=tmp_path
    )
    assert_same_table(table(RELEASE / "results/flows.csv.gz"), table(tmp_path / "flows.csv"), 2e-4)
    assert_same_table(table(RELEASE / "results/bad-data.csv"), table(tmp_path / "bad.csv"), 0.01)
    assert (
        (tmp_path / "events.csv").read_text().startswith((RELEASE / "results/events.csv").read_text().strip())
    )


@pytest.mark.parametrize("path", sorted(RELEASE.glob("messages/*")), ids=lambda path: path.stem)
def test_a_released_message_is_read_whole(path):
    raw = path.read_bytes()
    assert msgpack.unpackb(raw).items() <= msgpack.unpackb(encode(decode(raw))).items()


@pytest.mark.parametrize("method", ["fused", "mpmhe", "pmhe"])
def test_an_area_uses_the_message_of_a_released_neighbour(method):
    system = load_system(RELEASE / "system.toml")
    sample, _ = next(iter(simulate(system, "constant", seed=1, start=1_767_225_600)))
    area = system.area("A2")
    agent = Agent(system, area, METHODS[method], Options(), live=False)
    agent.take_sample(sample.for_area(area), 0.0)
    agent.take_message(decode((RELEASE / f"messages/boundary-{method}.bin").read_bytes()), 0.0)
    (report,) = [output for output in agent.advance(0.0) if isinstance(output, Report)]
    assert agent.neighbours["A1"].standing == "heard"
    assert np.all(report.quality == 0)


def test_a_bundle_and_its_keys_open(tmp_path):
    folder = shutil.copytree(RELEASE / "deployment", tmp_path / "deployment")
    for secret in folder.rglob("*.key_secret"):
        secret.chmod(0o600)  # git does not keep the mode
    area = working_area(load_system(folder / "area-a1/system.toml"), METHODS["fused"], "A1")
    assert abs(area.h - load_system(RELEASE / "system.toml").area("A1").h).max() < 1e-9
    own = area_keys(folder / "area-a1/keys", "A1", ["A2"])
    assert zmq.curve_public(own.secret) == own.public == read_key(folder / "area-a2/keys/A1.key")
    viewer = viewer_keys(folder / "viewer/keys", ["A1", "A2"])
    assert viewer.public == read_key(folder / "area-a1/keys/viewers/viewer.key")


def test_every_metric_is_still_there():
    system = load_system("ieee14")
    vitals = Vitals(Agent(system, system.areas[0], METHODS["fused"], Options(), live=True), "fused", dict)
    names = {metric.name for metric in AreaCollector(vitals).collect()}
    assert {f"gridhorizon_{name}" for name in METRICS.split()} <= names


def test_every_route_still_answers(tmp_path):
    with live_grid(tmp_path, "ieee14") as grid, served("watch", grid.path, "--port", 0) as dashboard:
        grid.start_area("A1")
        grid.wait_for_event("A1", "started")
        assert [grid.get("A1", route)[0] for route in ("/metrics", "/healthz", "/readyz")] == [200, 200, 503]
        for route in ("/", "/page/main.js", "/api/grid", "/api/state", "/api/stream", "/api/buses/14"):
            connection = dashboard.connect()
            connection.request("GET", route)
            assert connection.getresponse().status == 200, route
            connection.close()
