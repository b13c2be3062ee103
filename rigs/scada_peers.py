"""SCADA readings and estimates from PYPOWER and pandapower, which share no code with ours."""

from functools import cache
from importlib import import_module

import numpy as np
from pypower.api import ppoption, runpf

from topology.formats.matpower import grid_from_tables


def pypower_case(name):
    return getattr(import_module(f"pypower.{name}"), name)()


def grid_of(case):
    tables = {key: np.atleast_2d(case[key]).astype(float) for key in ("baseMVA", "bus", "gen", "branch")}
    return grid_from_tables("case", tables, lambda table, row: f"{table} {row}")


def solved(case):
    """PYPOWER's voltages, and every magnitude, injection and flow of its solution as table rows."""
    result, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert success
    bus, base = result["bus"], result["baseMVA"]
    rows = []
    for number, load_p, load_q, magnitude in bus[:, [0, 2, 3, 7]]:
        p, q = result["gen"][result["gen"][:, 0] == number, 1:3].sum(axis=0) - (load_p, load_q)
        at = str(int(number))
        rows += [("vm", at, magnitude, 0.004), ("p", at, p / base, 0.01), ("q", at, q / base, 0.01)]
    for names, flows in zip(grid_of(case).end_names, result["branch"][:, 13:17] / base, strict=True):
        for name, (p, q) in zip(names, flows.reshape(2, 2), strict=True):
            rows += [("p", name, p, 0.01), ("q", name, q, 0.01)]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), tuple(rows)


@cache
def snapshot(name):
    """The grid, voltages and exact rows of one of PYPOWER's cases."""
    return grid_of(pypower_case(name)), *solved(pypower_case(name))


def noisy(rows, seed):
    errors = np.random.default_rng(seed).standard_normal(len(rows))
    return [
        (k, e, value + error * sigma, sigma) for (k, e, value, sigma), error in zip(rows, errors, strict=True)
    ]


def pandapower_net(case, rows):
    """The case as pandapower converts it, with these per-unit rows as its measurements."""
    import pandas as pd
    from pandapower.converter.pypower import from_ppc

    # On one base voltage and with no charging in transformers, the conversion changes no admittance.
    case = {**case, "bus": case["bus"].copy()}
    case["bus"][:, 9] = 100
    net = from_ppc(case)
    net.trafo["tap_side"] = "hv"
    grid, lookup = grid_of(case), net._from_ppc_lookups["branch"]
    table = []
    for kind, element, value, sigma in rows:
        scale = 1 if kind == "vm" else case["baseMVA"]
        if "-" in element:
            branch, end = grid.branch_end[element]
            part, index = lookup.element_type[branch], int(lookup.element[branch])
            side = (("hv", "lv") if part == "trafo" else ("from", "to"))[end]
            table.append((None, kind, part, index, value * scale, sigma * scale, side))
        else:  # pandapower counts load as positive
            sign = 1 if kind == "vm" else -1
            table.append((None, kind[0], "bus", int(element), sign * value * scale, sigma * scale, None))
    net.measurement = pd.DataFrame(table, columns=net.measurement.columns[:7])
    return net


def pandapower_estimate(net, tolerance=1e-6):
    from pandapower.estimation import estimate

    assert estimate(net, algorithm="wls", init="flat", tolerance=tolerance)["success"]
    result = net.res_bus_est.loc[net.bus.index]
    return result.vm_pu.to_numpy() * np.exp(1j * np.radians(result.va_degree.to_numpy()))
