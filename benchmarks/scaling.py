"""The median area's cost as the grid grows at a fixed area size, and as the areas grow on one grid.

python -m benchmarks.scaling
"""

import tempfile
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.area_costs import area_costs, drafted_system
from gridhorizon.text_table import TextTable
from tests.live_grid import live_grid
from tests.schedules import simulated
from topology.loading import load_system

FRAMES = 60
GROWING_GRID = [("case118", 4), ("case1354pegase", 45), ("case2869pegase", 96), ("case9241pegase", 308)]
GROWING_AREAS = [("case1354pegase", areas) for areas in (90, 23, 12)]
HEADER = ["Buses", "Areas", "Buses an area", "Median ms", "Slowest ms", "Heap MB", "Process MB", "kB sent"]


def process_mb(folder, path, area):
    """A real `area` process, once it has read the whole grid's system file and built its estimator."""
    with live_grid(Path(tempfile.mkdtemp(dir=folder)), path) as grid:
        process = psutil.Process(grid.start_area(area).pid)
        grid.wait_for_event(area, "started")
        return process.memory_info().rss / 1e6


def row(folder, case, count):
    path = drafted_system(folder, case, count)
    system = load_system(path)
    costs = area_costs(system, "fused", simulated(system, FRAMES, "off-nominal", noise="heavy")[0])
    medians = np.median(costs.step_ms, axis=0)
    memory = [
        np.median(costs.memory_mb),
        process_mb(folder, path, system.area_names[np.argsort(medians)[count // 2]]),
    ]
    buses = system.grid.bus_count
    return [
        buses,
        count,
        round(buses / count),
        np.median(medians),
        medians.max(),
        *memory,
        np.median(costs.sent_bytes) / 1e3,
    ]


def main():
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for cases in (GROWING_GRID, GROWING_AREAS):
            print(TextTable(HEADER, [row(folder, *case) for case in cases]).markdown(), flush=True)


if __name__ == "__main__":
    main()
