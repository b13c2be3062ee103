"""MATPOWER `.m` files."""

import re

import numpy as np

from topology.formats.matpower import grid_from_tables
from topology.grid import Grid


def parse_matpower(text: str, path: object) -> Grid:
    text = re.sub(r"%.*", "", text)
    fields = {"baseMVA": np.array([[float(x)]]) for x in re.findall(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)}
    for name, body in re.findall(r"mpc\.(bus|gen|branch|branch_shunt)\s*=\s*\[([^\]]*)\]", text):
        fields[name] = np.array([row.split() for row in re.split("[;\n]", body) if row.strip()], float)
    return grid_from_tables(path, fields, lambda table, row: f"{path}, {table} {row + 1}")
