"""Writes the files that pin a release. Run it with that release's Python, in a new folder named for it."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from surface import surface

import topology
from area_agent.agent import Agent
from coordinator_free_net.messages import EstimateMessage, EventNote, StatusMessage, encode
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from topology.loading import load_system


def run(*arguments):
    subprocess.run([sys.executable, "-m", "gridhorizon", *map(str, arguments)], check=True)


def compress(name):
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes(), mtime=0))
    Path(name).unlink()


def record_messages():
    from pmu_stream.simulation import simulate

    system = load_system("system.toml")
    sample, _ = next(iter(simulate(system, "constant", seed=1, start=1_767_225_600)))
    for name, method in METHODS.items():
        if method.distributed:
            area = system.areas[0]
            agent = Agent(system, area, method, Options(), live=False)
            agent.take_sample(sample.for_area(area), 0.0)
            Path(f"messages/boundary-{name}.bin").write_bytes(encode(next(agent.advance(0.0))))
    event, values = (EventNote(5.0, "bad_channel", "V2", "why"),), np.array([[1.02], [-3.0], [0.001], [0.05]])
    estimate = EstimateMessage("A1", 5.0, np.array([2]), *values, np.array([1], np.uint8), ("2-3",), event)
    status = StatusMessage("A1", "fused", 5.0, 150, 30.0, 1.5, 0, True, {"A2": "heard"}, 1, event)
    Path("messages/estimate.bin").write_bytes(encode(estimate))
    Path("messages/status.bin").write_bytes(encode(status))


for folder in ("results", "messages"):
    Path(folder).mkdir()
shutil.copy(Path(topology.__file__).with_name("systems") / "ieee14.m", "grid.m")
run("init", "grid.m", "--areas", 2, "-o", "system.toml")
run("simulate", "system.toml", "--scenario", "demo", "--frames", 12, "--seed", 1, "-o", "recording.csv")
for method in METHODS:
    run("estimate", "system.toml", "recording.csv", "-m", method, "-o", f"results/{method}.csv")
    compress(f"results/{method}.csv")
tables = [
    "--flows",
    "results/flows.csv",
    "--bad-data",
    "results/bad-data.csv",
    "--events",
    "results/events.csv",
]
run("estimate", "system.toml", "recording.csv", "-m", "lnr", "-o", "/dev/null", *tables)
compress("results/flows.csv")
run("deploy", "system.toml", "-o", "deployment")
record_messages()
Path("surface.txt").write_text("\n".join(surface()) + "\n")
