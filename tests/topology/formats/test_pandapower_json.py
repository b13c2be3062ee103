import json
import sys

import numpy as np
import pytest

from topology.formats.cases import read_case
from topology.formats.pandapower_json import grid_from_pandapower
from topology.power_flow import solve_power_flow
from topology.stored_solution import unbalanced_buses
from user_files.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def pandapower():
    return pytest.importorskip("pandapower")


def substation(pp):
    net = pp.create_empty_network(sn_mva=50, f_hz=50)
    for index, kv in {0: 110, 3: 110, 4: 110, 7: 20, 8: 10, 9: 20, 12: 20, 13: 20, 14: 20}.items():
        pp.create_bus(net, kv, index=index, in_service=index != 12)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for ends in ((0, 3), (3, 0), (0, 4)):
        pp.create_line(net, *ends, 20, "149-AL1/24-ST1A 110.0", in_service=ends != (0, 4))
    pp.create_switch(net, 0, 1, "l", closed=False)
    pp.create_switch(net, 3, 4, "b")
    pp.create_switch(net, 7, 9, "b", closed=False)
    pp.create_transformer3w(net, 4, 7, 8, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 3, 9, "25 MVA 110/20 kV", tap_pos=-3)
    pp.create_line(net, 9, 12, 5, "NA2XS2Y 1x185 RM/25 12/20 kV")
    for bus in (7, 8, 9):
        pp.create_load(net, bus, 6, 2)
    pp.create_switch(net, 7, 13, "b", z_ohm=0.5)
    pp.create_sgen(net, 13, 3)
    pp.create_shunt(net, 8, -2)
    return net


def test_the_power_flow_equals_pandapowers_with_the_users_own_buses(pandapower, tmp_path):
    net = substation(pandapower)
    pandapower.to_json(net, tmp_path / "net.json")
    grid = read_case(tmp_path / "net.json")
    assert grid.buses.number.tolist() == [0, 3, 4, 7, 8, 9, 13, 1_000_001]
    assert (grid.isolated, grid.internal, grid.frequency_hz) == ({12, 14}, {1_000_001}, 50)
    opened = [
        names[0] for names, closed in zip(grid.end_names, grid.branches.in_service, strict=True) if not closed
    ]
    assert opened == ["3-0#2", "0-4", "7-9"]
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    solved = net.res_bus.drop([12, 14])
    expected = solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))
    np.testing.assert_allclose(solve_power_flow(grid)[:7], expected, atol=2e-5)  # the tie's own drop


def test_modules_that_the_file_names_are_not_imported(pandapower, tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pandapower.to_json(substation(pandapower)))
    document["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    document["_object"]["bus"]["_module"] = "named_by_the_file"
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert read_case(tmp_path / "net.json").bus_count == 8
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[1]", "not a pandapower"),
        ("{\n,", "line 2"),
        ('{"_class": "pandapowerNet", "_object": {}}', r"pip install pandapower"),
    ],
)
def test_refusals_without_pandapower(tmp_path, monkeypatch, text, said):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=said):
        read_case(tmp_path / "net.json")


def warm_lines(pp, net):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)


def tap_curves(pp, net):
    del net.trafo["tap_dependency_table"]
    net.trafo["tap_dependent_impedance"] = True
    net.trafo["vk_percent_characteristic"] = pp.control.SplineCharacteristic(
        net, [-9, 0, 9], [7, 12, 13]
    ).index
    net.trafo["vkr_percent_characteristic"] = pp.control.Characteristic(net, [-9, 9], [2, 0.2]).index


def dc_lines(pp, net):
    pp.create_dcline(net, 9, 8, p_mw=-4, loss_percent=2, loss_mw=0.3, vm_from_pu=1.05, vm_to_pu=1.0)
    pp.create_dcline(net, 3, 7, 9, 0, 0, 1, 1, in_service=False)


def other_models(pp, net):
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="lv", switch_rx_ratio=0.5)
    net.trafo3w["i0_percent"] = net.trafo["i0_percent"] = 5.0


def wards(pp, net):
    for in_service in (False, True):
        pp.create_xward(net, 9, 1, 1, 0, 0, r_ohm=0.1, x_ohm=1, vm_pu=1.0, in_service=in_service)


@pytest.mark.parametrize("change", [warm_lines, tap_curves, dc_lines, other_models, wards])
def test_options_and_equipment_count_as_in_pandapowers_power_flow(pandapower, change):
    net = substation(pandapower)
    change(pandapower, net)
    unsolved = grid_from_pandapower(net)
    pandapower.runpp(net, numba=False)
    solved = net.res_bus.drop([12, 14])
    expected = solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))
    np.testing.assert_allclose(solve_power_flow(unsolved)[:7], expected, atol=5e-6)
    grid = grid_from_pandapower(net)
    np.testing.assert_allclose(grid.buses.voltage[:7], expected, atol=1e-8)
    assert not unbalanced_buses(grid)


def test_names_limits_ratings_and_a_line_open_at_one_end(pandapower):
    net = substation(pandapower)
    net.bus.loc[3, ["name", "min_vm_pu", "max_vm_pu"]] = "Mill", 0.95, 1.05
    pandapower.runpp(net, numba=False)
    grid = grid_from_pandapower(net)
    assert (grid.label(3), grid.label(4)) == ("3 (Mill)", "4")
    np.testing.assert_array_equal(grid.buses.voltage_limits[:2], [[np.nan, np.nan], [0.95, 1.05]])
    assert grid.branches.is_transformer.tolist() == [False] * 3 + [True] * 4 + [False] * 3
    rating = grid.branches.rating[[0, grid.branch_end["3-9"][0]]] * grid.base_mva
    np.testing.assert_allclose(rating, [3**0.5 * 110 * net.line.max_i_ka[0], 25])
    drawn = grid.base_mva * net.res_bus.vm_pu[3] ** 2 * grid.branches.open_draw[1].conj()
    np.testing.assert_allclose(
        drawn, [complex(*net.res_line.loc[1, ["p_from_mw", "q_from_mvar"]]), 0], atol=1e-7
    )
