"""A grid from whatever holds one: a name, a file, a system, a pandapower network or a MATPOWER dict."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from gridhorizon.jobs.scada.ieee_cases import PACKAGED, packaged_case
from topology.formats.cases import read_case
from topology.formats.matpower import grid_from_matpower
from topology.formats.pandapower_json import grid_from_pandapower
from topology.grid import Grid
from topology.loading import load_system
from topology.system import System
from user_files.errors import InputError


def as_grid(case: Any) -> Grid:
    if isinstance(case, Grid | System):
        return case if isinstance(case, Grid) else case.grid
    if isinstance(case, str | PathLike):
        return load_case(Path(case))[0]
    if any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__):
        return grid_from_pandapower(case)
    if isinstance(case, Mapping):
        return grid_from_matpower(case)
    cure = "Give a pandapower network, a MATPOWER dict, or a case file's name."
    raise InputError("case", f"a {type(case).__name__} is not a grid", cure)


def load_case(case: str | Path) -> tuple[Grid, list[Path]]:
    """The grid of a case file, a system file or a bundled name, and the files that it came from."""
    path = Path(case)
    if str(case) in PACKAGED and not path.is_file():
        return packaged_case(str(case)), []
    if path.suffix.lower() != ".toml" and (path.suffix or path.is_file()):
        return read_case(path), [path]
    system = load_system(case)
    return system.grid, [system.path, system.path.parent / system.spec.case]
