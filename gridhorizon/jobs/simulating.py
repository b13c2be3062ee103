"""The files that `simulate` writes beside a recording of field data."""

import csv
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TextIO

import numpy as np

from pmu_stream.simulation import FieldSimulator
from pmu_stream.synthetic.field.scada import ScadaValue
from pmu_stream.synthetic.scenarios import SCENARIOS
from topology.system import System
from topology.system_file.spec import AreaSpec
from topology.system_file.writing import system_toml
from user_files.errors import InputError


def require_field_scenario(scenario: str, flags: Mapping[str, object]) -> None:
    """Where any of these flags was given."""
    for flag, value in flags.items():
        if value is not None and scenario in SCENARIOS:
            raise InputError(flag, "this is for field data", "Give --scenario field or field-day.")


def write_errors(file: TextIO, simulator: FieldSimulator) -> None:
    """Each planted error as a share, or for a phase in radians."""
    system, errors = simulator.system, simulator.errors
    table = csv.writer(file, lineterminator="\n")
    table.writerow(("element", "quantity", "error"))
    of_channels = np.column_stack([np.abs(errors.gain) - 1, np.angle(errors.gain)])
    for names, quantities, values in (
        ([channel.name for channel in system.channels], ("ratio", "phase"), of_channels),
        ([name for name, _ in system.grid.end_names], ("r", "x", "b"), errors.branch_error),
    ):
        for name, row in zip(names, values, strict=True):
            table.writerows((name, q, f"{error:.8f}") for q, error in zip(quantities, row, strict=True))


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
