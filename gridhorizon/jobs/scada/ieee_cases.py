"""IEEE 57 and 300, which are not bundled: they come with the `cases` extra."""

from importlib import import_module

import numpy as np

from topology.formats.matpower import grid_from_tables
from topology.grid import Grid
from user_files.errors import InputError

PACKAGED = {"ieee57": "case57", "ieee300": "case300"}


def packaged_case(name: str) -> Grid:
    function = PACKAGED[name]
    try:
        case = getattr(import_module(f"pypower.{function}"), function)()
    except ImportError:
        cure = "Install it with `pip install pypower`."
        raise InputError(name, "this case comes from PYPOWER, which is not installed", cure) from None
    tables = {key: np.atleast_2d(case[key]).astype(float) for key in ("baseMVA", "bus", "gen", "branch")}
    return grid_from_tables(name, tables, lambda table, row: f"{name}, {table} {row + 1}")
