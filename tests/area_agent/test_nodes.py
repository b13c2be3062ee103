"""Buses that a closed switch joins, from the case to the result tables."""

import csv
import io

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from area_agent.in_process import run_in_process
from area_agent.nodes import NodeMap
from area_agent.plan import working_areas
from gridhorizon.results.tables import EstimateTable, FlowTable
from pmu_stream.sample import Sample
from state_estimators.methods import METHODS
from state_estimators.protocol import Options, ScadaKind, Scan
from tests.topology.small_grids import network, write_system
from topology.loading import load_system
from topology.nodes import on_nodes
from topology.planning.assessment import assess

LINES = [(1, 2), (2, 4), (3, 4), (4, 5)]
SHORT = 4e-5 + 3.5e-4j  # 2 km at 380 kV
PMUS = ['bus = 1\nchannels = ["V1", "I1-2"]', 'bus = 4\nchannels = ["V4", "I4-2", "I4-3", "I4-5"]']


def station(links):
    """Two equal short lines take 900 MW from a station to bus 4."""
    case = network(links, generators=[1])
    case["bus"][0, 1] = 3
    case["bus"][case["bus"][:, 0] == 4, 2:4] = 900, 150
    case["bus"][-1, 2] = 20
    case["branch"][:4, 2:4] = [[8e-4, 7e-3], *[[SHORT.real, SHORT.imag]] * 2, [0.01, 0.1]]
    case["branch"][4:, 2:4] = 0
    return case


