"""Whole commands: `--help`, `estimate` on 10 s and 100 s of IEEE 118, and `run` against `estimate`.

python -m benchmarks.speed.commands [--runs N]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rigs.commands import GRIDHORIZON

# Linux counts a parent's peak memory into its child's, so a bare interpreter starts each command.
STARTER = """
import os, subprocess, sys, time
began = time.perf_counter()
process = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(process.pid, 0)
print(status, time.perf_counter() - began, usage.ru_maxrss)
"""


def measured(*arguments):
    """Seconds on the wall clock, and peak memory in MB."""
    report = subprocess.check_output([sys.executable, "-c", STARTER, *GRIDHORIZON, *map(str, arguments)])
    status, seconds, kibibytes = map(float, report.split())
    if status:
        raise SystemExit(f"gridhorizon {arguments[0]} failed")
    return seconds, kibibytes * 1024 / 1e6


def voltages(path):
    magnitude, angle = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(3, 4), unpack=True)
    return magnitude * np.exp(1j * np.radians(angle))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="how many seeds to compare `run` on")
    runs = parser.parse_args(arguments).runs
    print(f"--help: {np.median([measured('--help')[0] for _ in range(9)]):.3f} s")
    with tempfile.TemporaryDirectory() as folder:
        recording, estimated, ran = (Path(folder) / name for name in ("rec.csv", "estimate.csv", "run.csv"))
        for frames in (300, 3000):
            measured("simulate", "ieee118", "--scenario", "demo", "--frames", frames, "-o", recording)
            seconds, megabytes = measured("estimate", "ieee118", recording, "-o", estimated)
            speed = frames / 30 / seconds
            print(f"estimate, {frames} frames: {seconds:.1f} s, {speed:.1f} x real time, {megabytes:.0f} MB")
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
