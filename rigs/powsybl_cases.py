"""Files that PowSyBl writes, and its own power flow as the right answer for them."""

from dataclasses import replace

import numpy as np
import pypowsybl

from topology.formats.cases import read_case
from topology.power_flow import solve_power_flow

FORMATS = {
    "XIIDM": (".xiidm", "XIIDM", {}),
    "CGMES 2.4.15": (".zip", "CGMES", {}),
    "CGMES 3": (".zip", "CGMES", {"iidm.export.cgmes.cim-version": "100"}),
}


def solve(network):
    """With fixed taps and no reactive limits, as our power flow has it."""
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        component_mode=pypowsybl.loadflow.ComponentMode.ALL_CONNECTED,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={
            "slackBusSelectionMode": "LARGEST_GENERATOR",
            "newtonRaphsonConvEpsPerEq": "1e-9",
        },
    )
    results = pypowsybl.loadflow.run_ac(network, parameters)
    if results[0].status.name != "CONVERGED":
        raise ArithmeticError("PowSyBl's own power flow does not converge")
    # It leaves the slack's share out of the generator's output.
    generators = network.get_generators(all_attributes=True)
    for slack in (slack for result in results for slack in result.slack_bus_results):
        for unit in generators[generators.bus_id == slack.id].index[:1]:
            power = generators.target_p[unit] + slack.active_power_mismatch
            network.update_generators(id=unit, target_p=power, p=-power)
    return network


def saved(network, form, stem):
    suffix, name, parameters = FORMATS[form]
    path = stem.with_name(f"{stem.name}-{form.replace(' ', '').replace('.', '')}{suffix}")
    solve(network).save(path, name, parameters)
    return path


def power_flow_error(path):
    """How far PowSyBl's power flow of this file is from ours, in per unit, but for a common angle."""
    solved, grid = read_case(saved(pypowsybl.network.load(path), "XIIDM", path)), read_case(path)
    assert grid.position == solved.position
    # The two programs may choose different slack buses, so ours is given the other's dispatch.
    voltage = solve_power_flow(
        replace(grid, buses=replace(solved.buses, shunt=grid.buses.shunt), generators=solved.generators)
    )
    stored = solved.buses.voltage
    known = ~np.isin(grid.buses.number, list(grid.internal)) & (stored != 1)
    island = grid.islands()[known]
    ratio = stored[known] / voltage[known]
    turn = ratio[np.unique(island, return_index=True)[1]][np.unique(island, return_inverse=True)[1]]
    return np.abs(voltage[known] * turn / np.abs(turn) - stored[known]).max()
