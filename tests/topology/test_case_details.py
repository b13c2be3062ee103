"""Names, limits, the stored solution and the base power, from a case to what the user sees."""

import csv
import io

import numpy as np
import pytest
import scipy.io
from pypower.api import case30, ppoption, runpf

from area_agent.in_process import run_in_process
from gridhorizon import estimate, estimate_scada
from gridhorizon.deployment.bundles import area_bundle
from gridhorizon.jobs.scada.report import voltage_table
from gridhorizon.results.tables import EstimateTable, FlowTable
from pmu_stream.sample import Sample
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from tests.topology.small_grids import case_text, network
from topology.formats.cases import read_case
from topology.formats.matpower import grid_from_matpower
from topology.formats.matpower_script import parse_matpower
from topology.formats.matpower_writer import matpower_text
from topology.loading import load_system, system_from_spec
from topology.nodes import on_nodes
from topology.planning.assessment import assess
from topology.planning.drafting import draft_system
from topology.power_flow import solve_power_flow
from topology.stored_solution import unbalanced_buses
from topology.system_file.spec import AreaSpec, NoiseSpec, PmuSpec, SystemSpec
from user_files.errors import InputError

NAMES = ["Crow's Nest; 50% {a}", '=HYPERLINK("x"), B', "Zürich"]


def named():
    case = network([(1, 2), (2, 3), (1, 3)], generators=[1])
    case["branch"][:, 5], case["branch"][2, 2:4] = [250, 0, 90], 0
    case["bus"][1, 11:13], case["bus"][2, 9] = 0, 20
    return case | {"bus_name": NAMES}


def tables(system, phasors, method="wls"):
    areas = system.areas if METHODS[method].distributed else [system.whole]
    samples = [Sample(k / 30, z, np.full(len(system.pmus), 60.0)) for k, z in enumerate(phasors)]
    *_, reports = run_in_process(system, samples, METHODS[method], Options())
    made = EstimateTable(system, areas), FlowTable(system, areas)
    return [list(csv.DictReader(io.StringIO(table.header + table.rows(reports)))) for table in made]


def test_names_limits_ratings_and_ties_survive_a_part_and_the_writer():
    part = grid_from_matpower(named()).part(np.array([2, 1, 0]), np.array([2, 1]))
    grid = parse_matpower(matpower_text(part), "again.m")
    assert grid.buses.name.tolist() == NAMES[::-1]
    np.testing.assert_array_equal(grid.buses.voltage_limits, [[0.9, 1.1], [np.nan, np.nan], [0.9, 1.1]])
    np.testing.assert_array_equal(grid.branches.rating, [0.9, np.nan])
    assert (grid.ties, grid.branches.impedance[0]) == ((0,), part.branches.impedance[0])


def test_a_transformer_at_its_nominal_ratio_is_still_one():
    case = named()
    case["branch"][1, 8] = 1
    grid = parse_matpower(matpower_text(grid_from_matpower(case)), "again.m")
    assert grid.branches.is_transformer.tolist() == [False, True, False]


def test_a_low_voltage_part_keeps_the_typical_power_of_its_grid():
    part = grid_from_matpower(named()).part(np.array([2]), np.zeros(0, int))
    assert parse_matpower(matpower_text(part), "again.m").typical_mva == 100


def test_names_from_matlab_files(tmp_path):
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": named() | {"bus_name": np.array(NAMES, object)}})
    assert read_case(tmp_path / "case.mat").buses.name.tolist() == NAMES
    text = case_text(named()) + "mpc.bus_name = { % 'no'\n'A\x1b[0m  1 ';\n\"B\"; 'C''s'};\n"
    assert parse_matpower(text, "case.m").buses.name.tolist() == ["A [0m 1", "B", "C's"]
    assert not parse_matpower(text + "mpc.bus_name = flipud(mpc.bus_name);", "case.m").buses.name.any()


def test_a_ragged_case_in_memory_is_refused():
    with pytest.raises(InputError, match="`bus` is not a table of numbers"):
        grid_from_matpower(named() | {"bus": [[1, 2], [3]]})


def test_names_end_the_result_tables_as_text():
    system = draft_system(grid_from_matpower(named()), "case.m", area_count=1).system
    estimates, flows = tables(system, [system.h @ np.ones(3)])
    assert list(estimates[0])[7:] == ["quality", "name"]
    assert [row["name"] for row in estimates] == [NAMES[0], f"'{NAMES[1]}", NAMES[2]]
    assert (flows[2]["from_name"], flows[2]["to_name"]) == (NAMES[0], NAMES[2])


def solved_case30():
    case = runpf(case30(), ppoption(VERBOSE=0, OUT_ALL=0))[0]
    return case | {"bus_name": [f"B{bus}" for bus in range(1, 31)]}


