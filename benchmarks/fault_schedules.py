"""Seeded schedules of loss, delay, duplication, reordering, partition, restart and source outage.

Where the method bears it, half also have slow links throughout, and half a line trip, dead bus or island.

python -m benchmarks.fault_schedules [--schedules 1000] [--system ieee14] [--method fused]
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from rigs.schedules import try_schedule

DISTRIBUTED = ["hybrid", "fused", "mpmhe", "pmhe"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first schedule's seed")
    parser.add_argument("--system", default="ieee14")
    parser.add_argument("--method", action="append", choices=DISTRIBUTED)
    options = parser.parse_args()
    failed, seeds = 0, range(options.first, options.first + options.schedules)
    for method in options.method or DISTRIBUTED:
        with threadpool_limits(1):
            outcomes = [try_schedule(options.system, method, seed) for seed in seeds]
        broken = {seed: outcome for seed, outcome in zip(seeds, outcomes, strict=True) if outcome.violations}
        for seed, outcome in broken.items():
            print(f"{method}, schedule {seed}: {outcome.violations[0]}")
        coverage, recovery = np.array([(outcome.coverage, outcome.recovery) for outcome in outcomes]).T
        print(
            f"{method} on {options.system}: {len(outcomes) - len(broken)} of {len(outcomes)} hold; "
            f"coverage {coverage.mean():.1%} (least {coverage.min():.1%}); "
            f"worst ok row {max(outcome.worst_sigmas for outcome in outcomes):.1f} deviations; "
            f"error after healing {np.median(recovery):.2f} x usual (most {recovery.max():.2f})"
        )
        failed += len(broken)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
