"""The figures of docs/fused.md: `python -m benchmarks.scenarios [table|alarms|endurance]`."""

import argparse
import collections
from itertools import islice

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from pmu_stream.simulation import simulate
from rigs.fused_trials import (
    SCENARIOS,
    WARM_UP,
    Areas,
    errors,
    fused,
    system_named,
    trial,
    wls,
)


def table(options):
    """Errors are means over the seeds; the worst frame is the worst of any seed."""
    print("| Scenario | WLS | `fused` | Ratio | Worst frame | Coverage | Against one area |")
    print("|---|---|---|---|---|---|---|")
    for scenario in options.scenario or SCENARIOS:
        rows = []
        for seed in range(options.seeds):
            made = trial(options.system, scenario, seed=seed, heavy=options.heavy)
            run, plain = fused(made), errors(wls(made), made.truth)[WARM_UP:]
            ours = run.errors[WARM_UP:]
            one = np.nan if options.quick else fused(made, whole=True).errors[WARM_UP:].mean()
            rows.append((plain.mean(), ours.mean(), one, run.coverage, ours.max() / plain.max()))
        plain, ours, one, coverage, _ = np.mean(rows, axis=0)
        print(
            f"| {scenario} | {1e3 * plain:.2f} | {1e3 * ours:.2f} | {ours / plain:.2f} "
            f"| {max(row[-1] for row in rows):.2f} | {coverage:.0%} | {ours / one:.2f} |",
            flush=True,
        )


def _healthy_frames(system, scenario, frames, heavy):
    """Estimates of a grid whose instruments and lines are all in order, with the estimators."""
    areas = Areas(system)
    samples = simulate(system, scenario, seed=1, start=0, noise="heavy" if heavy else "gaussian")
    for sample, truth in islice(samples, frames):
        yield areas, areas.step(sample.phasors, sample.hertz), truth


def alarms(options):
    """Every event here is false."""
    system, frames = system_named(options.system), options.frames or 18_000
    for heavy in (False, True):
        counts = collections.Counter()
        for _, estimates, _ in _healthy_frames(system, "swing", frames, heavy):
            counts.update(str(event.kind) for estimate in estimates.values() for event in estimate.events)
            counts["frames with a neighbour set aside"] += any(e.set_aside for e in estimates.values())
        noise = "heavy-tailed" if heavy else "Gaussian"
        print(f"{noise} noise, {frames / system.rate / 60:.0f} minutes: {dict(counts)}", flush=True)


def endurance(options):
    system, frames = system_named(options.system), options.frames or 100_000
    print("| Frames | Error | Least eigenvalue | Memory, MB | Slowest area, ms |\n|---|---|---|---|---|")
    least, error, stretch = np.inf, 0.0, frames // 5
    for frame, (areas, estimates, truth) in enumerate(_healthy_frames(system, "demo", frames, True), 1):
        voltage = np.empty_like(truth)
        for area in areas.areas:
            voltage[area.bus_rows] = estimates[area.name].voltage[: area.own_count]
        blocks = np.concatenate([estimate.covariance for estimate in estimates.values()])
        least = np.minimum(least, np.linalg.eigvalsh(blocks).min())
        error += errors(voltage[None], truth[None]).item()
        if frame % stretch == 0:
            print(
                f"| {frame} | {1e3 * error / stretch:.2f} | {least:.1e} "
                f"| {psutil.Process().memory_info().rss / 1e6:.1f} "
                f"| {1e3 * max(areas.seconds.values()) / frame:.2f} |",
                flush=True,
            )
            least, error = np.inf, 0.0


def main():
    jobs = {job.__name__: job for job in (table, alarms, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?", choices=jobs, default="table")
    parser.add_argument("--system", default="ieee118")
    parser.add_argument("--scenario", action="append", choices=SCENARIOS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--heavy", action="store_true", help="3 %% of all parts are outliers")
    parser.add_argument("--quick", action="store_true", help="skip the run as one area")
    parser.add_argument("--frames", type=int)
    options = parser.parse_args()
    with threadpool_limits(1):
        jobs[options.job](options)


if __name__ == "__main__":
    main()
