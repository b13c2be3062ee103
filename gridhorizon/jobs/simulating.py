"""The work of `simulate`: choosing the simulator, and what goes with a recording of field data."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TextIO, cast

import numpy as np

from pmu_stream.simulation import Fault, FieldSimulator, Simulator, simulate, simulate_field
from pmu_stream.synthetic.field.faults import parse_fault
from pmu_stream.synthetic.field.scada import ScadaValue
from pmu_stream.synthetic.scenarios import FIELD_SCENARIOS, SCENARIOS, Noise
from topology.system import System
from topology.system_file.spec import AreaSpec
from topology.system_file.writing import system_toml
from user_files.errors import InputError

# Fixed, so that one seed always gives the same recording: 2026-01-01 00:00:00 UTC.
START = 1_767_225_600
ERROR_COLUMNS = ("element", "quantity", "error")


def require_field_scenario(scenario: str, flags: Mapping[str, object]) -> None:
    """Where any of these flags was given."""
    for flag, value in flags.items():
        if value is not None and scenario in SCENARIOS:
            raise InputError(flag, "this is for field data", "Give --scenario field or field-day.")


def start_simulator(
    system: System,
    scenario: str,
    *,
    seed: int,
    noise: str | None,
    faults: Iterable[str | Fault],
    error_seed: int | None,
) -> Simulator | FieldSimulator:
    kind = cast(Noise | None, noise)
    if scenario not in FIELD_SCENARIOS:
        return simulate(system, scenario, seed=seed, start=START, noise=kind)
    parsed = [fault if isinstance(fault, Fault) else parse_fault(str(fault)) for fault in faults]
    return simulate_field(
        system, scenario, seed=seed, start=START, noise=kind, faults=parsed, error_seed=error_seed
    )


def write_errors(file: TextIO, simulator: FieldSimulator) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(ERROR_COLUMNS)
    table.writerows((name, quantity, f"{error:.8f}") for name, quantity, error in planted_errors(simulator))


def planted_errors(simulator: FieldSimulator) -> Iterator[tuple[str, str, float]]:
    """Each as a share, or for a phase in radians."""
    system, errors = simulator.system, simulator.errors
    of_channels = np.column_stack([np.abs(errors.gain) - 1, np.angle(errors.gain)])
    for names, quantities, values in (
        ([channel.name for channel in system.channels], ("ratio", "phase"), of_channels),
        ([name for name, _ in system.grid.end_names], ("r", "x", "b"), errors.branch_error),
    ):
        for name, row in zip(names, values, strict=True):
            yield from ((name, q, float(error)) for q, error in zip(quantities, row, strict=True))


def write_system(file: TextIO, system: System, path: Path) -> None:
    """`path` is where the file goes: the paths in it are made to hold from there."""

    def moved(relative: str) -> str:
        target, folder = (system.path.parent / relative.replace("\\", "/")).resolve(), path.resolve().parent
        return (Path(os.path.relpath(target, folder)) if target.is_relative_to(folder) else target).as_posix()

    def scada_moved(area: AreaSpec) -> AreaSpec:
        paths = {"scada": area.scada, "scada_points": area.scada_points}
        return area.model_copy(update={k: moved(p) for k, p in paths.items() if p and "://" not in p})

    spec = system.spec.model_copy(update={"area": list(map(scada_moved, system.spec.area))})
    file.write(
        system_toml(
            spec.model_copy(update={"case": moved(spec.case), "keys": spec.keys and moved(spec.keys)})
        )
    )


class ScanWriter:
    def __init__(self, file: TextIO) -> None:
        self._file = file
        file.write(",".join(ScadaValue._fields) + "\n")

    def write(self, values: Iterable[ScadaValue]) -> None:
        self._file.write(
            "".join(f"{v.time:.6f},{v.kind},{v.element},{v.value:.6f},{v.sigma:.6f}\n" for v in values)
        )