def solved(links):
    result, converged = runpf(station(links), ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return {int(row[0]): row[7] * np.exp(1j * np.radians(row[8])) for row in result["bus"]}


def joined_voltages():
    """PYPOWER's solution with one bus in place of the busbars 2 and 3."""
    voltage = solved([(1, 2), (2, 4), (2, 4), (4, 5)])
    return np.array([voltage[bus] for bus in (1, 2, 2, 4, 5)])


def system_with(tmp_path, pmus=PMUS, top="zero_injection = [2, 3]", areas=None):
    return load_system(
        write_system(tmp_path, areas or {"A": range(1, 6)}, pmus, top, station([*LINES, (2, 3)]))
    )


def last_rows(system, samples, method):
    areas = working_areas(system, METHODS[method])
    *_, reports = run_in_process(system, samples, METHODS[method], Options())
    tables = EstimateTable(system, areas), FlowTable(system, areas)
    estimates, flows = (list(csv.DictReader(io.StringIO(t.header + t.rows(reports)))) for t in tables)
    voltage = [float(row["vm_pu"]) * np.exp(1j * np.radians(float(row["va_deg"]))) for row in estimates]
    assert [row["bus"] for row in estimates] == list("12345")
    return voltage, {f"{row['from_bus']}-{row['to_bus']}": row for row in flows}


def steady(system, phasors, first=0, breakers=None):
    hertz = np.full(len(system.pmus), 60.0)
    return [Sample(k / 30, phasors, hertz, breakers or {}) for k in range(first, first + 8)]


@pytest.mark.parametrize("method", ["wls", "mhe", "fused"])
def test_a_loop_through_a_switch_divides_its_flow_evenly(tmp_path, method):
    system, truth = system_with(tmp_path), joined_voltages()
    voltage, flows = last_rows(system, steady(system, system.h @ truth), method)
    assert voltage[1] == voltage[2]
    np.testing.assert_allclose(voltage, truth, atol=2e-5)
    half = 100 * (truth[1] * np.conj((truth[1] - truth[3]) / SHORT)).real
    assert [float(flows[name]["p_from_mw"]) for name in ("2-4", "3-4", "2-3")] == pytest.approx(
        [half] * 3, abs=0.05
    )


def test_a_switchs_flow_is_not_made_up_where_both_busbars_may_inject(tmp_path):
    system = system_with(tmp_path, top="")
    _, flows = last_rows(system, steady(system, system.h @ joined_voltages()), "wls")
    assert (flows["2-3"]["p_from_mw"], flows["2-3"]["quality"]) == ("nan", "unobservable")
    assert flows["3-4"]["quality"] == "ok"


@pytest.mark.parametrize("method", ["wls", "mhe", "fused"])
def test_a_switch_whose_current_is_measured_stays_a_negligible_branch(tmp_path, method):
    system, truth = system_with(tmp_path, [*PMUS, 'bus = 3\nchannels = ["V3", "I3-2"]']), joined_voltages()
    assert on_nodes(system) is system
    phasors, current = system.h @ truth, (truth[1] - truth[3]) / SHORT
    phasors[-1] = -current
    voltage, flows = last_rows(system, steady(system, phasors), method)
    np.testing.assert_allclose(voltage, truth, atol=2e-4)
    half = 100 * (truth[1] * current.conjugate()).real
    assert [float(flows[name]["p_from_mw"]) for name in ("2-4", "3-4", "2-3")] == pytest.approx(
        [half] * 3, abs=1.5
    )


def test_a_bus_is_observable_through_a_switch(tmp_path):
    system = system_with(tmp_path, ['bus = 3\nchannels = ["V3", "I3-4"]', "bus = 5", PMUS[0]], top="")
    found = assess(system)
    assert found.observable
    assert found.buses[1].vm_std == found.buses[2].vm_std
    assert {critical.channel for critical in found.critical_measurements} == set()
    found = assess(
        system_with(tmp_path, ['bus = 3\nchannels = ["V3"]', "bus = 5", 'bus = 1\nchannels = ["V1"]'], "")
    )
    assert {c.channel: c.buses for c in found.critical_measurements}["V3"] == [2, 3]


def test_a_switch_that_is_reported_open_parts_its_buses(tmp_path):
    system, apart = system_with(tmp_path), np.array(list(solved(LINES).values()))
    samples = steady(system, system.h @ joined_voltages()) + steady(
        system, system.h @ apart, 8, {"3-2": False}
    )
    voltage, flows = last_rows(system, samples, "fused")
    np.testing.assert_allclose(voltage, apart, atol=2e-5)
    assert (flows["2-3"]["status"], float(flows["3-4"]["p_from_mw"])) == ("open", pytest.approx(0, abs=0.1))


@pytest.mark.parametrize(
    ("areas", "node_count"),
    [
        ({"A": [1], "B": [2, 3, 4, 5]}, 4),
        ({"A": [1, 2, 3], "B": [4, 5]}, 5),
        ({"A": [1, 2], "B": [3, 4, 5]}, 5),
    ],
)
def test_a_node_may_lie_at_a_border(tmp_path, areas, node_count):
    system, truth = system_with(tmp_path, areas=areas), joined_voltages()
    assert on_nodes(system).grid.bus_count == node_count
    voltage, flows = last_rows(system, steady(system, system.h @ truth), "fused")
    np.testing.assert_allclose(voltage, truth, atol=2e-4)
    assert float(flows["3-4"]["p_from_mw"]) == pytest.approx(float(flows["2-4"]["p_from_mw"]), abs=2)


def test_scada_injections_of_a_nodes_buses_are_summed(tmp_path):
    system = system_with(tmp_path, top="")
    nodes = NodeMap(system, system.whole)

    def on_node(*rows):
        scan = nodes.scan_on_nodes(Scan(*map(np.array, zip(*rows, strict=True))))
        return np.column_stack([scan.column, scan.branch, scan.value, scan.sigma])

    first = on_node(
        (ScadaKind.P, 1, -1, 0.5, 0.03), (ScadaKind.P, 2, 4, 4.5, 0.01), (ScadaKind.P, 2, 2, 4.4, 0.01)
    )
    np.testing.assert_allclose(first, [[1, -1, np.nan, 0.03], [1, 2, 4.4, 0.01]])
    np.testing.assert_allclose(on_node((ScadaKind.P, 2, -1, 0.2, 0.04)), [[1, -1, 0.7, 0.05]])
