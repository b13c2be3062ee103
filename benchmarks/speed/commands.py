"""Whole commands: `--help`, `estimate` on IEEE 118, the bytes that it writes, and `run` against `estimate`.

python -m benchmarks.speed.commands [--seconds 100 600] [--runs N]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rigs.commands import GRIDHORIZON
from topology.loading import load_system

# Linux counts a parent's peak memory into its child's, so a bare interpreter starts each command.
STARTER = """
import os, subprocess, sys, time
began = time.perf_counter()
process = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(process.pid, 0)
print(status, time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


class Usage(NamedTuple):
    wall_s: float
    processor_s: float
    peak_mb: float


def measured(*arguments):
    report = subprocess.check_output([sys.executable, "-c", STARTER, *GRIDHORIZON, *map(str, arguments)])
    status, wall_s, processor_s, kibibytes = map(float, report.split())
    if status:
        raise SystemExit(f"gridhorizon {arguments[0]} failed")
    return Usage(wall_s, processor_s, kibibytes * 1024 / 1e6)


def voltages(path):
    magnitude, angle = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(3, 4), unpack=True)
    return magnitude * np.exp(1j * np.radians(angle))


def time_estimate(folder, seconds):
    recording = folder / "field.csv"
    measured("simulate", "ieee118", "--scenario", "field", "--frames", 30 * seconds, "-o", recording)
    wall_s, processor_s, peak_mb = measured(
        "estimate", "ieee118", recording, "-m", "hybrid", "-o", folder / "e.csv"
    )
    print(
        f"estimate, hybrid, {seconds} s: {wall_s:.1f} s ({processor_s:.1f} of processor), "
        f"{seconds / wall_s:.1f} x real time, {peak_mb:.0f} MB",
        flush=True,
    )


def weigh_files(folder, frames=1800):
    system = load_system("ieee118")
    counts = {
        "bus": system.grid.bus_count,
        "branch": len(system.grid.end_names),
        "phasor": len(system.channels),
    }
    for suffix in ("csv", "parquet"):
        estimates, flows, recording = paths = [folder / f"{unit}.{suffix}" for unit in counts]
        measured("simulate", "ieee118", "--scenario", "field", "--frames", frames, "-o", recording)
        measured("estimate", "ieee118", recording, "-m", "hybrid", "-o", estimates, "--flows", flows)
        for path, (unit, count) in zip(paths, counts.items(), strict=True):
            size = path.stat().st_size / frames
            daily_gb = size * system.rate * 86_400 / 1e9
            print(f"{suffix}: {size / count:.1f} bytes a {unit} and frame, {daily_gb:.1f} GB a day")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="how many seeds to compare `run` on")
    parser.add_argument("--seconds", type=int, nargs="*", default=[100, 600], help="of data for `estimate`")
    options = parser.parse_args(arguments)
    runs = options.runs
    print(f"--help: {np.median([measured('--help').wall_s for _ in range(9)]):.3f} s")
    with tempfile.TemporaryDirectory() as folder:
        recording, estimated, ran = (Path(folder) / name for name in ("rec.csv", "estimate.csv", "run.csv"))
        for seconds in options.seconds:
            time_estimate(Path(folder), seconds)
        weigh_files(Path(folder))
        differences = []
        for seed in range(runs):
            measured(
                "simulate", "ieee118", "--scenario", "demo", "--frames", 240, "--seed", seed, "-o", recording
            )
            method = ("fused", "mpmhe")[seed % 2]
            measured("estimate", "ieee118", recording, "-m", method, "-o", estimated)
            measured("run", "ieee118", "--recording", recording, "-m", method, "-o", ran)
            differences.append(np.abs(voltages(ran) - voltages(estimated)).max())  # a lost row fails here
            print(
                f"run, {method}, seed {seed}: every row, at most {differences[-1]:.1e} pu from estimate",
                flush=True,
            )
        if runs:
            print(f"{sum(difference <= 1e-5 for difference in differences)} of {runs} runs within 1e-5 pu")


if __name__ == "__main__":
    main()
