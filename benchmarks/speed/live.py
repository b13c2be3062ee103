"""Six live IEEE 118 areas and the replayer: latency, missed deadlines, lost frames and memory.

python -m benchmarks.speed.live [--rate 60] [--seconds 300] [--method M] [--restart]
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from gridhorizon.results.text_table import TextTable
from rigs.live_grid import live_grid

SETTLED_S = 10
HEADER = [
    *("Area", "Frames", "Lost", "Late"),
    *("Median ms", "p99 ms", "Worst ms", "Own p99 ms <="),
    *("Core %", "MB early", "MB at end"),
]


def percentile_bound_ms(metrics, share):
    buckets = sorted(
        (float(key[1]), n) for key, n in metrics.items() if key[0].endswith("latency_seconds_bucket")
    )
    return 1e3 * next(bound for bound, count in buckets if count >= share * buckets[-1][1])


def latencies_ms(folder, name, rate):
    """From the moment that the replayer began to send a frame to any area."""
    sent = {round(stamp * rate): at for stamp, at in np.load(f"{folder}/replay.npy")[::-1]}
    return [1e3 * (at - sent[round(stamp * rate)]) for stamp, at in np.load(f"{folder}/{name}.npy")]


def time_recoveries(grid, name, options):
    process = grid.processes[name]
    process.kill()
    process.wait()
    time.sleep(3)
    began = time.monotonic()
    process = grid.start_area(name, *options)
    grid.wait_for_more(1, [name])
    print(f"after kill -9, {name} published {time.monotonic() - began:.2f} s from its start")
    time.sleep(3)
    process.send_signal(signal.SIGSTOP)
    time.sleep(3)
    began = time.monotonic()
    process.send_signal(signal.SIGCONT)
    grid.wait_for_more(3 * grid.system.rate, [name])
    print(f"after 3 s of SIGSTOP, {name} had caught up in {time.monotonic() - began:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=30)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--method", default="fused")
    parser.add_argument("--restart", action="store_true", help="also kill, restart and freeze A4")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does before it loads NumPy
    with (
        tempfile.TemporaryDirectory() as folder,
        live_grid(Path(folder), "ieee118", rate=options.rate) as grid,
    ):
        grid.command = lambda name: [sys.executable, "-m", "benchmarks.speed.stamped", f"{folder}/{name}.npy"]
        names = grid.system.area_names
        flags = {
            name: ["-m", options.method, "--checkpoint", f"{folder}/{name}.checkpoint"] for name in names
        }
        for name in names:
            grid.start_area(name, *flags[name])
        grid.start_replay("--scenario", "demo")
        grid.wait_for_more(1, names)
        if options.restart:
            time.sleep(3)
            time_recoveries(grid, "A4", flags["A4"])
        processes = {name: psutil.Process(grid.processes[name].pid) for name in names}
        time.sleep(SETTLED_S)
        early = {name: (p.cpu_percent(), p.memory_info().rss / 1e6)[1] for name, p in processes.items()}
        time.sleep(max(1, options.seconds - SETTLED_S))
        usage = {
            name: [p.cpu_percent(), early[name], p.memory_info().rss / 1e6] for name, p in processes.items()
        }
        metrics = {name: grid.metrics(name) for name in names}
        grid.stop("replay")
        grid.stop(*names)
        rows = []
        for name in names:
            frames, last = grid.frames(name), grid.log(name)[-1]
            counts = [len(frames), int(np.sum(np.diff(frames) - 1)), last["deadline_misses"]]
            latencies = np.percentile(latencies_ms(folder, name, options.rate), [50, 99, 100])
            rows.append([name, *counts, *latencies, percentile_bound_ms(metrics[name], 0.99), *usage[name]])
    print(TextTable(HEADER, rows).markdown())


if __name__ == "__main__":
    main()
