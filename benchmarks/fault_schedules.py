"""Seeded schedules of loss, delay, duplication, reordering, partition, restart and source outage.

python -m benchmarks.fault_schedules [--schedules 1000] [--system ieee14] [--method fused]
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from rigs.schedules import try_schedule


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--system", default="ieee14")
    parser.add_argument("--method", action="append", choices=["fused", "mpmhe", "pmhe"])
    options = parser.parse_args()
    failed = 0
    for method in options.method or ["fused", "mpmhe", "pmhe"]:
        with threadpool_limits(1):
            outcomes = [try_schedule(options.system, method, seed) for seed in range(options.schedules)]
        broken = {seed: outcome for seed, outcome in enumerate(outcomes) if outcome.violations}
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
