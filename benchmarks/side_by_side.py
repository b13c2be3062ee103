"""Our methods and the peers on the same frames: accuracy, time, memory and bytes on the wire.

python -m benchmarks.side_by_side [SYSTEM ...] [--frames N] [--scenario S]
"""

import argparse
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.area_costs import WARM_UP, area_costs, drafted_system
from benchmarks.peers import PEERS
from gridhorizon.demo.scoreboard import rms_error
from gridhorizon.text_table import TextTable
from tests.schedules import simulated
from topology.loading import load_system

PEGASE_AREAS = 45  # of about 30 buses
SLOW_PEER_FRAMES = 15
HEADER = ["", "AMSE e-3", "Median ms", "p99 ms", "Sum ms", "With messages ms", "x PGM", "MB", "kB sent"]


def amse(voltage, truth):
    return float(np.mean([rms_error(*pair) for pair in zip(voltage, truth, strict=False)][WARM_UP:]))


def peer_row(system, name, samples, truth):
    estimate = PEERS[name](system)
    exact = np.abs(estimate(system.h @ truth[0]) - truth[0]).max()
    if exact > 1e-5:
        raise SystemExit(f"{name} is {exact:.1e} pu out on noise-free data, so its time would mean nothing")
    voltage, times_ms = [], []
    for sample in samples[: WARM_UP + SLOW_PEER_FRAMES if name == "pandapower" else None]:
        began = time.perf_counter()
        voltage.append(estimate(sample.phasors))
        times_ms.append(1e3 * (time.perf_counter() - began))
    median, p99 = np.percentile(times_ms[WARM_UP:], [50, 99])
    return [name, amse(voltage, truth), median, p99, median, "", "", "", ""]


def our_row(system, method, samples, truth):
    costs = area_costs(system, method, samples)
    medians, p99s = np.percentile(costs.step_ms, [50, 99], axis=0)
    times = [medians.max(), p99s.max(), medians.sum(), np.median(costs.agent_ms, axis=0).max()]
    return [
        method,
        amse(costs.voltage, truth),
        *times,
        "",
        costs.memory_mb.max(),
        costs.sent_bytes.max() / 1e3,
    ]


def compare(system, frames, scenario):
    samples, truth = simulated(system, frames, scenario, seed=1, noise="heavy")
    rows = {name: peer_row(system, name, samples, truth) for name in PEERS}
    rows |= {name: our_row(system, name, samples, truth) for name in ("fused", "mpmhe", "pmhe", "wls")}
    for row in rows.values():
        row[6] = row[2] / rows["power-grid-model"][2]
    print(f"\n{system.grid.bus_count} buses, {len(system.pmus)} PMUs, {len(system.areas)} areas\n")
    print(TextTable(HEADER, list(rows.values())).markdown(), flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help="default: ieee118, and PEGASE 1354 as `init` divides it")
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--scenario", default="off-nominal")
    options = parser.parse_args(arguments)
    print("Median, p99, MB and kB are the slowest or largest area's; the sum is over the areas' medians.")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in options.systems or ["ieee118", drafted_system(folder, "case1354pegase", PEGASE_AREAS)]:
            compare(load_system(name), options.frames, options.scenario)


if __name__ == "__main__":
    main()
