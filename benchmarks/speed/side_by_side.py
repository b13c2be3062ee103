"""The peers and the methods for the papers' world: accuracy, time, memory and bytes on the wire.

python -m benchmarks.speed.side_by_side [SYSTEM ...] [--frames N] [--scenario S] [--rounds N] [--numpy]
"""

import argparse
import tempfile
import time
from contextlib import nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers import PEERS
from benchmarks.speed.area_costs import WARM_UP, Areas, drafted_system, least_of_rounds
from grid_math import compiled
from gridhorizon.jobs.demo.scoreboard import rms_error
from gridhorizon.results.text_table import TextTable
from rigs.kernels import numpy_only
from rigs.schedules import simulated
from topology.loading import load_system

PEGASE_AREAS = 45  # of about 30 buses
SLOW_PEER_FRAMES = 15
METHODS = ("fused", "mpmhe", "pmhe", "wls")
HEADER = [
    *("", "AMSE e-3", "Median ms", "p99 ms", "Sum ms", "With messages ms"),
    *("x PGM", "x floor", "MB", "kB sent"),
]


def amse(voltage, truth):
    return float(np.mean([rms_error(*pair) for pair in zip(voltage, truth, strict=False)][WARM_UP:]))


class Peer:
    def __init__(self, system, name, samples, truth, sigma):
        self._estimate = PEERS[name](system, sigma)
        self._samples = samples[: WARM_UP + SLOW_PEER_FRAMES if name == "pandapower" else None]
        exact = np.abs(self._estimate(system.h @ truth[0]) - truth[0]).max()
        if exact > 1e-5:
            raise SystemExit(
                f"{name} is {exact:.1e} pu out on noise-free data, so its time would mean nothing"
            )

    def costs(self):
        self.voltage, times_ms = [], []
        for sample in self._samples:
            began = time.perf_counter()
            self.voltage.append(self._estimate(sample.phasors))
            times_ms.append(1e3 * (time.perf_counter() - began))
        return times_ms


def compare(system, options):
    samples, truth = simulated(system, options.frames, options.scenario, seed=1, noise="heavy")
    runs = {name: Peer(system, name, samples, truth, system.sigma(system.channels)) for name in PEERS}
    runs |= {name: Areas(system, name, samples) for name in METHODS}
    costs = dict(
        zip(runs, least_of_rounds([run.costs for run in runs.values()], options.rounds), strict=True)
    )
    rows = []
    for name, run in runs.items():
        step_ms = costs[name][:, None] if name in PEERS else costs[name][..., 0]
        medians, p99s = np.percentile(step_ms, [50, 99], axis=0)
        ratios = [medians.max() / np.median(costs[peer]) for peer in ("power-grid-model", "floor")]
        agent_ms = megabytes = kilobytes = ""
        if name not in PEERS:
            agent_ms, megabytes = np.median(costs[name][..., 1], axis=0).max(), run.memory_mb().max()
            kilobytes = costs[name][..., 2].mean(axis=0).max() / 1e3
        times = [medians.max(), p99s.max(), medians.sum(), agent_ms]
        rows.append([name, amse(run.voltage, truth), *times, *ratios, megabytes, kilobytes])
    print(f"\n{system.grid.bus_count} buses, {len(system.pmus)} PMUs, {len(system.areas)} areas\n")
    print(TextTable(HEADER, rows).markdown(), flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help="default: ieee118, and PEGASE 1354 as `init` divides it")
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--scenario", default="off-nominal")
    parser.add_argument("--rounds", type=int, default=5, help="each frame's least time in these is kept")
    parser.add_argument("--numpy", action="store_true", help="leave the compiled kernels out")
    options = parser.parse_args(arguments)
    print("With the compiled kernels." if compiled.is_built() and not options.numpy else "With NumPy alone.")
    print("Median, p99, MB and kB are the slowest or largest area's; the sum is over the areas' medians.")
    kernels = numpy_only() if options.numpy else nullcontext()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1), kernels:
        for name in options.systems or ["ieee118", drafted_system(folder, "case1354pegase", PEGASE_AREAS)]:
            compare(load_system(name), options)


if __name__ == "__main__":
    main()
