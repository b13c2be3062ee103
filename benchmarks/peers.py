"""Other estimators, set up fairly on a system's PMUs.

Each takes the channels' deviations, and gives a function from phasors to voltages.
"""

import logging
import warnings

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

VOLTS = 100e3  # the peers want SI units; with one base everywhere, taps keep their per-unit values


def floor(system, sigma):
    """Prefactored sparse WLS: no robustness, no uncertainty, no missing data."""
    weighted = sp.csr_array(system.h.conj().T @ sp.diags_array(sigma**-2.0))
    factor = splu(sp.csc_array(weighted @ system.h))
    return lambda phasors: factor.solve(weighted @ phasors)


def _channel_layout(system):
    """Which channels are voltages; each channel's bus; each current's branch and end."""
    grid, channels = system.grid, system.channels
    is_voltage = np.array([channel.is_voltage for channel in channels])
    bus = np.array([grid.position[channel.bus] for channel in channels])
    branch, end = np.array([grid.branch_end[c.branch_end] for c in channels if not c.is_voltage]).T
    return is_voltage, bus, branch, end


def power_grid_model(system, sigma):
    """Its iterative linear method."""
    import power_grid_model as pgm

    grid, branches = system.grid, system.grid.branches
    is_voltage, bus, branch, end = _channel_layout(system)
    nodes = np.arange(grid.bus_count)
    watts = 1e6 * grid.base_mva
    ohms, amperes = VOLTS**2 / watts, watts / (np.sqrt(3) * VOLTS)
    data = {}

    def add(kind, count, **columns):
        table = pgm.initialize_array("input", kind, count)
        table["id"] = sum(map(len, data.values())) + np.arange(count)
        for name, values in columns.items():
            table[name] = values
        data[kind] = table
        return table["id"]

    add("node", len(nodes), u_rated=VOLTS)
    impedance, charging = branches.impedance * ohms, branches.charging / ohms
    lines = add(
        "generic_branch",
        len(impedance),
        **dict(zip(("from_node", "to_node"), branches.ends.T, strict=True)),
        from_status=branches.in_service,
        to_status=branches.in_service,
        r1=impedance.real,
        x1=impedance.imag,
        g1=charging.real,
        b1=charging.imag,
        k=np.abs(branches.tap),
        theta=np.angle(branches.tap),
    )
    add("source", 1, node=np.argmax(grid.buses.kind == 3), status=1, u_ref=1.0)
    # A node with no appliance would count as a zero injection, and PMUs alone as unobservable.
    add("sym_load", len(nodes), node=nodes, status=1, type=0)
    add(
        "sym_power_sensor",
        len(nodes),
        measured_object=nodes,
        measured_terminal_type=pgm.MeasuredTerminalType.node,
        power_sigma=1e3 * watts,
        p_measured=0.0,
        q_measured=0.0,
    )
    add(
        "sym_voltage_sensor",
        is_voltage.sum(),
        measured_object=bus[is_voltage],
        u_sigma=np.sqrt(2) * VOLTS * sigma[is_voltage],
    )
    add(
        "sym_current_sensor",
        len(branch),
        measured_object=lines[branch],
        measured_terminal_type=end,
        angle_measurement_type=pgm.AngleMeasurementType.global_angle,
        i_sigma=amperes * sigma[~is_voltage],
    )
    update = {}
    for kind in ("sym_voltage_sensor", "sym_current_sensor"):
        update[kind] = pgm.initialize_array("update", kind, len(data[kind]))
        update[kind]["id"] = data[kind]["id"]
    volts, currents = update.values()
    model = pgm.PowerGridModel(data, system_frequency=system.frequency)

    def estimate(phasors):
        size, angle = np.abs(phasors), np.angle(phasors)
        volts["u_measured"], volts["u_angle_measured"] = VOLTS * size[is_voltage], angle[is_voltage]
        currents["i_measured"], currents["i_angle_measured"] = amperes * size[~is_voltage], angle[~is_voltage]
        currents["i_angle_sigma"] = 1 / np.maximum(size[~is_voltage] / sigma[~is_voltage], 3)
        model.update(update_data=update)
        result = model.calculate_state_estimation(
            calculation_method="iterative_linear",
            error_tolerance=1e-6,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return result["u_pu"] * np.exp(1j * result["u_angle"])

    return estimate


def pandapower(system, sigma):
    """Its WLS, started from the last frame. It ignores current angles, so currents go in as P and Q."""
    import pandapower as pp
    from pandapower.estimation import estimate as solve

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pandapower")
    grid, branches, kv = system.grid, system.grid.branches, VOLTS / 1e3
    is_voltage, bus, branch, end = _channel_layout(system)
    ohms = kv**2 / grid.base_mva
    net = pp.create_empty_network(sn_mva=grid.base_mva, f_hz=system.frequency)
    nodes = pp.create_buses(net, grid.bus_count, kv)
    pp.create_loads(net, nodes, 1.0)
    reference = int(np.argmax(grid.buses.kind == 3))
    pp.create_ext_grid(net, reference)
    elements = []
    rows = zip(branches.ends, branches.impedance, branches.charging, branches.tap, strict=True)
    for ends, z, charging, tap in rows:
        if tap == 1:
            nanofarads = 1e9 * charging.imag / ohms / (2 * np.pi * system.frequency)
            index = pp.create_line_from_parameters(net, *ends, 1, z.real * ohms, z.imag * ohms, nanofarads, 1)
            elements.append(("line", index, ("from", "to")))
        else:
            rating = grid.base_mva, kv * abs(tap), kv, 100 * z.real, 100 * abs(z) * np.sign(z.imag), 0, 0
            index = pp.create_transformer_from_parameters(net, *ends, *rating, np.angle(tap, deg=True))
            elements.append(("trafo", index, ("hv", "lv")))
    for node, deviation in zip(bus[is_voltage], sigma[is_voltage], strict=True):
        pp.create_measurement(net, "v", "bus", 1, deviation, node)
        pp.create_measurement(net, "va", "bus", 0, np.degrees(deviation), node)
    voltage_row = dict(zip(bus[is_voltage], np.flatnonzero(is_voltage), strict=True))
    at = np.array([voltage_row[node] for node in bus[~is_voltage]])
    size = np.abs(system.h @ grid.buses.voltage)[~is_voltage]
    power_sigma = grid.base_mva * np.hypot(sigma[~is_voltage], size * sigma[at])
    for number, side, deviation in zip(branch, end, power_sigma, strict=True):
        kind, index, sides = elements[number]
        for quantity in "pq":
            pp.create_measurement(net, quantity, kind, 0, deviation, index, sides[side])

    linear = floor(system, sigma)

    def estimate(absolute):
        # It holds the reference bus at angle 0, so it is given phasors turned to match.
        turn = np.exp(1j * np.angle(linear(absolute)[reference]))
        phasors = absolute / turn
        voltage, power = phasors[is_voltage], grid.base_mva * phasors[at] * phasors[~is_voltage].conj()
        polar = np.c_[np.abs(voltage), np.angle(voltage, deg=True)]
        net.measurement["value"] = np.r_[polar.ravel(), np.c_[power.real, power.imag].ravel()]
        start = "results" if len(net.get("res_bus_est", ())) else "flat"
        if start == "results":
            net["res_bus"] = net.res_bus_est.copy()
        if not solve(net, init=start, maximum_iterations=50)["success"]:
            raise RuntimeError("pandapower did not converge")
        return turn * (net.res_bus_est.vm_pu * np.exp(1j * np.radians(net.res_bus_est.va_degree))).to_numpy()

    return estimate


PEERS = {"floor": floor, "power-grid-model": power_grid_model, "pandapower": pandapower}