@pytest.mark.parametrize("digits", [3, 6])
def test_a_stored_solution_balances_however_it_was_rounded(digits):
    case = solved_case30()
    case["bus"][:, 7:9] = case["bus"][:, 7:9].round(digits)
    assert not unbalanced_buses(grid_from_matpower(case))
    assert not unbalanced_buses(grid_from_matpower(case30()))  # which stores none


def test_check_names_the_buses_of_a_misread_ratio():
    case = solved_case30()
    case["branch"][14, 8] = 1.05
    grid = grid_from_matpower(case)
    assert set(unbalanced_buses(grid)) == {4, 12}
    proposed, warning = assess(draft_system(grid, "case.m", area_count=1).system).warnings
    assert "only proposed" in proposed
    assert "4 (B4) by" in warning


@pytest.mark.parametrize("method", ["wls", "fused"])
def test_no_result_depends_on_the_base_power(method):
    def results(base_mva):
        case = solved_case30()
        case["baseMVA"] = base_mva
        case["branch"][:, 2:5] *= np.array([base_mva / 100] * 2 + [100 / base_mva])
        system = draft_system(grid_from_matpower(case), "case.m", area_count=3).system
        noise = np.random.default_rng(0).normal(size=(10, 2 * len(system.channels))).view(complex)
        phasors = system.h @ system.grid.buses.voltage + noise * system.sigma(system.channels)
        estimates, flows = tables(system, phasors, method)
        figures = [float(row[key]) for row in estimates for key in ("vm_pu", "va_deg", "vm_std")]
        return [*figures, *(float(row["p_from_mw"]) for row in flows), assess(system).rms_std]

    usual = results(100)
    for base_mva in (0.001, 1, 5000):
        np.testing.assert_allclose(results(base_mva), usual, rtol=1e-3, atol=2e-6)


def test_deviations_cover_the_errors_where_currents_are_far_sharper_than_voltages():
    """As on a base of 1 MVA with `current = 0.01`: each area knows its angle from one voltage channel."""
    case = network([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)], generators=[1])
    case["baseMVA"], case["bus"][1:, 2] = 1, 80
    case["branch"][:, 2:5] = np.outer([20, 5, 45, 140, 45, 20, 140], [1e-7, 6e-7, 1.8])
    system = draft_system(grid_from_matpower(case), "case.m", area_count=2).system
    spec = system.spec.model_copy(update={"noise": NoiseSpec(current=0.01)})
    system, truth = system_from_spec(spec, system.grid, system.path), solve_power_flow(system.grid)
    noise = np.random.default_rng(1).normal(size=(60, 2 * len(system.channels))).view(complex)
    found = estimate(system, np.arange(60) / 30, system.h @ truth + noise * system.sigma(system.channels))
    assert np.abs((found.va_deg - np.angle(truth, deg=True)) / found.va_std_deg).max() < 5
    assert np.abs((found.vm_pu - np.abs(truth)) / found.vm_std).max() < 5


def test_names_end_the_scada_table():
    grid = grid_from_matpower(named())
    rows = [
        (kind, str(bus), value, 0.01) for bus in (1, 2, 3) for kind, value in (("vm", 1), ("p", 0), ("q", 0))
    ]
    text = "".join(voltage_table(estimate_scada(grid, rows), grid.buses.name))
    assert [row["name"] for row in csv.DictReader(io.StringIO(text))] == [NAMES[0], f"'{NAMES[1]}", NAMES[2]]


def test_a_bundle_keeps_names_limits_and_nodes(tmp_path):
    case = network([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1)]) | {"bus_name": list("ABCDEF")}
    case["branch"][:, 5], case["branch"][1, 2:4] = 250, 0
    areas = [AreaSpec(name="West", buses=[1, 2, 3, 4]), AreaSpec(name="East", buses=[5, 6])]
    spec = SystemSpec(case="case.m", frequency=50, rate=25, area=areas, pmu=[PmuSpec(bus=1), PmuSpec(bus=4)])
    system = system_from_spec(spec, grid_from_matpower(case), tmp_path / "whole.toml")
    addresses = {area.name: {"publish": f"tcp://127.0.0.1:{5000 + k}"} for k, area in enumerate(areas)}
    for name, text in area_bundle(system, system.areas[0], addresses).items():
        (tmp_path / name).write_text(text)
    grid = on_nodes(load_system(tmp_path / "system.toml")).grid
    assert grid.buses.name.tolist() == list("ABDEF")
    assert (grid.branches.rating == 2.5).all()
    assert (grid.buses.voltage_limits == [0.9, 1.1]).all()
