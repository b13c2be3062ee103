"""The median area's cost as the grid grows at a fixed area size, and as the areas grow on one grid.

python -m benchmarks.speed.scaling
"""

import tempfile
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.speed.area_costs import Areas, drafted_system, least_of_rounds
from gridhorizon.results.text_table import TextTable
from rigs.live_grid import live_grid
from rigs.schedules import simulated
from topology.loading import load_system

FRAMES, ROUNDS = 60, 3
GROWING_GRID = [("case118", 4), ("case1354pegase", 45), ("case2869pegase", 96), ("case9241pegase", 308)]
GROWING_AREAS = [("case1354pegase", areas) for areas in (90, 23, 12)]
HEADER = ["Buses", "Areas", "Buses an area", "Median ms", "Slowest ms", "Heap MB", "Process MB", "kB sent"]


def process_mb(folder, path, area):
    """A real `area` process, once it has read the whole grid's system file and built its estimator."""
    with live_grid(Path(tempfile.mkdtemp(dir=folder)), path) as grid:
        process = psutil.Process(grid.start_area(area).pid)
        grid.wait_for_event(area, "started")
        return process.memory_info().rss / 1e6


def table(folder, cases):
    paths = [drafted_system(folder, *case) for case in cases]
    systems = [load_system(path) for path in paths]
    runs = [Areas(s, "fused", simulated(s, FRAMES, "off-nominal", noise="heavy")[0]) for s in systems]
    rows = []
    for path, system, run, costs in zip(
        paths, systems, runs, least_of_rounds([run.costs for run in runs], ROUNDS), strict=True
    ):
        buses, count, medians = system.grid.bus_count, len(system.areas), np.median(costs[..., 0], axis=0)
        median_area = system.area_names[np.argsort(medians)[count // 2]]
        memory = [np.median(run.memory_mb()), process_mb(folder, path, median_area)]
        sent_kb = np.median(costs[..., 2].mean(axis=0)) / 1e3
        rows.append([buses, count, round(buses / count), np.median(medians), medians.max(), *memory, sent_kb])
    return TextTable(HEADER, rows)


def main():
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for cases in (GROWING_GRID, GROWING_AREAS):
            print(table(folder, cases).markdown(), flush=True)


if __name__ == "__main__":
    main()
