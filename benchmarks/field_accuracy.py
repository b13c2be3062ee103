"""`hybrid`'s error on field data, beside least squares that is weighted for the same errors, and `fused`.

python -m benchmarks.field_accuracy [--seeds N] [SCENARIO ...]
"""

import argparse
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from area_agent.model import area_model
from gridhorizon.results.text_table import TextTable
from pmu_stream.synthetic.field.thinning import thinned
from rigs.field_trials import as_one_area, rms, trial
from rigs.schedules import system_named
from state_estimators.static.weighted_wls import WeightedWls

SYSTEM = "ieee118-field"
SCORED_FRAMES = 12  # spread over the second half
HEADER = ["Scenario", "hybrid", "As one area", "Weighted WLS", "fused", "z", "Events"]


class Scenario(NamedTuple):
    seconds: int = 12
    loads: str = "field"
    faults: tuple[str, ...] = ()
    pmus: int | None = None
    has_scada: bool = False


SCENARIOS = {
    "cold start": Scenario(),
    "a day's loads": Scenario(40, "field-day"),
    "miswired": Scenario(faults=("miswire:I49-54", "miswire:V100=1.05")),
    "clock jump": Scenario(faults=("clock:49=5@4",)),
    "unreported switching": Scenario(faults=("trip:49-69@4", "tap:30-17@4")),
    "12 PMUs": Scenario(pmus=12),
    "12 PMUs and SCADA": Scenario(pmus=12, has_scada=True),
}


def scores(scenario, seed):
    """The errors of the table's four columns, z, and the number of things that were named."""
    system = system_named(SYSTEM)
    system = thinned(system, scenario.pmus) if scenario.pmus else system
    count = scenario.seconds * system.rate
    scored = np.linspace(count // 2, count - 1, SCORED_FRAMES).astype(int)

    def run(**options):
        scada = (lambda value: value) if scenario.has_scada else None
        return trial(
            system, count, *scenario.faults, scenario=scenario.loads, seed=seed, scada=scada, **options
        )

    hybrid, others = run(), [np.nan, np.nan]
    if not scenario.pmus:
        white_noise = np.sqrt(np.mean(hybrid.planted.white_noise**2, axis=1))
        wls = WeightedWls(area_model(system, system.whole), white_noise)
        static = [wls.solve(hybrid.samples[frame].phasors) for frame in scored]
        others = [rms(static - hybrid.truth[scored]), run(method="fused").error(scored)]
    errors = hybrid.error(scored), run(model=as_one_area(system)).error(scored), *others
    return (
        *(1e3 * error for error in errors),
        np.sqrt(np.mean(hybrid.sigmas(scored) ** 2)),
        len(hybrid.named()),
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS), help=", ".join(SCENARIOS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    rows = []
    with threadpool_limits(1):
        for name in options.scenarios:
            runs = np.array([scores(SCENARIOS[name], seed) for seed in range(1, options.seeds + 1)])
            pooled = np.sqrt(np.mean(runs[:, :-1] ** 2, axis=0))
            named = ", ".join(str(int(count)) for count in runs[:, -1])
            rows.append([name, *("refuses" if np.isnan(value) else value for value in pooled), named])
    print("RMS errors in 1e-3 pu, over the seeds. Events are the things named, for each seed.")
    print(TextTable(HEADER, rows).markdown())


if __name__ == "__main__":
    main()
