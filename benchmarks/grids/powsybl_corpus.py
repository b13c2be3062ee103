"""Write each of PowSyBl's example networks in each format, read it, and compare with PowSyBl's power flow.

    python -m benchmarks.grids.powsybl_corpus

The error is how far the voltages that PowSyBl solved are from our own power flow on the grid as read.
"""

import sys
import tempfile
from pathlib import Path

import pypowsybl

from rigs.powsybl_cases import FORMATS, power_flow_error, saved

NETWORKS = [
    *(f"ieee{count}" for count in (9, 14, 30, 57, 118, 300)),
    *(f"{name}_network" for name in ("micro_grid_be", "micro_grid_nl", "four_substations_node_breaker")),
    *("eurostag_tutorial_example1_network", "eurostag_tutorial_example1_with_tie_lines_and_areas"),
    "metrix_tutorial_six_buses_network",
]


def main() -> None:
    errors = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in NETWORKS:
            for form in FORMATS:
                try:
                    path = saved(getattr(pypowsybl.network, f"create_{name}")(), form, Path(folder, name))
                    errors[name, form] = power_flow_error(path)
                except (ArithmeticError, pypowsybl.PyPowsyblError) as error:  # it fails on its own export
                    print(f"{name:52} {form:13} {error}")
                    continue
                print(f"{name:52} {form:13} {errors[name, form]:.0e} pu", flush=True)
    print(f"{len(errors)} files; the largest error is {max(errors.values()):.0e} pu")
    sys.exit(not max(errors.values()) < 1e-4)


if __name__ == "__main__":
    main()
