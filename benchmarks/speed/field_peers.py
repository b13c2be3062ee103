"""`hybrid` beside power-grid-model and the prefactored sparse solve, on the same frames of field data.

python -m benchmarks.speed.field_peers [SYSTEM or MATPOWER CASE ...] [--seconds S] [--rounds N]
"""

import argparse
import tempfile
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.area_costs import Areas, drafted_system, least_of_rounds
from benchmarks.speed.side_by_side import Peer
from gridhorizon.jobs.demo.scoreboard import rms_error
from gridhorizon.results.text_table import TextTable
from rigs.schedules import simulated
from topology.loading import load_system

SYSTEMS = "ieee118-field", "case1354pegase", "case2869pegase"
LOST_SHARE = 0.03
HEADER = ["", "Error e-3", "Median ms", "Mean ms", "p99 ms", "Mean x PGM", "Slow loop, cores"]


def with_losses(system, samples):
    """Each PMU's frame is lost on its own, at random."""
    random = np.random.default_rng(1)
    pmu = np.repeat(np.arange(len(system.pmus)), [len(pmu.channels) for pmu in system.pmus])
    losses = random.random((len(samples), len(system.pmus))) < LOST_SHARE
    return [
        replace(sample, phasors=np.where(lost[pmu], np.nan, sample.phasors))
        for sample, lost in zip(samples, losses, strict=True)
    ]


def field_sigma(system, phasors):
    """For the peers: what each transformer may add, and a floor for light currents."""
    size = np.maximum(np.abs(phasors), 0.1 * system.grid.typical_power)
    return system.transformer_share(system.channels) * size


def compare(system, seconds, rounds):
    samples, truth = simulated(system, seconds * system.rate, "field", seed=1)
    sigma = field_sigma(system, samples[0].phasors)
    runs = {name: Peer(system, name, samples, truth, sigma) for name in ("floor", "power-grid-model")}
    runs["hybrid"] = Areas(system, "hybrid", samples)
    runs[f"hybrid, {LOST_SHARE:.0%} lost"] = Areas(system, "hybrid", with_losses(system, samples))
    costs = least_of_rounds([run.costs for run in runs.values()], rounds)
    # The second half, when the slow loop no longer hands over a new model several times a second.
    half = -len(samples) // 2
    times_ms = [(cost if cost.ndim == 1 else cost[..., 0].sum(axis=1))[half:] for cost in costs]
    rows = [
        [
            name,
            np.mean([rms_error(*pair) for pair in zip(run.voltage[half:], truth[half:], strict=True)]),
            *(np.median(ms), ms.mean(), np.percentile(ms, 99), ms.mean() / times_ms[1].mean()),
            run.slow_loop_s / seconds if isinstance(run, Areas) else "",
        ]
        for (name, run), ms in zip(runs.items(), times_ms, strict=True)
    ]
    print(f"\n{system.grid.bus_count} buses, {len(system.pmus)} PMUs, {len(system.areas)} areas\n")
    print(TextTable(HEADER, rows).markdown(), flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=SYSTEMS, help="a MATPOWER case runs as one area")
    parser.add_argument("--seconds", type=int, default=40)
    parser.add_argument("--rounds", type=int, default=2, help="each frame's least time in these is kept")
    options = parser.parse_args(arguments)
    print("Times are summed over the areas. The slow loop's share is of the whole run, from a cold start.")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in options.systems:
            system = load_system(drafted_system(folder, name, 1) if name.startswith("case") else name)
            compare(system, options.seconds, options.rounds)


if __name__ == "__main__":
    main()
